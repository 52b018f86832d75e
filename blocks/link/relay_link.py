"""Relay Link."""

from collections.abc import Sequence

import numpy as np

from gr_pnc.blocks.runtime.base import ConfigLike, PduBlock
from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.link import relay_link
from gr_pnc.link.headers import Arrival
from gr_pnc.node import conditions
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import ENDS
from gr_pnc.schemes.base import Forward, senders_in, to_blocks, to_bytes


class RelayLink(PduBlock):
    """The Relay PNC Decoder's bytes on `in`; on `out`, those worth forwarding, with a header."""

    def __init__(self, config: ConfigLike = None, overrides: Sequence[str] = ()) -> None:
        super().__init__("Relay Link", config, overrides, "out")
        self._link = relay_link.RelayLink(self.schedule)
        self._cycles = self._forwarded = 0
        self.listen("in", self._answer)

    def _answer(self, received: Pdu) -> None:
        schedule, horizon = self.schedule, received["horizon"]
        if (cycle := received.get("cycle")) is None:
            return self.publish("out", b"", horizon=horizon)
        arrivals = {
            end: Arrival.from_numbers(numbers.tolist())
            for end in ENDS
            if (numbers := received.get(f"{end}_arrival")) is not None
        }
        payload = received.payload
        decoded = self._decoded(received, payload) if payload else None
        header = self._link.answer(cycle, arrivals, decoded)
        kept = np.zeros((0, 0), np.uint8)
        if decoded and header.frames:
            kept = decoded.forward.bits[schedule.modes[header.mode].blocks_of(header.frames)]
        self._tell(received, cycle, decoded, payload, len(kept))
        start = (cycle + 1 + schedule.depth) * schedule.cycle
        self.publish(
            "out",
            to_bytes(kept),
            horizon=horizon,
            mode=header.mode,
            blocks=len(kept),
            header=header.pack(),
            timing=np.array(Timing(start), float),
        )

    def _decoded(self, received: Pdu, payload: bytes) -> relay_link.Decoded:
        mode = self.mode_of(received)
        bits = to_blocks(payload, mode.exchange.forward_bits, mode.blocks)
        forward = Forward(bits, received["ok"].astype(bool), received["rotation"])
        senders = senders_in(received["senders"])
        return relay_link.Decoded(received["mode"], senders, forward, received["mismatch"])

    def _tell(
        self, heard: Pdu, cycle: int, decoded: relay_link.Decoded | None, payload: bytes, kept: int
    ) -> None:
        supervisor, patience = self.supervisor, self.schedule.cycles_in(1)
        self._cycles += 1
        self._forwarded += kept
        supervisor.counters |= {
            "air_seconds": self._cycles * self.schedule.cycle_seconds,
            "forwarded_blocks": self._forwarded,
        }
        missing = [end for end in ENDS if self._link.silent_cycles[end] > patience]
        absent = conditions.absent(" or the ".join(missing)) if missing else None
        supervisor.trouble("link", heard.get("trouble", absent))
        if supervisor.listener:
            event: dict[str, object] = {"cycle": cycle}
            if decoded:
                event["forward"] = decoded.mode, decoded.senders, decoded.forward.rotation, payload
            supervisor.listener(event)
