"""Word and print what the command reports: results, progress, warnings and errors."""
