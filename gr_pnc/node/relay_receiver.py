"""The relay's receiver: who sent, how each arrived, and the cells that they share."""

import math
from typing import NamedTuple

import numpy as np

from gr_pnc.link.headers import Arrival, EndHeader
from gr_pnc.link.schedule import CYCLE_NUMBERS, Mode
from gr_pnc.node.receiver import Receiver
from gr_pnc.phy import channel_estimation, ofdm, uplink
from gr_pnc.phy.channel_estimation import SHAPE_TERMS, TINY
from gr_pnc.phy.ofdm import ROW, Timing
from gr_pnc.phy.precoding import Feedback
from gr_pnc.roles import ENDS, End
from gr_pnc.schemes.base import Uplink
from gr_pnc.schemes.single_user import Gain

_SPARSE = 7


class RelayReport(NamedTuple):
    time: int
    horizon: int
    cycle: int | None
    """Counted on the relay's clock, and not wrapped. None in the report that opens a run."""
    arrivals: dict[End, Arrival]
    mode: int = 0
    uplink: Uplink | None = None
    mismatch: float = 0.0
    """The rms over the cells of (robot's lattice step / controller's − 1)."""


class RelayReceiver(Receiver[RelayReport]):
    def _begin(self, time: int) -> RelayReport:
        schedule = self._schedule
        self._due = (time // schedule.cycle + 2) * schedule.cycle - schedule.slack
        return RelayReport(time, self._horizon, None, {})

    def _wake(self, now: int) -> RelayReport:
        schedule, slack = self._schedule, self._schedule.slack
        self._due = now + schedule.cycle
        cycle = now // schedule.cycle
        number = cycle % CYCLE_NUMBERS
        control_start = cycle * schedule.cycle + schedule.control_start
        samples = self._window(control_start - slack, now)
        arrivals, loaded = {}, {}
        for end in ENDS:
            if control := uplink.read_control(end, number, samples, slack, slack):
                header, response = EndHeader.unpack(control.header), control.response
                term = response.term(number % SHAPE_TERMS)
                feedback = Feedback(response.gain, response.phase, response.delay, term)
                arrivals[end] = Arrival(header, feedback, control.noise)
                if header.loaded and header.mode < len(schedule.modes):
                    loaded[end] = control
        report = RelayReport(now, self._horizon, cycle, arrivals)
        modes = {arrivals[end].header.mode for end in loaded}
        if len(modes) != 1:
            return report
        (index,) = modes
        heard = self._payload(schedule.modes[index], loaded, control_start)
        return report._replace(mode=index, uplink=heard, mismatch=_mismatch(heard))

    def _payload(self, mode: Mode, loaded: dict[End, uplink.Control], stop: int) -> Uplink:
        samples = self._window(stop - mode.payload_rows * ROW, stop)
        grid = ofdm.demodulate(samples, Timing(0), mode.payload_rows)
        count = mode.payload_cells
        gains: dict[End, Gain] = {}
        for end, control in loaded.items():
            step = mode.exchange.power[end] ** -0.5
            gains[end] = uplink.cell_gains(end, grid, control.response.whole(), step)[:count]
        noise = sum(control.noise for control in loaded.values()) / len(loaded)
        return Uplink(ofdm.data_cells(grid)[:count], gains, noise / 2)


def _mismatch(heard: Uplink) -> float:
    if len(heard.gains) < 2:
        return 0.0
    robot, controller = (np.asarray(heard.gains[end])[::_SPARSE] for end in ENDS)
    return math.sqrt(
        channel_estimation.power(robot - controller) / (channel_estimation.power(controller) + TINY)
    )
