"""The stages of an end and of the relay, with no I/O and no clock."""
