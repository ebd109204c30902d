"""The compiled kernels, each of which processes one tile. They are private to pnlm.

Every kernel is a C function of one record that holds addresses and sizes (see `signatures`). It
allocates nothing and raises nothing, so its machine code loads without Numba (see `loader`).

A kernel's module has a function `build`, which returns the Python function that Numba compiles.
The integers that `build` takes are compile-time constants, and are called the kernel's variant.
"""
