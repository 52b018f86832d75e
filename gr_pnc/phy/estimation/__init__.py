"""Estimation and prediction of the channel, the noise, the sample clock and the carrier.

Within one burst:

- `channel`: a frequency response with its phase and delay, and its least-squares estimate.
- `lmmse`: smoothing of that estimate across the subcarriers.
- `common_phase` and `smoothing`: tracking of the channel from symbol to symbol, with the pilots.
- `noise`: the power of noise, interference and distortion, and the SNR.
- `alignment`: the difference between the two end nodes' channels at the relay.

From burst to burst, at an end node:

- `prediction` and `robust_average`: the filters that follow a quantity over time.
- `tracking`: the relay's sample clock, its carrier, and the downlink channel.
- `calibration`: the uplink, predicted from the downlink and the relay's `feedback`.
"""
