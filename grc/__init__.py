"""Block descriptions for GNU Radio Companion."""
