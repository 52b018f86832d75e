"""Sum Channel."""

import cmath
import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from gr_pnc.blocks.runtime.base import MOST_QUEUED, ConfigLike, PduBlock
from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.errors import BadInput
from gr_pnc.roles import ENDS, End
from gr_pnc.sim.snr import from_decibels, paper_signal

_SYMBOLS_SHOWN = 4096


class SumChannel(PduBlock):
    """The paper's channel: one PDU each from `robot` and `controller`, added, with noise.

    `snr_db` and the offsets mean what they do in `pnc simulate`, and may be set while it runs.
    `out` suits the Relay PNC Decoder; `shared` has some of the symbols that both ends sent.
    """

    def __init__(
        self,
        config: ConfigLike = None,
        overrides: Sequence[str] = (),
        snr_db: float = 10.0,
        gain_offset: float = 1.0,
        phase_offset: float = 0.0,
        seed: int = 1,
    ) -> None:
        super().__init__("Sum Channel", config, overrides, "out", "shared")
        self.set_channel(snr_db, gain_offset, phase_offset)
        self._random = np.random.default_rng(seed)
        self._waiting = {end: deque[Pdu]() for end in ENDS}
        self.listen("robot", lambda received: self._take("robot", received))
        self.listen("controller", lambda received: self._take("controller", received))

    def set_channel(self, snr_db: float, gain_offset: float, phase_offset: float) -> None:
        self._channel = from_decibels(snr_db), cmath.rect(gain_offset, math.pi * phase_offset)

    def _take(self, end: End, received: Pdu) -> None:
        if len(self._waiting[end]) >= MOST_QUEUED:
            raise BadInput("`robot` and `controller` must each get one PDU in turn")
        self._waiting[end].append(received)
        if all(self._waiting.values()):
            self._add(*(self._waiting[each].popleft() for each in ENDS))

    def _add(self, robot: Pdu, controller: Pdu) -> None:
        codec, (snr, gain) = self.mode_of(robot).codec, self._channel
        slots = codec.slots(robot["blocks"])
        wanted = slots.correction + slots.of("robot"), slots.of("controller")
        if (robot.size, controller.size) != wanted:
            raise BadInput(
                "both ends must send as many blocks, and the robot through a Correction Sender"
            )
        noise_var = paper_signal(codec.coding, codec.bits["robot"]) / (2 * snr)
        noise = self._random.standard_normal(2 * sum(slots), np.float32) * noise_var**0.5
        total = noise.astype(np.float32).view(np.complex64)
        total[: robot.size] += robot.samples
        total[len(total) - controller.size :] += np.complex64(gain) * controller.samples
        gains = {"robot_gain": 1 + 0j, "controller_gain": gain}
        self.publish("out", total, robot.meta, noise_var=noise_var, **gains)
        shared = total[slots.correction + slots.robot :][: slots.shared]
        self.publish("shared", (shared if slots.shared else total)[:_SYMBOLS_SHOWN])
