"""Measuring a rig from its nodes' recordings, and imitating it with the simulated air."""
