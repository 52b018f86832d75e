"""The relay's link stage: between its decoder and its modulator."""

import math
from typing import Any

import numpy as np

from gr_pnc.link.adaptation.power_control import Alignment
from gr_pnc.link.format.headers import Arrival
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.link.mac.relay_control import RelayControl, UplinkReport
from gr_pnc.node import conditions
from gr_pnc.node.observer import Observer
from gr_pnc.node.packet import Received, Result, origin_for
from gr_pnc.phy.estimation.channel import TINY
from gr_pnc.roles import ENDS, End
from gr_pnc.schemes.packing import senders_in


def arrivals_in(received: Received) -> dict[End, Arrival]:
    return {
        end: Arrival.from_numbers(numbers.tolist())
        for end in ENDS
        if (numbers := received.get(f"{end}_arrival")) is not None
    }


def _report_in(received: Received) -> UplinkReport:
    alignment = None
    if (numbers := received.get("alignment")) is not None:
        rows = numbers[:-1].reshape(5, -1)
        ripple = sum(rows[4].tolist()) / len(rows[4])
        alignment = Alignment(rows[:2], rows[2], rows[3], ripple, float(numbers[-1]))
    senders = received["senders"] if received.size else 0
    return UplinkReport(
        received["cycle"],
        arrivals_in(received),
        received.get("trouble") == conditions.CLIPPING,
        received["mode"] if senders else None,
        senders,
        received.get("rotation", 0),
        {end: snr for end in ENDS if (snr := received.get(f"{end}_snr")) is not None},
        alignment,
    )


class RelayLinkStage:
    def __init__(self, schedule: Schedule, observer: Observer) -> None:
        self._schedule, self._observer = schedule, observer
        self._control, self._patience = RelayControl(schedule), schedule.cycles_in(1)
        self._cycles = self._forwarded = 0

    def answer(self, received: Received) -> Result:
        """The bytes to forward, with the header. No other field goes on."""
        schedule, horizon = self._schedule, received["horizon"]
        if received.get("cycle") is None:
            return Result(b"", {"horizon": horizon})
        heard = _report_in(received)
        header = self._control.answer(heard)
        mode, payload = schedule.mode(header.plan.mode), received.payload
        self._forwarded += mode.code_blocks if header.senders else 0
        self._report(heard, payload, received.get("trouble"))
        start = (heard.cycle + 1 + schedule.depth) * schedule.cycle
        origin = origin_for(start)
        fields = {
            "horizon": horizon,
            "mode": header.plan.mode,
            "blocks": mode.blocks if header.senders else 0,
            "header": header.pack(),
            "origin": origin,
            "timing": np.array([float(start - origin), 0.0, 0.0, 0.0]),
        }
        return Result(payload if header.senders else b"", fields | _levels(heard.arrivals))

    def _report(self, heard: UplinkReport, payload: bytes, trouble: str | None) -> None:
        observer = self._observer
        self._cycles += 1
        observer.counters["air_seconds"] = self._cycles * self._schedule.cycle_seconds
        observer.counters["forwarded_blocks"] = self._forwarded
        missing = [end for end in ENDS if self._control.silent_cycles[end] > self._patience]
        observer.trouble(
            "link", trouble or (conditions.absent(" or the ".join(missing)) if missing else None)
        )
        if observer.listener:
            event: dict[str, object] = {"cycle": heard.cycle}
            if heard.senders:
                event["forward"] = heard.mode, senders_in(heard.senders), heard.rotation, payload
            observer.listener(event)


def _levels(arrivals: dict[End, Arrival]) -> dict[str, Any]:
    """For the radio's gain control: how the worse end hears the relay, and is heard."""
    far, here, clipping = [], [], False
    for header, fed, noise in arrivals.values():
        far += [] if header.snr_db is None else [header.snr_db]
        here.append(10 * math.log10(fed.gain**2 / noise + TINY))
        clipping |= header.clipping
    return {
        "far_snr_db": min(far) if far else None,
        "far_clipping": clipping,
        "backoff_db": 0.0,
        "snr_db": min(here) if here else None,
    }
