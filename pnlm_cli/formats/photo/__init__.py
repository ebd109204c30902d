"""The formats of ordinary photos."""
