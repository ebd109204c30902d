"""The benchmarks, which the Makefile runs. They are not installed."""
