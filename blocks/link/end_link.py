"""End Link."""

from collections import deque
from collections.abc import Sequence

from gr_pnc.blocks.runtime.base import MOST_QUEUED, ConfigLike, PduBlock, end_named
from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.node.end_link import EndLinkStage


class EndLink(PduBlock):
    """Framing and ARQ. The Downlink Decoder feeds `in`, and `out` feeds the Lattice Modulator.

    Any PDU on `send` is a datagram, and comes out whole on the other end's `received`. If `pull`
    is connected, the link asks there once a cycle for the stream, and waits for the reply.
    """

    def __init__(
        self, config: ConfigLike = None, role: str = "robot", overrides: Sequence[str] = ()
    ) -> None:
        super().__init__("End Link", config, overrides, "out", "received", "pull")
        self._stage = EndLinkStage(self.schedule, end_named(role), self.supervisor)
        self._cycles = deque[Pdu]()
        """The first waits for the reply to its pull."""
        self.listen("in", self._take_cycle)
        self.listen("send", self._take_traffic)

    def _take_cycle(self, cycle: Pdu) -> None:
        if not self.is_connected("pull"):
            for result in self._stage.receive(cycle):
                if "kind" not in result.fields:
                    self.emit("received", result)
            self.emit("out", self._stage.transmit(cycle))
        elif len(self._cycles) < MOST_QUEUED and not self._stage.has_left:
            self._cycles.append(cycle)
            if len(self._cycles) == 1:
                self._receive_and_pull(cycle)

    def _receive_and_pull(self, cycle: Pdu) -> None:
        for result in self._stage.receive(cycle):
            self.emit("pull" if result.fields.get("kind") == "restart" else "received", result)
        self.emit("pull", self._stage.pull(cycle))

    def _take_traffic(self, received: Pdu) -> None:
        if not self._cycles or received.get("kind") != "reply":
            return self._stage.take_datagram(received)
        cycle = self._cycles.popleft()
        self._stage.take_reply(cycle, received)
        self.emit("out", self._stage.transmit(cycle))
        # More cycles may or may not come before the radio stops, so none of them may count.
        if self._cycles and not self._stage.has_left:
            self._receive_and_pull(self._cycles[0])
