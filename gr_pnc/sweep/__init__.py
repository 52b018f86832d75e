"""Runs the whole link over a grid of config values and several seeds, for `pnc sweep`."""
