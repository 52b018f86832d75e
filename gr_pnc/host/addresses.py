"""Checks of network addresses as users write them: IPv4, IPv6, host names and IPC paths."""

import ipaddress
import os
import re

HOST = r"[A-Za-z0-9_.*-]{1,253}|\[[^\]]{2,80}\]"
"""A regular expression for a host name, an IPv4 address, or an IPv6 address in brackets."""

_ADDRESS = re.compile(rf"tcp://({HOST}):([0-9]{{1,5}})|ipc://([^\x00\n]+)")
_MAX_PORT = 65535
_MAX_PATH_BYTES = 100
"""The bound on an IPC path. The operating system allows a Unix socket only a few bytes more."""


def checked_address(address: str) -> str:
    """Check a ZMQ address, tcp://HOST:PORT or ipc://PATH, and return it with localhost as a number.

    Raises:
        ValueError: If it is not such an address.

    Examples:
        >>> checked_address("tcp://[::1]:5610")
        'tcp://[::1]:5610'
    """
    if match := _ADDRESS.fullmatch(address):
        host, port, path = match.groups()
        if path and len(path.encode(errors="replace")) <= _MAX_PATH_BYTES and _is_utf8(path):
            return address
        if host and 0 < int(port) <= _MAX_PORT and (host[0] != "[" or is_ipv6(host[1:-1])):
            return address.replace("tcp://localhost:", "tcp://127.0.0.1:")
    raise ValueError(
        f"{address!r:.120} is not an address; write tcp://127.0.0.1:5610, tcp://[::1]:5610, "
        f"or ipc://PATH with a path of at most {_MAX_PATH_BYTES} bytes"
    )


def is_ipv6(host: str) -> bool:
    """Return whether the text is an IPv6 address, written without brackets."""
    try:
        ipaddress.IPv6Address(host)
    except ValueError:
        return False
    return True


def _is_utf8(path: str) -> bool:
    """Return whether a file path's bytes are valid UTF-8, which pyzmq requires of an address."""
    try:
        os.fsencode(path).decode()
    except UnicodeError:
        return False
    return True
