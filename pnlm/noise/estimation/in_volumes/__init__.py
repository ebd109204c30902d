"""Measures the noise of a volume in three orientations, and that of a series of volumes."""
