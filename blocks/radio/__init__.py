"""The Radio block, with its back ends for the channel emulator (ZMQ) and for USRPs (UHD)."""
