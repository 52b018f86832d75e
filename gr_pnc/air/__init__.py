"""The simulated air: oscillators, channels, front ends and the ZMQ server."""
