"""The code that the blocks share: PDUs and their delivery, failures, and the program's exit."""
