"""The air format as data: the cycle, headers, frames, modes and the MCS table."""
