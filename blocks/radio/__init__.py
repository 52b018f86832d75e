"""The Radio block, and its ZMQ and UHD back ends."""
