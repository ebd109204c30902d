"""Checks the arguments of kernels, and compiles, caches and loads their machine code."""
