"""Watching a node: its recordings, their replay, and the readings that a monitor shows."""
