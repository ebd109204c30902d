"""Open the command's inputs: a file as a `Picture`, and a folder as a list of files to denoise."""
