"""The compiled kernels, each of which processes one tile. They are private to pnlm.

    filters/      the inner loops of the denoising stages
    conversions/  between samples and float planes, and between planes
    simd/         the vector operations of which both are made
    runtime/      compiling, caching and loading

Every kernel is a C function of one record that holds addresses and sizes. It allocates nothing and
raises nothing, so its machine code loads without Numba (see `runtime.loader`).

A kernel such as `means` is two modules. `means` has a function `build`, which returns the Python
function that Numba compiles. The integers that `build` takes are compile-time constants, and are
called the kernel's variant. `means_arguments` has the class `MeansArguments`, and does not import
Numba.
"""
