"""One module for each subcommand. Each imports what it needs late, so `--help` is instant."""
