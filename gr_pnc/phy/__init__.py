"""OFDM bursts, synchronisation, channel estimation and precoding."""
