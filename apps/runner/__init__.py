"""Runs flowgraphs: one node, a window, or the four processes of `pnc loopback`."""
