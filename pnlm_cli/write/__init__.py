"""Convert results to their output format, and write them so that no file is left incomplete."""
