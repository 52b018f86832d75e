"""Downlink Receiver."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.blocks.runtime.base import ConfigLike, end_named
from gr_pnc.blocks.runtime.pdu import NO_SAMPLES
from gr_pnc.blocks.runtime.sample_sink import SampleSink
from gr_pnc.link.schedule import CYCLE_NUMBERS
from gr_pnc.node.end_receiver import Downlink, EndReceiver


class DownlinkReceiver(SampleSink):
    """An end's samples in; on `out`, one PDU a cycle, also when it heard nothing.

    The PDU holds the relay's symbols and their gains, and the plan for the answering uplink.
    """

    def __init__(
        self, config: ConfigLike = None, role: str = "robot", overrides: Sequence[str] = ()
    ) -> None:
        super().__init__("Downlink Receiver", config, overrides, "out")
        self._receiver = EndReceiver(self.schedule, end_named(role))

    def take(self, time: int, samples: Samples) -> None:
        for now, horizon, heard, answer in self._receiver.feed(time, samples):
            fields = self._describe(heard) if heard else {"senders": 0}
            if answer:
                fields |= {
                    "answer_cycle": answer.cycle,
                    "loaded": answer.loaded,
                    "timing": np.array(answer.timing, float),
                    "weights": answer.weights,
                    "reach": answer.reach,
                }
            cells, trouble = heard.cells if heard else NO_SAMPLES, self._receiver.trouble
            self.publish("out", cells, time=now, horizon=horizon, trouble=trouble, **fields)

    def _describe(self, heard: Downlink) -> dict[str, Any]:
        header = heard.header
        return {
            "mode": header.mode,
            "cycle": (header.cycle - self.schedule.depth - 1) % CYCLE_NUMBERS,
            "senders": header.senders,
            "rotation": header.rotation,
            "kept": self.schedule.modes[header.mode].blocks_of(header.frames),
            "gain": heard.gains,
            "noise_var": heard.noise_var,
            "snr_db": heard.snr_db,
            "cfo_hz": heard.cfo_hz,
            "arrived": np.array(heard.arrived),
        }
