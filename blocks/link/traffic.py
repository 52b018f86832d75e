"""Traffic."""

from collections.abc import Sequence

from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock, end_named
from gr_pnc.blocks.runtime.lifecycle import Lease, release_stopped
from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.traffic.request import Request
from gr_pnc.traffic.session import Session
from gr_pnc.traffic.stage import carry


class Traffic(PduBlock):
    """Files, pipes, UDP, TUN or a test load. The arguments are the flags of `pnc run`.

    Connect the End Link's `received` and `pull` both to `in`, and `out` to its `send`.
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
        super().__init__("Traffic", config, overrides, "out")
        names = (str(name) for name in (send, receive, udp, udp_to, tun, tun_address))
        request = Request(*names, duration, message_bytes)  # type: ignore[call-arg, arg-type]
        release_stopped()
        ordered = self.schedule.config.link.deadline_ms is None
        self._session = session = Session(request, end_named(role), ordered=ordered)
        self._lease = Lease(self.name(), session.open_network, session.close_network, session.close)
        self.listen("in", self._take)

    def _take(self, received: Pdu) -> None:
        for result in carry(self._session, self.supervisor, received):
            self.emit("out", result)

    def start(self) -> bool:
        return self._lease.start()

    def stop(self) -> bool:
        return self._lease.stop()
