"""The Sum Channel block: the paper's uplink, y = x_robot + g · x_controller + noise."""

import cmath
import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from gr_pnc.blocks.conversion.symbols import mode_from
from gr_pnc.blocks.runtime.base import MAX_QUEUED_CYCLES, ConfigLike, PduBlock
from gr_pnc.blocks.runtime.pdu import Pdu
from gr_pnc.errors import BadInput
from gr_pnc.roles import ENDS, End
from gr_pnc.sim.snr import from_decibels, paper_energy_per_bit

_MAX_SYMBOLS_SHOWN = 4096
"""The symbols on `shared` for each PDU. More would fill a plot better, and draw more slowly."""


class SumChannel(PduBlock):
    """A block that adds one PDU each from `robot` and `controller`, with white Gaussian noise.

    `out` suits the Relay PNC Decoder. `shared` has some of the symbols that both end nodes sent
    at once, for a constellation plot. `set_channel` changes the channel while it runs.

    Args:
        config: A Config, a YAML file, or the name of a packaged config.
        overrides: Settings on top of the config, such as `["coding.robot_order=2"]`.
        snr_db: The SNR as the paper defines it, as in `pnc simulate`.
        gain_offset: The controller's amplitude gain |g|, where the robot's is 1.
        phase_offset: The phase of g, in multiples of π.
        seed: The seed of the noise.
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
        """Load the config, and register the ports."""
        super().__init__("Sum Channel", config, overrides, "out", "shared")
        self.set_channel(snr_db, gain_offset, phase_offset)
        self._random = np.random.default_rng(seed)
        self._waiting = {end: deque[Pdu]() for end in ENDS}
        self.listen("robot", lambda received: self._take("robot", received))
        self.listen("controller", lambda received: self._take("controller", received))

    def set_channel(self, snr_db: float, gain_offset: float, phase_offset: float) -> None:
        """Set the SNR in dB, and the controller's amplitude gain and phase in multiples of π."""
        self._channel = from_decibels(snr_db), cmath.rect(gain_offset, math.pi * phase_offset)

    def _take(self, end: End, received: Pdu) -> None:
        """Queue one end node's symbols, and add them to the other's once those are there."""
        if len(self._waiting[end]) >= MAX_QUEUED_CYCLES:
            raise BadInput("`robot` and `controller` must get the same number of PDUs")
        self._waiting[end].append(received)
        if all(self._waiting.values()):
            self._add(*(self._waiting[each].popleft() for each in ENDS))

    def _add(self, robot: Pdu, controller: Pdu) -> None:
        """Publish the noisy sum. The robot's symbols come first, and the controller's last."""
        codec = self.schedule.mode(mode_from(self.schedule, robot)).codec
        snr, gain = self._channel
        slots = codec.slots(robot["blocks"])
        wanted = slots.correction + slots.elements_of("robot"), slots.elements_of("controller")
        if (robot.size, controller.size) != wanted:
            raise BadInput(
                "both end nodes must send the same number of blocks, "
                "and the robot's must pass through a Correction Sender"
            )
        noise_var = paper_energy_per_bit(codec.coding, codec.bits["robot"]) / (2 * snr)
        noise = self._random.standard_normal(2 * sum(slots), np.float32) * noise_var**0.5
        total = noise.astype(np.float32).view(np.complex64)
        total[: robot.size] += robot.samples
        total[len(total) - controller.size :] += np.complex64(gain) * controller.samples
        gains = {"robot_gain": 1 + 0j, "controller_gain": gain}
        self.publish("out", total, robot.meta, noise_var=noise_var, **gains)
        shared = total[slots.correction + slots.robot :][: slots.shared]
        self.publish("shared", (shared if slots.shared else total)[:_MAX_SYMBOLS_SHOWN])
