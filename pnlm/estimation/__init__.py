"""Measures noise: sample squares, describe each, read the noise off them, and build a model."""
