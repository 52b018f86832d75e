"""What the blocks share, and is not a block: PDUs, their delivery, and supervision."""
