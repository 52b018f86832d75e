"""The whole link, run over a grid of config values and several seeds."""
