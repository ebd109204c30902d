"""Second step: pictures, folders, streams and stores go through the library."""
