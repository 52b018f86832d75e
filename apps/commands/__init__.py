"""The subcommands of `pnc`.

Each module has a function `command`. Its parameters are the subcommand's arguments, and its
docstring is the text of `--help`.
"""
