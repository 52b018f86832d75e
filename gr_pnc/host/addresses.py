"""Network addresses as users write them: IPv4, IPv6, host names and IPC paths."""

import ipaddress
import os
import re

HOST = r"[A-Za-z0-9_.*-]{1,253}|\[[^\]]{2,80}\]"
"""A pattern for a name, an IPv4 address, or an IPv6 address in brackets."""

_ADDRESS = re.compile(rf"tcp://({HOST}):([0-9]{{1,5}})|ipc://([^\x00\n]+)")
_LONGEST_PATH = 100


def checked_address(address: str) -> str:
    """Return a ZMQ address that we can use, or raise ValueError.

    >>> checked_address("tcp://[::1]:5610")
    'tcp://[::1]:5610'
    """
    if match := _ADDRESS.fullmatch(address):
        host, port, path = match.groups()
        if path and len(path.encode(errors="replace")) <= _LONGEST_PATH and _is_text(path):
            return address
        if host and 0 < int(port) < 65536 and (host[0] != "[" or is_ipv6(host[1:-1])):
            return address.replace("tcp://localhost:", "tcp://127.0.0.1:")
    raise ValueError(
        f"{address!r:.120} is not an address; write tcp://127.0.0.1:5610, tcp://[::1]:5610, "
        f"or ipc://PATH with a path of at most {_LONGEST_PATH} bytes"
    )


def is_ipv6(host: str) -> bool:
    try:
        ipaddress.IPv6Address(host)
    except ValueError:
        return False
    return True


def _is_text(path: str) -> bool:
    """ZMQ takes only UTF-8."""
    try:
        os.fsencode(path).decode()
    except UnicodeError:
        return False
    return True
