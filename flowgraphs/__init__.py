"""The flowgraphs."""
