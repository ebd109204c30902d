"""Measures how the noise of a time series behaves from frame to frame."""
