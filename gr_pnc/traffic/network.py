"""Datagrams to and from the host, through a UDP socket or an IP interface."""

import errno
import fcntl
import ipaddress
import os
import re
import socket
import struct
import sys
from contextlib import ExitStack, suppress
from typing import Any

from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.host.addresses import HOST, is_ipv6

_MAX_DATAGRAMS_PER_CYCLE = 512
"""More would drain the socket faster, but a flood could then make a burst late."""

_MAX_DATAGRAM_BYTES = 65535
_LOOPBACK: dict[int, str] = {
    socket.AF_UNSPEC: "127.0.0.1",
    socket.AF_INET: "127.0.0.1",
    socket.AF_INET6: "::1",
}

# These are constants of the Linux kernel.
_SO_RXQ_OVFL = 40
_TUNSETIFF = 0x400454CA
_IFF_TUN_NO_PI = 0x1001
_IFF_UP = 1
_SIOCSIFADDR = 0x8916
_SIOCSIFNETMASK = 0x891C
_SIOCGIFFLAGS = 0x8913
_SIOCSIFFLAGS = 0x8914


def endpoint(text: str, flag: str, family: int = socket.AF_UNSPEC) -> tuple[str, int]:
    """Resolve `PORT`, which is on loopback, or `HOST:PORT` to an IP address and a port.

    Args:
        text: The address as the user wrote it.
        flag: The flag that gave it, for an error message.
        family: The address family to prefer. By default it is IPv4.

    Examples:
        >>> endpoint("5000", "--udp"), endpoint("0.0.0.0:53", "--udp")
        (('127.0.0.1', 5000), ('0.0.0.0', 53))
        >>> endpoint("[::1]:53", "--udp")
        ('::1', 53)
    """
    match = re.fullmatch(rf"(?:({HOST})?:)?([0-9]{{1,5}})", text.strip())
    if not match or not 0 < int(match[2]) < 65536:
        raise BadInput(
            f"{flag} {text:.100}: write PORT, HOST:PORT or [IPV6]:PORT, with a port from 1 to 65535"
        )
    host = (match[1] or _LOOPBACK[family]).strip("[]")
    port = int(match[2])
    if is_ipv6(host):
        return host, port
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError):
        raise BadInput(f"{flag} {text}: there is no host of that name") from None
    return str(min(found, key=lambda each: (each[0] != family, each[0]))[4][0]), port


def _family(address: tuple[str, int]) -> int:
    """Return the address family, IPv4 or IPv6, of a resolved address."""
    return socket.AF_INET6 if ":" in address[0] else socket.AF_INET


def _endpoints(listen: str, target: str) -> tuple[tuple[str, int], tuple[str, int] | None]:
    """Resolve the address to listen on, and the one to deliver to if remote is one.

    One socket serves both, so a bare port or a host name takes the other's address family.
    """
    local = endpoint(listen, "--udp") if listen else None
    remote = endpoint(target, "--udp-to", _family(local or ("", 0))) if target else None
    family = _family(remote or local or ("", 0))
    local = endpoint(listen, "--udp", family) if listen else (_LOOPBACK[family], 0)
    if remote and local[0] == "::" and family == socket.AF_INET:
        remote = f"::ffff:{remote[0]}", remote[1]
    elif _family(local) != family:
        raise BadInput(
            "one of --udp and --udp-to is IPv6 and the other IPv4; use one kind for both"
        )
    if local == remote:
        raise BadInput(
            "--udp and --udp-to are the same, so every datagram would be echoed; change one"
        )
    return local, remote


def _with_scope(address: tuple[str, int]) -> Any:
    """Return an address as a socket takes it, with a link-local IPv6 interface as a number."""
    return socket.getaddrinfo(*address, _family(address), socket.SOCK_DGRAM)[0][4]


