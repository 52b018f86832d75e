"""The blocks of the link: the receivers, the links, the traffic and the burst transmitter."""
