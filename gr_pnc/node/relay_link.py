"""The relay's link stage: between its decoder and its modulator."""

import numpy as np

from gr_pnc.link.headers import Arrival
from gr_pnc.link.relay_link import Decoded, RelayLink
from gr_pnc.link.schedule import Schedule
from gr_pnc.node import conditions
from gr_pnc.node.observer import Observer
from gr_pnc.node.packet import Received, Result, mode_of
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import ENDS, End
from gr_pnc.schemes.burst_codec import Forward
from gr_pnc.schemes.packing import senders_in, to_blocks, to_bytes


def arrivals_in(received: Received) -> dict[End, Arrival]:
    return {
        end: Arrival.from_numbers(numbers.tolist())
        for end in ENDS
        if (numbers := received.get(f"{end}_arrival")) is not None
    }


class RelayLinkStage:
    def __init__(self, schedule: Schedule, observer: Observer) -> None:
        self._schedule, self._observer = schedule, observer
        self._link = RelayLink(schedule)
        self._cycles = self._forwarded = 0

    def answer(self, received: Received) -> Result:
        """The bytes worth forwarding, with the header. No other field goes on."""
        schedule, horizon = self._schedule, received["horizon"]
        if (cycle := received.get("cycle")) is None:
            return Result(b"", {"horizon": horizon})
        decoded = self._decoded(received) if received.size else None
        header = self._link.answer(cycle, arrivals_in(received), decoded)
        kept = np.zeros((0, 0), np.uint8)
        if decoded and header.frames:
            kept = decoded.forward.bits[schedule.modes[header.mode].blocks_of(header.frames)]
        self._report(received, cycle, decoded, len(kept))
        timing = np.array(Timing((cycle + 1 + schedule.depth) * schedule.cycle), float)
        fields = {"horizon": horizon, "mode": header.mode, "blocks": len(kept)}
        return Result(to_bytes(kept), fields | {"header": header.pack(), "timing": timing})

    def _decoded(self, received: Received) -> Decoded:
        mode = mode_of(self._schedule, received)
        bits = to_blocks(received.payload, mode.codec.forward_bits, mode.blocks)
        forward = Forward(bits, received["ok"].astype(bool), received["rotation"])
        senders = senders_in(received["senders"])
        return Decoded(received["mode"], senders, forward, received["mismatch"])

    def _report(self, heard: Received, cycle: int, decoded: Decoded | None, kept: int) -> None:
        observer, patience = self._observer, self._schedule.cycles_in(1)
        self._cycles += 1
        self._forwarded += kept
        observer.counters |= {
            "air_seconds": self._cycles * self._schedule.cycle_seconds,
            "forwarded_blocks": self._forwarded,
        }
        missing = [end for end in ENDS if self._link.silent_cycles[end] > patience]
        absent = conditions.absent(" or the ".join(missing)) if missing else None
        observer.trouble("link", heard.get("trouble", absent))
        if observer.listener:
            event: dict[str, object] = {"cycle": cycle}
            if decoded:
                rotation = decoded.forward.rotation
                event["forward"] = decoded.mode, decoded.senders, rotation, heard.payload
            observer.listener(event)
