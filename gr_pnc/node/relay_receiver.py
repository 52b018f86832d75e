"""The relay's receiver: who sent, how each arrived, and the cells that they share."""

import math
from typing import Any

import numpy as np

from gr_pnc.link.headers import Arrival, EndHeader
from gr_pnc.link.schedule import CYCLE_NUMBERS, Mode
from gr_pnc.node import conditions
from gr_pnc.node.packet import NO_SAMPLES, Result
from gr_pnc.node.receiver import Receiver
from gr_pnc.phy import channel_estimation, ofdm, uplink
from gr_pnc.phy.channel_estimation import SHAPE_TERMS, TINY
from gr_pnc.phy.ofdm import Timing
from gr_pnc.phy.precoding import Feedback
from gr_pnc.roles import ENDS, End
from gr_pnc.schemes.burst_codec import Uplink
from gr_pnc.schemes.packing import sender_mask
from gr_pnc.schemes.single_user import Gain

_SPARSE = 7


class RelayReceiver(Receiver):
    def _begin(self, time: int) -> Result:
        schedule = self._schedule
        self._due = (time // schedule.cycle + 2) * schedule.cycle - schedule.slack
        return Result(NO_SAMPLES, {"time": time, "horizon": self._horizon, "senders": 0})

    def _wake(self, now: int) -> Result:
        schedule, slack = self._schedule, self._schedule.slack
        self._due = now + schedule.cycle
        cycle = now // schedule.cycle
        number = cycle % CYCLE_NUMBERS
        control_start = cycle * schedule.cycle + schedule.control_start
        samples = self._window(control_start - slack, now)
        arrivals, loaded = {}, {}
        for end in ENDS:
            if control := schedule.uplink.read_control(end, number, samples, slack, slack):
                header, response = EndHeader.unpack(control.header), control.response
                term = response.term(number % SHAPE_TERMS)
                feedback = Feedback(response.gain, response.phase, response.delay, term)
                arrivals[end] = Arrival(header, feedback, control.noise)
                if header.loaded and header.mode < len(schedule.modes):
                    loaded[end] = control
        fields: dict[str, Any] = {
            "time": now,
            "horizon": self._horizon,
            "cycle": cycle,
            "senders": 0,
        }
        fields["trouble"] = conditions.CLIPPING if self.clipping else None
        fields |= {
            f"{end}_arrival": np.array(each.as_numbers(), float) for end, each in arrivals.items()
        }
        modes = {arrivals[end].header.mode for end in loaded}
        if len(modes) != 1:
            return Result(NO_SAMPLES, fields)
        (index,) = modes
        heard = self._payload(schedule.modes[index], loaded, control_start)
        fields |= {f"{end}_gain": gain for end, gain in heard.gains.items()}
        fields |= {
            "mode": index,
            "blocks": schedule.modes[index].blocks,
            "noise_var": heard.noise_var,
        }
        return Result(
            heard.cells, fields | {"mismatch": _mismatch(heard), "senders": sender_mask(loaded)}
        )

    def _payload(self, mode: Mode, loaded: dict[End, uplink.Control], stop: int) -> Uplink:
        numerology = self._schedule.numerology
        samples = self._window(stop - mode.payload_symbols * numerology.symbol_samples, stop)
        grid = ofdm.demodulate(numerology, samples, Timing(0), mode.payload_symbols)
        count = mode.payload_cells
        gains: dict[End, Gain] = {}
        for end, control in loaded.items():
            step = mode.codec.power[end] ** -0.5
            gains[end] = self._schedule.uplink.cell_gains(
                end, grid, control.response.frequency_response(), step
            )[:count]
        noise = sum(control.noise for control in loaded.values()) / len(loaded)
        return Uplink(ofdm.data_cells(grid, numerology.data)[:count], gains, noise / 2)


def _mismatch(heard: Uplink) -> float:
    if len(heard.gains) < 2:
        return 0.0
    robot, controller = (np.asarray(heard.gains[end])[::_SPARSE] for end in ENDS)
    return math.sqrt(
        channel_estimation.power(robot - controller) / (channel_estimation.power(controller) + TINY)
    )
