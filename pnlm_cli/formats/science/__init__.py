"""The array formats of astronomy, medical imaging and NumPy."""
