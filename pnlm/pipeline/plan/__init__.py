"""Step 4: turns a noise model and the options into the steps that denoise a tile."""
