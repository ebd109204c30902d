"""Last step: what was found, done and lost, in words."""
