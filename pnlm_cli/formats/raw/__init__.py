"""Camera raw files, which are read with LibRaw and written as DNG or developed."""
