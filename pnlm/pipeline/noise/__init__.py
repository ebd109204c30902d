"""Step 3: finds the noise model of each channel group."""
