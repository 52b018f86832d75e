"""The `pnc` command line program. Each subcommand is one module in `commands`."""
