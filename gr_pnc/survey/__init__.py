"""Measures a rig from its nodes' recordings, and configures the channel emulator to imitate it.

A *rig* is the three radios together with the channels between them. The recordings are first
replayed through the nodes' own receivers, which gives a few measurements for each burst. `rig.py`
then applies the estimators of the other modules to them, `report.py` collects the results, and
`imitation.py` turns those into a config.

The pilots and the noise are measured once in each *group*: a run of a few consecutive OFDM symbols
within a burst. Powers are linear and per sample, relative to the receiver's full scale.
"""
