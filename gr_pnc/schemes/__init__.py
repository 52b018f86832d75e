"""The relaying schemes, written once for both the simulator and the radio.

They are ALEM, SLEM, DLEM and STEM from the paper, and the time-division baselines XOR and routing.
`catalogue` spells out their names and defines them.
"""
