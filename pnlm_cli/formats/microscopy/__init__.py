"""Microscope vendors' formats, which are written as OME-TIFF."""
