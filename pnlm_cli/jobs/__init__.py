"""Schedulers that send files, folders, video streams and Zarr stores through the pipeline."""
