"""The Traffic block, which connects an end node's link to files, sockets or a test load."""

from collections.abc import Sequence

from gr_pnc.blocks.conversion.traffic import delivery_or_request_from, reply_fields
from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock, end_named
from gr_pnc.blocks.runtime.lifecycle import Lease, release_stopped
from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.node.records.traffic import TrafficRequest
from gr_pnc.traffic.request import Request
from gr_pnc.traffic.session import Session
from gr_pnc.traffic.stage import TrafficStage


class Traffic(PduBlock):
    """A block that is the source and the sink of an end node's data.

    Connect the End Link's `received` and `pull` both to `in`, and `out` to its `send`. The keyword
    arguments are the flags of `pnc run`, and an empty one is not used.

    Args:
        config: A Config, a YAML file, or the name of a packaged config.
        role: "robot" or "controller".
        overrides: Settings on top of the config, such as `["coding.robot_order=2"]`.
        send: The file or pipe to send.
        receive: The file or pipe that takes the other end node's stream.
        udp: The address on which to take UDP datagrams.
        udp_to: The address to which to deliver the other end node's datagrams.
        tun: The name of a TUN interface whose IP packets to carry.
        tun_address: That interface's address.
        duration: The seconds of air time for which to offer traffic.
        message_bytes: The size of the test messages to send in place of a full load.
    """

    def __init__(
        self,
        config: ConfigLike = None,
        role: str = "robot",
        overrides: Sequence[str] = (),
        *,
        send: str = "",
        receive: str = "",
        udp: str = "",
        udp_to: str = "",
        tun: str = "",
        tun_address: str = "",
        duration: float = 0.0,
        message_bytes: int = 0,
    ) -> None:
        """Open the files and the sockets, and register the ports."""
        super().__init__("Traffic", config, overrides, "out")
        names = (str(name) for name in (send, receive, udp, udp_to, tun, tun_address))
        request = Request(*names, duration, message_bytes)  # type: ignore[call-arg, arg-type]
        release_stopped()
        ordered = self.schedule.config.link.deadline_ms is None
        session = Session(request, end_named(role), ordered=ordered)
        self._stage = TrafficStage(session, self.supervisor)
        self._lease = Lease(self.name(), session.open_network, session.close_network, session.close)
        self.listen("in", self._take)

    def _take(self, pdu: Pdu) -> None:
        """Take data from the link, or answer its request with the datagrams and then a reply."""
        message = delivery_or_request_from(pdu)
        if not isinstance(message, TrafficRequest):
            return self._stage.deliver(message)
        datagrams, reply = self._stage.answer(message)
        for datagram in datagrams:
            self.publish("out", datagram.data, made=datagram.created_s)
        self.publish("out", reply.stream.data, **reply_fields(reply))

    def start(self) -> bool:
        """Open the sockets again if a stop has closed them. GNU Radio calls this."""
        return self._lease.start()

    def stop(self) -> bool:
        """Close the sockets unless a start follows soon. GNU Radio calls this."""
        return self._lease.stop()
