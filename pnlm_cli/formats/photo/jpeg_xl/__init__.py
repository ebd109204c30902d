"""JPEG XL, with its container, its header and its colour management."""
