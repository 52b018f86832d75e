"""What a user asks one end to carry."""

from dataclasses import asdict, dataclass

from gr_pnc.errors import BadInput
from gr_pnc.link.transport.arq import MAX_RECORD
from gr_pnc.traffic.files import check_apart, check_readable, check_writable
from gr_pnc.traffic.loads import LEAST_MESSAGE_BYTES

MAX_DURATION_S = 1e6


@dataclass(frozen=True)
class Request:
    """The fields are the flags of `pnc run`; empty or zero means not asked for."""

    send: str = ""
    receive: str = ""
    udp: str = ""
    udp_to: str = ""
    tun: str = ""
    tun_address: str = ""
    duration: float = 0.0
    message_bytes: int = 0

    def __post_init__(self) -> None:
        if not 0 <= self.duration <= MAX_DURATION_S:
            raise BadInput(f"--duration {self.duration:g}: give up to {MAX_DURATION_S:g} seconds")
        if self.duration and self.has_files:
            raise BadInput("a transfer lasts as long as its files need; leave --duration out")
        if self.message_bytes and not LEAST_MESSAGE_BYTES <= self.message_bytes <= MAX_RECORD:
            raise BadInput(f"--message-bytes: give {LEAST_MESSAGE_BYTES} to {MAX_RECORD}")
        if sum(map(bool, (self.udp or self.udp_to, self.tun, self.message_bytes))) > 1:
            raise BadInput(
                "an end has one kind of datagram; choose --udp, --tun or --message-bytes"
            )
        if self.tun_address and not self.tun:
            raise BadInput("--tun-address needs an interface; add --tun pnc0")
        if self.send:
            check_readable(self.send)
        if self.receive:
            check_writable(self.receive)
        if self.send and self.receive:
            check_apart(self.send, self.receive)

    def as_flags(self) -> list[str]:
        return [
            f"--{key.replace('_', '-')}={value}" for key, value in asdict(self).items() if value
        ]

    @property
    def has_files(self) -> bool:
        return bool(self.send or self.receive)

    @property
    def has_network(self) -> bool:
        return bool(self.udp or self.udp_to or self.tun)

    @property
    def full_load(self) -> bool:
        return bool(self.duration and not self.has_network and not self.message_bytes)

    @property
    def endless(self) -> bool:
        """Whether the node runs until it is stopped."""
        return not self.duration and (self.has_network or not self.has_files)
