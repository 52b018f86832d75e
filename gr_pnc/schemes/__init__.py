"""ALEM, SLEM, DLEM, STEM, XOR and routing, for the simulator and the radio alike."""
