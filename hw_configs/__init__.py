"""Configs for the loopback and for USRP rigs."""
