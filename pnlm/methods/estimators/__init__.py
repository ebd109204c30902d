"""The estimators, which turn weighted neighbours into a pixel, with a module for each."""
