"""The symbol-level simulator: Monte Carlo runs on a Gaussian channel, rate design and limits.

It uses the radio's own encoders and decoders, but has no OFDM, pilots, headers or ARQ. Its unit of
work is the *exchange*, in which each end node sends one code block through the relay. The results
call an exchange a *frame*. "The paper" is Wang et al., "PNC Enabled IIoT" (arXiv 2107.03605).
"""
