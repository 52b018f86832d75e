"""Datagrams to and from the host: a UDP socket, or an IP interface."""

import errno
import fcntl
import ipaddress
import os
import re
import socket
import struct
import sys
from contextlib import suppress

from gr_pnc.errors import BadInput, RunFailed

_MOST_A_CYCLE = 512
_LONGEST = 65535
_SO_RXQ_OVFL = 40
_TUNSETIFF, _IFF_TUN_NO_PI, _IFF_UP = 0x400454CA, 0x1001, 1
_SIOCSIFADDR, _SIOCSIFNETMASK, _SIOCGIFFLAGS, _SIOCSIFFLAGS = 0x8916, 0x891C, 0x8913, 0x8914


def endpoint(text: str, flag: str) -> tuple[str, int]:
    """`PORT` is on loopback; `HOST:PORT` is wherever the user says.

    >>> endpoint("5000", "--udp"), endpoint("0.0.0.0:53", "--udp")
    (('127.0.0.1', 5000), ('0.0.0.0', 53))
    """
    match = re.fullmatch(r"(?:([A-Za-z0-9_.-]{0,253}):)?([0-9]{1,5})", text.strip())
    if not match or not 0 < int(match[2]) < 65536:
        raise BadInput(f"{flag} {text:.100}: write PORT or HOST:PORT, with a port from 1 to 65535")
    try:
        return socket.gethostbyname(match[1] or "127.0.0.1"), int(match[2])
    except (OSError, UnicodeError):
        raise BadInput(f"{flag} {text}: there is no IPv4 host of that name") from None


class Udp:
    """Delivers to `target`, or else to whoever last wrote to us."""

    def __init__(self, listen: str, target: str) -> None:
        self._fixed = self._target = endpoint(target, "--udp-to") if target else None
        here = endpoint(listen, "--udp") if listen else ("127.0.0.1", 0)
        if here == self._target:
            raise BadInput("--udp and --udp-to are the same, so all would be echoed; change one")
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        if sys.platform == "linux":
            self._socket.setsockopt(socket.SOL_SOCKET, _SO_RXQ_OVFL, 1)
        self._overflowed = self._undelivered = 0
        try:
            self._socket.bind(here)
        except OSError as error:
            self._socket.close()
            cause = str(error.strerror).lower()
            raise RunFailed(f"cannot listen on UDP {listen}: {cause}; change --udp") from None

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
            interface = ipaddress.IPv4Interface(address) if address else None
        except ValueError:
            interface = None
        if address and (interface is None or "/" not in address):
            raise BadInput(f"--tun-address {address:.100}: write it like 10.77.0.1/24")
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

    def _bring_up(self, interface: ipaddress.IPv4Interface) -> None:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as control:
            for call, value in ((_SIOCSIFADDR, interface.ip), (_SIOCSIFNETMASK, interface.netmask)):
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
