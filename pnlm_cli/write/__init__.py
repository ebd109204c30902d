"""Third step: results are fitted to their format, and replace a file only when complete."""
