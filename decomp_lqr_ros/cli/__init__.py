"""The decomp-lqr command: one module for each subcommand."""
