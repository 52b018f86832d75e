"""Uplink Receiver."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.blocks.runtime.base import ConfigLike
from gr_pnc.blocks.runtime.pdu import NO_SAMPLES
from gr_pnc.blocks.runtime.sample_sink import SampleSink
from gr_pnc.node import conditions
from gr_pnc.node.relay_receiver import RelayReceiver
from gr_pnc.schemes.base import sender_mask


class UplinkReceiver(SampleSink):
    """The relay's samples in; on `out`, one PDU a cycle, also when it heard nothing.

    The PDU holds the symbols that the ends sent together, with each end's gains and header.
    """

    def __init__(self, config: ConfigLike = None, overrides: Sequence[str] = ()) -> None:
        super().__init__("Uplink Receiver", config, overrides, "out")
        self._receiver = RelayReceiver(self.schedule)

    def take(self, time: int, samples: Samples) -> None:
        for report in self._receiver.feed(time, samples):
            fields: dict[str, Any] = {
                f"{end}_arrival": np.array(arrival.as_numbers(), float)
                for end, arrival in report.arrivals.items()
            }
            if uplink := report.uplink:
                fields |= {f"{end}_gain": gain for end, gain in uplink.gains.items()}
                fields |= {
                    "mode": report.mode,
                    "blocks": self.schedule.modes[report.mode].blocks,
                    "noise_var": uplink.noise_var,
                    "mismatch": report.mismatch,
                }
            self.publish(
                "out",
                uplink.cells if uplink else NO_SAMPLES,
                time=report.time,
                horizon=report.horizon,
                cycle=report.cycle,
                senders=sender_mask(uplink.gains if uplink else ()),
                trouble=conditions.CLIPPING if self._receiver.clipping else None,
                **fields,
            )
