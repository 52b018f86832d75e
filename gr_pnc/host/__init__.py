"""The host computer: files, sockets, addresses, memory and scheduling priority."""
