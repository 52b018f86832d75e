"""The ZMQ protocol between the nodes and the channel emulator."""
