"""TIFF, with the conventions of ImageJ and OME."""
