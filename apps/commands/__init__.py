"""The subcommands of pnc. Each module has a function `command`."""
