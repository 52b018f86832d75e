"""OFDM bursts, synchronisation, channel estimation, equalisation and precoding."""
