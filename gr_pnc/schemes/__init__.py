"""ALEM, SLEM, DLEM, STEM, XOR and routing, written once for the simulator and the radio."""
