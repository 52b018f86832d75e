"""Running flowgraphs: one node, a window, or the four processes of a loopback."""
