"""The traffic that a user asks one end node to carry."""

from dataclasses import asdict, dataclass

from gr_pnc.errors import BadInput
from gr_pnc.link.transport.arq import MAX_RECORD
from gr_pnc.traffic.files import check_apart, check_readable, check_writable
from gr_pnc.traffic.loads import MIN_MESSAGE_BYTES

MAX_DURATION_S = 1e6


@dataclass(frozen=True)
class Request:
    """The traffic flags of `pnc run`. A field that is empty or zero is not asked for.

    Attributes:
        send: The file or pipe to send.
        receive: The file or pipe that takes the other end node's stream.
        udp: The address on which to take UDP datagrams.
        udp_to: The address to which to deliver the other end node's datagrams.
        tun: The name of a TUN interface whose IP packets to carry.
        tun_address: That interface's address.
        duration: The seconds of air time for which to offer traffic.
        message_bytes: The size of the test messages to send in place of a full load.
    """

    send: str = ""
    receive: str = ""
    udp: str = ""
    udp_to: str = ""
    tun: str = ""
    tun_address: str = ""
    duration: float = 0.0
    message_bytes: int = 0

    def __post_init__(self) -> None:
        """Raise `BadInput` if the flags contradict each other, or a file cannot be used."""
        if not 0 <= self.duration <= MAX_DURATION_S:
            raise BadInput(f"--duration {self.duration:g}: give up to {MAX_DURATION_S:g} seconds")
        if self.duration and self.has_files:
            raise BadInput("a transfer lasts as long as its files need; leave --duration out")
        if self.message_bytes and not MIN_MESSAGE_BYTES <= self.message_bytes <= MAX_RECORD:
            raise BadInput(f"--message-bytes: give {MIN_MESSAGE_BYTES} to {MAX_RECORD}")
        if sum(map(bool, (self.udp or self.udp_to, self.tun, self.message_bytes))) > 1:
            raise BadInput(
                "an end node carries only one kind of datagram; "
                "choose --udp, --tun or --message-bytes"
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
        """Return the request as command-line arguments for `pnc run`."""
        return [
            f"--{key.replace('_', '-')}={value}" for key, value in asdict(self).items() if value
        ]

    @property
    def has_files(self) -> bool:
        """Whether the node sends or receives a file."""
        return bool(self.send or self.receive)

    @property
    def has_network(self) -> bool:
        """Whether the node carries UDP datagrams or IP packets."""
        return bool(self.udp or self.udp_to or self.tun)

    @property
    def full_load(self) -> bool:
        """Whether the node sends as much test data as the link takes."""
        return bool(self.duration and not self.has_network and not self.message_bytes)

    @property
    def endless(self) -> bool:
        """Whether the node runs until it is stopped."""
        return not self.duration and (self.has_network or not self.has_files)