class Udp:
    """A UDP socket. It delivers to a fixed target, or else to whoever last wrote to it."""

    def __init__(self, listen: str, target: str) -> None:
        """Bind the socket. The arguments are those of `--udp` and `--udp-to`; one may be empty."""
        local, remote = _endpoints(listen, target)
        self._overflowed = self._undelivered = 0
        try:
            self._fixed = self._target = _with_scope(remote) if remote else None
            with ExitStack() as on_failure:
                self._socket = socket.socket(_family(local), socket.SOCK_DGRAM)
                on_failure.callback(self._socket.close)
                self._socket.setblocking(False)
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
                if sys.platform == "linux":
                    self._socket.setsockopt(socket.SOL_SOCKET, _SO_RXQ_OVFL, 1)
                self._socket.bind(_with_scope(local))
                on_failure.pop_all()
        except OSError as error:
            cause = str(error.strerror).lower()
            flag = "--udp" if listen else "--udp-to"
            raise RunFailed(f"cannot use UDP {listen or target}: {cause}; change {flag}") from None

    @property
    def dropped(self) -> int:
        """The number of datagrams that overflowed the socket's buffer or could not be delivered."""
        return self._overflowed + self._undelivered

    def take(self) -> list[bytes]:
        """Return the datagrams that the host has sent since the last call, without waiting."""
        datagrams = []
        with suppress(BlockingIOError):
            for _ in range(_MAX_DATAGRAMS_PER_CYCLE):
                datagram, notes, _, source = self._socket.recvmsg(
                    _MAX_DATAGRAM_BYTES, socket.CMSG_SPACE(4)
                )
                for _, _, count in notes:
                    self._overflowed = int.from_bytes(count, sys.byteorder)
                self._target = self._fixed or source
                datagrams.append(datagram)
        return datagrams

    def deliver(self, datagram: bytes) -> None:
        """Send a datagram to the host, or count it as dropped."""
        with suppress(OSError):
            if self._target:
                self._socket.sendto(datagram, self._target)
                return
        self._undelivered += 1

    def close(self) -> None:
        """Close the socket."""
        self._socket.close()


class Tun:
    """A Linux TUN interface, which carries IP packets."""

    def __init__(self, name: str, address: str) -> None:
        """Create the interface. If `address` is given, assign it and bring the interface up."""
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_.-]{0,14}", name):
            raise BadInput(
                f"--tun {name:.100}: name an interface in up to 15 letters, such as pnc0"
            )
        try:
            interface = ipaddress.ip_interface(address) if address else None
        except ValueError:
            interface = None
        if address and (interface is None or "/" not in address):
            raise BadInput(
                f"--tun-address {address:.100}: write it like 10.77.0.1/24 or fd77::1/64"
            )
        self._name = name
        self.dropped = 0
        try:
            self._fd = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            fcntl.ioctl(self._fd, _TUNSETIFF, self._request(struct.pack("H", _IFF_TUN_NO_PI)))
            if interface:
                self._bring_up(interface)
        except OSError as error:
            cure = {
                errno.EBUSY: "choose another name",
                errno.EINVAL: "choose another name or address",
            }.get(error.errno or 0, "it needs Linux's tun module, and root or CAP_NET_ADMIN")
            raise RunFailed(f"cannot make the interface {name}: {error.strerror}; {cure}") from None

    def _request(self, value: bytes) -> bytes:
        """Return the `ifreq` structure for an ioctl on this interface, with `value` as its data."""
        return struct.pack("16s24s", self._name.encode(), value)

    def _bring_up(self, interface: ipaddress.IPv4Interface | ipaddress.IPv6Interface) -> None:
        """Give the interface its address and netmask, and switch it on."""
        family = socket.AF_INET6 if interface.version == 6 else socket.AF_INET
        with socket.socket(family, socket.SOCK_DGRAM) as control:
            if interface.version == 6:
                index = socket.if_nametoindex(self._name)
                prefix = interface.network.prefixlen
                fcntl.ioctl(
                    control, _SIOCSIFADDR, struct.pack("16sIi", interface.packed, prefix, index)
                )
            else:
                for call, value in (
                    (_SIOCSIFADDR, interface),
                    (_SIOCSIFNETMASK, interface.netmask),
                ):
                    address = struct.pack("HH4s", socket.AF_INET, 0, value.packed)
                    fcntl.ioctl(control, call, self._request(address))
            now = fcntl.ioctl(control, _SIOCGIFFLAGS, self._request(b""))
            (flags,) = struct.unpack_from("H", now, 16)
            fcntl.ioctl(control, _SIOCSIFFLAGS, self._request(struct.pack("H", flags | _IFF_UP)))

    def take(self) -> list[bytes]:
        """Return the packets that the host has sent since the last call, without waiting."""
        packets = []
        try:
            for _ in range(_MAX_DATAGRAMS_PER_CYCLE):
                packets.append(os.read(self._fd, _MAX_DATAGRAM_BYTES))
        except BlockingIOError:
            pass
        except OSError as error:
            raise RunFailed(f"the interface {self._name} has gone: {error.strerror}") from None
        return packets

    def deliver(self, datagram: bytes) -> None:
        """Hand a packet to the host, or count it as dropped."""
        try:
            os.write(self._fd, datagram)
        except OSError:  # The interface is down, or this is not an IP packet.
            self.dropped += 1

    def close(self) -> None:
        """Close and so remove the interface."""
        os.close(self._fd)
