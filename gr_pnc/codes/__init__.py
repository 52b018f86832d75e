"""Nested binary codes."""
