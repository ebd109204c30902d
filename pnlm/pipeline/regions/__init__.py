"""Step 5: denoises any region on request, such as a Dask chunk or a few frames of a video."""
