"""Read and write video containers with PyAV. Only this package knows about codecs and tracks."""
