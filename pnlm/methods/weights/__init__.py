"""The weight functions, with a module for each, and the tables from which kernels evaluate them."""
