"""The description of noise: the model, its power spectrum, and the profile that stores it."""
