"""Boxes and halos, the memory in which kernels work, and the threads that work through tiles."""
