"""Compiled kernels: one tile in, one tile out. Private to pnlm.

Every kernel is a C function of one record (see `jobs`) that holds addresses and sizes. It allocates
nothing and raises nothing, so its machine code loads without Numba (see `loader` and `cache`).
"""
