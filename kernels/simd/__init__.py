"""Explicit vector operations, the CPU's vector widths, and the arithmetic that kernels share."""
