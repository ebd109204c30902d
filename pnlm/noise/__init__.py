"""What is known about noise: the model, its grain, and its file."""
