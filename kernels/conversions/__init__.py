"""The kernels that convert samples to float planes and back, and that mix and resample planes."""
