"""The receivers, the links, the traffic and the burst transmitter."""
