"""The channel: multipath, fading, propagation delay, noise and interference."""
