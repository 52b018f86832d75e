"""Estimation and prediction of the channel, the noise, the clock and the carrier."""
