"""The End Link block: an end node's framing and ARQ."""

from collections import deque
from collections.abc import Sequence

from gr_pnc.blocks.conversion.bursts import end_answer_fields
from gr_pnc.blocks.conversion.receptions import decoded_downlink_from
from gr_pnc.blocks.conversion.traffic import (
    datagram_from,
    delivery_contents,
    reply_from,
    request_fields,
)
from gr_pnc.blocks.runtime.base import MAX_QUEUED_CYCLES, ConfigLike, PduBlock, end_named
from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.node.end_link import EndLinkStage
from gr_pnc.node.records.receptions import DecodedDownlink
from gr_pnc.node.records.traffic import Datagram, PeerRestarted

_KEYS_PASSED_ON = (
    "horizon",
    "origin",
    "timing",
    "weights",
    "probe",
    "snr_db",
    "backoff_db",
    "far_snr_db",
    "far_clipping",
)
"""The receiver's keys that the burst transmitter and the radio need."""


class EndLink(PduBlock):
    """A block that takes the Downlink Decoder's bytes on `in`, and feeds the modulator from `out`.

    Any PDU on `send` is a datagram, and comes out whole on the other end node's `received`. If
    `pull` is connected, the link asks there for the stream in each cycle, and waits for the reply.

    Args:
        config: A Config, a YAML file, or the name of a packaged config.
        role: "robot" or "controller".
        overrides: Settings on top of the config, such as `["coding.robot_order=2"]`.
    """

    def __init__(
        self, config: ConfigLike = None, role: str = "robot", overrides: Sequence[str] = ()
    ) -> None:
        """Load the config, and register the ports."""
        super().__init__("End Link", config, overrides, "out", "received", "pull")
        self._stage = EndLinkStage(self.schedule, end_named(role), self.supervisor)
        self._waiting = deque[tuple[DecodedDownlink, Pdu]]()
        """The cycles that are not yet answered. The first waits for the reply to its request."""
        self.listen("in", self._take_downlink)
        self.listen("send", self._take_traffic)

    def _take_downlink(self, pdu: Pdu) -> None:
        """Answer a cycle at once if `pull` is not connected. Otherwise queue it."""
        downlink = decoded_downlink_from(self.schedule, pdu)
        if not self.is_connected("pull"):
            for delivery in self._stage.receive(downlink):
                if isinstance(delivery, Datagram):
                    self.publish("received", delivery.data)
            self._transmit(downlink, pdu)
        elif len(self._waiting) < MAX_QUEUED_CYCLES and not self._stage.has_finished:
            self._waiting.append((downlink, pdu))
            if len(self._waiting) == 1:
                self._deliver_and_request(downlink)

    def _deliver_and_request(self, downlink: DecodedDownlink) -> None:
        """Publish the data of a downlink, and then the request for the traffic to answer with."""
        for delivery in self._stage.receive(downlink):
            data, fields = delivery_contents(delivery)
            port = "pull" if isinstance(delivery, PeerRestarted) else "received"
            self.publish(port, data, **fields)
        self.publish("pull", b"", **request_fields(self._stage.request_traffic(downlink)))

    def _take_traffic(self, pdu: Pdu) -> None:
        """Queue a datagram, or answer the first waiting cycle if this is the reply to it."""
        if not self._waiting or pdu.get("kind") != "reply":
            return self._stage.take_datagram(datagram_from(pdu))
        downlink, downlink_pdu = self._waiting.popleft()
        self._stage.take_reply(downlink, reply_from(pdu))
        self._transmit(downlink, downlink_pdu)
        # How many more cycles come before the radio stops depends on the host, so none may count.
        if self._waiting and not self._stage.has_finished:
            self._deliver_and_request(self._waiting[0][0])

    def _transmit(self, downlink: DecodedDownlink, pdu: Pdu) -> None:
        """Publish the uplink that answers a downlink, whose PDU gives the timing and weights."""
        answer = self._stage.transmit(downlink)
        data = answer.payload.data if answer else b""
        fields = end_answer_fields(answer) if answer else {}
        passed_on = pdu.only(*_KEYS_PASSED_ON)
        self.publish("out", data, passed_on, last=self._stage.has_finished, **fields)
