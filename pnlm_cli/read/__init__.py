"""First step: from a name to a `Picture`, and from a folder to a list of work."""
