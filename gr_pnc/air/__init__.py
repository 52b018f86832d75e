"""The channel emulator (`air`): it carries the nodes' samples over a simulated radio channel.

A burst passes through these stages, which `channel/medium.py` puts together:

    radio/transmitter.py → channel/propagation.py → sum of all senders → radio/receiver.py

`scheduler.py` decides when each node gets its samples, `network/` connects separate processes to
the emulator, and `scoring/` compares a run with the truth. `reference.py` states the maths of the
compiled kernels in plain NumPy.

Two kinds of time appear throughout, and both are counted in samples:

- *True time* is the count of a perfect clock that starts with the emulator.
- A node's *local time* is the count of its own crystal, which has an offset and a frequency error.
"""
