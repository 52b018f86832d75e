"""The pnc command, one file a subcommand."""
