"""Datagrams to and from the host: a UDP socket, or an IP interface."""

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

_MOST_A_CYCLE = 512
_LONGEST = 65535
_SO_RXQ_OVFL = 40
_LOOPBACK: dict[int, str] = {
    socket.AF_UNSPEC: "127.0.0.1",
    socket.AF_INET: "127.0.0.1",
    socket.AF_INET6: "::1",
}
_TUNSETIFF, _IFF_TUN_NO_PI, _IFF_UP = 0x400454CA, 0x1001, 1
_SIOCSIFADDR, _SIOCSIFNETMASK, _SIOCGIFFLAGS, _SIOCSIFFLAGS = 0x8916, 0x891C, 0x8913, 0x8914


def endpoint(text: str, flag: str, family: int = socket.AF_UNSPEC) -> tuple[str, int]:
    """`PORT` is on loopback; `HOST:PORT` is wherever the user says. IPv4 is preferred.

    >>> endpoint("5000", "--udp"), endpoint("0.0.0.0:53", "--udp"), endpoint("[::1]:53", "--udp")
    (('127.0.0.1', 5000), ('0.0.0.0', 53), ('::1', 53))
    """
    match = re.fullmatch(rf"(?:({HOST})?:)?([0-9]{{1,5}})", text.strip())
    if not match or not 0 < int(match[2]) < 65536:
        raise BadInput(
            f"{flag} {text:.100}: write PORT, HOST:PORT or [IPV6]:PORT, with a port from 1 to 65535"
        )
    host, port = (match[1] or _LOOPBACK[family]).strip("[]"), int(match[2])
    if is_ipv6(host):
        return host, port
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError):
        raise BadInput(f"{flag} {text}: there is no host of that name") from None
    return str(min(found, key=lambda each: (each[0] != family, each[0]))[4][0]), port


def _family(address: tuple[str, int]) -> int:
    return socket.AF_INET6 if ":" in address[0] else socket.AF_INET


def _endpoints(listen: str, target: str) -> tuple[tuple[str, int], tuple[str, int] | None]:
    """One socket serves both, so a bare port or a name takes the other's family."""
    here = endpoint(listen, "--udp") if listen else None
    there = endpoint(target, "--udp-to", _family(here or ("", 0))) if target else None
    family = _family(there or here or ("", 0))
    here = endpoint(listen, "--udp", family) if listen else (_LOOPBACK[family], 0)
    if there and here[0] == "::" and family == socket.AF_INET:
        there = f"::ffff:{there[0]}", there[1]
    elif _family(here) != family:
        raise BadInput(
            "one of --udp and --udp-to is IPv6 and the other IPv4; use one kind for both"
        )
    if here == there:
        raise BadInput("--udp and --udp-to are the same, so all would be echoed; change one")
    return here, there


def _with_scope(address: tuple[str, int]) -> Any:
    """A link-local IPv6 address names its interface, which a socket wants as a number."""
    return socket.getaddrinfo(*address, _family(address), socket.SOCK_DGRAM)[0][4]


class Udp:
    """Delivers to `target`, or else to whoever last wrote to us."""

    def __init__(self, listen: str, target: str) -> None:
        here, there = _endpoints(listen, target)
        self._overflowed = self._undelivered = 0
        try:
            self._fixed = self._target = _with_scope(there) if there else None
            with ExitStack() as on_failure:
                self._socket = socket.socket(_family(here), socket.SOCK_DGRAM)
                on_failure.callback(self._socket.close)
                self._socket.setblocking(False)
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
                if sys.platform == "linux":
                    self._socket.setsockopt(socket.SOL_SOCKET, _SO_RXQ_OVFL, 1)
                self._socket.bind(_with_scope(here))
                on_failure.pop_all()
        except OSError as error:
            cause, flag = str(error.strerror).lower(), "--udp" if listen else "--udp-to"
            raise RunFailed(f"cannot use UDP {listen or target}: {cause}; change {flag}") from None

    @property
    def dropped(self) -> int:
        return self._overflowed + self._undelivered

    def take(self) -> list[bytes]:
        datagrams = []
        with suppress(BlockingIOError):
            for _ in range(_MOST_A_CYCLE):
                datagram, notes, _, source = self._socket.recvmsg(_LONGEST, socket.CMSG_SPACE(4))
                for _, _, count in notes:
                    self._overflowed = int.from_bytes(count, sys.byteorder)
                self._target = self._fixed or source
                datagrams.append(datagram)
        return datagrams

    def deliver(self, datagram: bytes) -> None:
        with suppress(OSError):
            if self._target:
                self._socket.sendto(datagram, self._target)
                return
        self._undelivered += 1

    def close(self) -> None:
        self._socket.close()


class Tun:
    """A Linux TUN interface, given an address and brought up if the user names one."""

    def __init__(self, name: str, address: str) -> None:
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
        self._name, self.dropped = name, 0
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
        return struct.pack("16s24s", self._name.encode(), value)

    def _bring_up(self, interface: ipaddress.IPv4Interface | ipaddress.IPv6Interface) -> None:
        family = socket.AF_INET6 if interface.version == 6 else socket.AF_INET
        with socket.socket(family, socket.SOCK_DGRAM) as control:
            if interface.version == 6:
                index, prefix = socket.if_nametoindex(self._name), interface.network.prefixlen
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
        packets = []
        try:
            for _ in range(_MOST_A_CYCLE):
                packets.append(os.read(self._fd, _LONGEST))
        except BlockingIOError:
            pass
        except OSError as error:
            raise RunFailed(f"the interface {self._name} has gone: {error.strerror}") from None
        return packets

    def deliver(self, datagram: bytes) -> None:
        try:
            os.write(self._fd, datagram)
        except OSError:  # it is down, or this is not an IP packet
            self.dropped += 1

    def close(self) -> None:
        os.close(self._fd)
