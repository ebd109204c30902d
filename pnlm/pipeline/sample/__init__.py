"""Step 2: reads a sample of bounded size from all over the image."""
