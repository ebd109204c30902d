"""Variance stabilisation: gives the filters noise of unit variance, and inverts that afterwards."""
