"""The relay's receiver: who sent, how each arrived, and the cells that they share."""

import math
from typing import Any

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.link.format.headers import ADDRESS, Arrival, EndHeader
from gr_pnc.link.format.modes import Mode
from gr_pnc.link.format.schedule import CYCLE_NUMBERS, Schedule
from gr_pnc.node import conditions
from gr_pnc.node.packet import NO_SAMPLES, Result
from gr_pnc.node.receiver import Receiver
from gr_pnc.phy import equaliser, ofdm
from gr_pnc.phy.equaliser import Equalised
from gr_pnc.phy.estimation.alignment import compare_ends
from gr_pnc.phy.estimation.calibration import Feedback
from gr_pnc.phy.estimation.channel import SHAPE_TERMS
from gr_pnc.phy.interleaver import deinterleave
from gr_pnc.phy.ofdm import Timing
from gr_pnc.phy.uplink import Control
from gr_pnc.roles import ENDS, End
from gr_pnc.schemes.packing import sender_mask

_TRUSTED_CYCLES = 3
"""For so long after an end's last header, its payload is looked for without one."""


class RelayReceiver(Receiver):
    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule, 0)
        self._schedule, self._mode = schedule, schedule.first_mode
        self._loaded_at: dict[End, int] = {}
        self._cfo: dict[End, float] = {}
        """In radians a cycle, of each end whose burst was long enough to show it."""

    def _begin(self, time: int) -> Result:
        schedule = self._schedule
        self._due = (time // schedule.cycle + 2) * schedule.cycle - schedule.slack
        return Result(NO_SAMPLES, {"time": time, "horizon": self._horizon, "senders": 0})

    def _wake(self, now: int) -> Result:
        schedule, burst, slack = self._schedule, self._schedule.uplink, self._schedule.slack
        self._due, cycle = now + schedule.cycle, now // schedule.cycle
        number, control_start = (
            cycle % CYCLE_NUMBERS,
            cycle * schedule.cycle + schedule.control_start,
        )
        samples = self._window(control_start - slack, now)
        control_grid = burst.demodulate_control(samples, slack)
        fields: dict[str, Any] = {
            "time": now,
            "horizon": self._horizon,
            "cycle": cycle,
            "senders": 0,
        }
        senders: dict[End, Control | None] = {}
        modes, arrivals, self._cfo = set(), {}, {}
        for end in ENDS:
            control = burst.read_control(end, number, *control_grid)
            if not (on_time := burst.is_on_time(control)):
                control = burst.search(end, number, samples, slack, slack) or control
            if control and (arrival := _arrival(control, number)):
                arrivals[end] = arrival, control.header
                if arrival.header.loaded and on_time and schedule.find_mode(arrival.header.mode):
                    senders[end], self._loaded_at[end] = control, cycle
                    modes.add(arrival.header.mode)
            elif (
                burst.lead_symbols
                and 0 < cycle - self._loaded_at.get(end, cycle) <= _TRUSTED_CYCLES
            ):
                senders[end] = None
        cells = NO_SAMPLES
        if senders and len(modes) <= 1:
            self._mode = modes.pop() if modes else self._mode
            cells = self._payload(senders, control_start, control_grid, fields)
        for end, (arrival, packed) in arrivals.items():
            if number % SHAPE_TERMS == 0:
                arrival = arrival._replace(feedback=arrival.feedback.with_cfo(self._cfo.get(end)))
            fields[f"{end}_arrival"] = np.array(arrival.as_numbers(packed), float)
        return Result(cells, fields | {"trouble": conditions.CLIPPING if self.clipping else None})

    def _payload(
        self,
        senders: dict[End, Control | None],
        stop: int,
        control: tuple[Samples, Array],
        fields: dict[str, Any],
    ) -> Samples:
        """The data cells before `stop`. Their channel goes into `fields`."""
        burst, shape, mode = (
            self._schedule.uplink,
            self._schedule.numerology,
            self._schedule.mode(self._mode),
        )
        count = burst.lead_symbols + mode.payload_symbols
        samples = self._window(stop - count * shape.symbol_samples, stop)
        # The control symbols lie beyond the window, and only make room for those already read.
        grid, noise = ofdm.demodulate_with_noise(shape, samples, Timing(0), count + len(control[0]))
        grid[count:], noise[count:] = control
        channels = {
            end: burst.equalise(end, grid, noise, found)
            for end, found in senders.items()
            if found or burst.has_lead(end, grid, noise)
        }
        if not channels:
            return NO_SAMPLES
        if burst.lead_symbols:
            bursts = self._schedule.cycle / (len(grid) * shape.symbol_samples)
            self._cfo = {end: channel.drift * bursts for end, channel in channels.items()}
        if len(channels) == len(ENDS):
            fields |= _alignment(mode, *channels.values())
        payload = slice(burst.lead_symbols, count)
        cells = ofdm.data_cells(grid[payload], shape.data).reshape(-1, shape.cells)
        by_symbol = noise[payload], sum(each.distortion for each in channels.values()) / 2
        fields["noise_var"] = equaliser.whiten(cells, *by_symbol, 1.0) / 2
        for end, channel in channels.items():
            equaliser.whiten(channel.gains, *by_symbol, mode.codec.power[end] ** -0.5)
            fields |= {f"{end}_gain": _in_order(mode, channel.gains), f"{end}_snr": channel.snr}
        fields |= {"mode": self._mode, "blocks": mode.blocks, "senders": sender_mask(channels)}
        return _in_order(mode, cells)


def _in_order(mode: Mode, on_air: Samples) -> Samples:
    order, cells = mode.uplink_order, on_air.ravel()
    return cells[: mode.payload_cells] if order is None else deinterleave(cells, order)


def _arrival(control: Control, cycle: int) -> Arrival | None:
    response = control.response
    gain, term = response.gain_and_term(cycle % SHAPE_TERMS)
    # A probe goes at full power, so its gain is the end's headroom.
    header = EndHeader.unpack(control.header) if control.header else EndHeader(headroom=gain)
    feedback = Feedback(gain, response.phase, response.delay, term)
    return Arrival(header, feedback, control.noise) if header.address == ADDRESS else None


def _alignment(mode: Mode, robot: Equalised, controller: Equalised) -> dict[str, Any]:
    """`mismatch` is the rms over the cells of (robot's lattice step / controller's − 1)."""
    steps = math.sqrt(mode.codec.power["controller"] / mode.codec.power["robot"])
    numbers, mismatch = compare_ends(
        robot.gains, controller.gains, robot.snr, controller.snr, steps
    )
    distortion = (robot.distortion + controller.distortion) / 2
    return {"alignment": np.array([*numbers.tolist(), distortion]), "mismatch": mismatch}
