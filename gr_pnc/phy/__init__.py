"""The OFDM physical layer: bursts, synchronisation, estimation, equalisation and precoding.

A good order to read it in:

1. `numerology` and `ofdm`: the resource grid, and its modulation to samples and back.
2. `downlink` and `uplink`: the layout of the bursts, and the steps that receive them.
3. `sync`, `estimation` and `equaliser`: the algorithms of those steps.
4. `precoding` and `power_control`: how an end node aligns its burst at the relay.

The compiled kernels are written for speed. Each one that is not trivial has a plain NumPy version
in `reference`, which states the same maths in a few lines. Read that version first.

In the shapes of arrays, `symbols` counts OFDM symbols and `subcarriers` counts the used
subcarriers, from the lowest frequency up. Powers and SNRs are linear unless a name ends in `_db`.
"""
