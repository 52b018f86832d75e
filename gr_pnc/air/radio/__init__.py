"""The radios' hardware impairments: oscillators, clocks, amplifiers and converters."""
