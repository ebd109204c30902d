"""Makes noise uniform for the methods, and undoes that afterwards."""
