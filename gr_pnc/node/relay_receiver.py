"""The relay's receiver. It finds which end nodes sent, and estimates the channel of each.

Both end nodes send at once, so each resource element of the payload holds

    y = h_robot · x_robot + h_controller · x_controller + noise.

The end nodes align their timing to the relay's clock, so the relay demodulates at fixed times.
In each cycle it reads the control symbols at the end of the uplink first, because their headers
give the payload's mode and so its length. Then it demodulates the payload, and estimates both
gains h at every resource element.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

from gr_pnc.arrays import Array, Samples
from gr_pnc.link.format.headers import ADDRESS, Arrival, EndHeader
from gr_pnc.link.format.modes import Mode
from gr_pnc.link.format.schedule import CYCLE_NUMBERS, Schedule
from gr_pnc.node import conditions
from gr_pnc.node.receiver import Receiver
from gr_pnc.node.records.receptions import UplinkAlignment, UplinkMeasurement, UplinkReception
from gr_pnc.node.records.symbols import UplinkSymbols
from gr_pnc.phy import equaliser, ofdm
from gr_pnc.phy.equaliser import Equalised
from gr_pnc.phy.estimation.alignment import compare_ends
from gr_pnc.phy.estimation.channel import BASIS_COEFFICIENTS
from gr_pnc.phy.estimation.feedback import Feedback
from gr_pnc.phy.interleaver import deinterleave
from gr_pnc.phy.ofdm import Timing
from gr_pnc.phy.uplink import Control
from gr_pnc.roles import ENDS, End
from gr_pnc.schemes.single_user import Gain

_MAX_CYCLES_WITHOUT_HEADER = 3
"""For so many cycles after an end node's last header, the relay looks for its payload without one.

More would save more payloads from interference, and risk reading one in an outdated mode.
"""


class _ResourceGrid(NamedTuple):
    """Demodulated OFDM symbols.

    Attributes:
        elements: The resource elements, complex64, of shape (OFDM symbols, used subcarriers).
        noise: The noise power in a resource element of each OFDM symbol, of shape (OFDM symbols,).
    """

    elements: Samples
    noise: Array


class _ControlSymbols(NamedTuple):
    """What the control symbols of one uplink show.

    Attributes:
        grid: The demodulated control symbols.
        arrivals: The header and the channel of each end node that was found.
        senders: The end nodes that may have sent a payload, each with its decoded control
            symbols, or with None if those were lost.
    """

    grid: _ResourceGrid
    arrivals: dict[End, Arrival]
    senders: dict[End, Control | None]


class RelayReceiver(Receiver[UplinkReception]):
    """The stage that turns the relay's samples into an `UplinkReception` for each cycle."""

    def __init__(self, schedule: Schedule) -> None:
        """Start in the schedule's first mode, with no end node known."""
        super().__init__(schedule, overlap=0)
        self._schedule = schedule
        self._mode = schedule.first_mode
        """The number of the mode that the most recent headers named."""
        self._last_payload_cycle: dict[End, int] = {}

    def _restart(self, time: int) -> UplinkReception:
        """Set the first step at the end of the first whole cycle after `time`, in samples."""
        schedule = self._schedule
        self._next_step = (time // schedule.cycle + 2) * schedule.cycle - schedule.slack_samples
        return UplinkReception(time, self._horizon)

    def _receive_cycle(self, now: int) -> UplinkReception:
        """Receive the uplink that ends just before time `now`, in samples."""
        self._next_step = now + self._schedule.cycle
        cycle = now // self._schedule.cycle
        control = self._read_control_symbols(cycle, now)

        channels: dict[End, Equalised] = {}
        payload = alignment = None
        if control.senders and self._adopt_mode(control):
            grid = self._demodulate_burst(cycle, control.grid)
            channels = self._estimate_channels(grid, control.senders)
        if channels:
            # This comes first, because the whitening scales the gains in place.
            alignment = _measure_alignment(self._schedule.mode(self._mode), channels)
            payload = self._whitened_payload(grid, channels)

        measurement = UplinkMeasurement(
            cycle,
            self._with_cfo_feedback(cycle, control.arrivals, channels),
            {end: channel.snr for end, channel in channels.items()},
            alignment,
            conditions.CLIPPING if self.clipping else None,
        )
        return UplinkReception(now, self._horizon, measurement, payload)

    def _control_start(self, cycle: int) -> int:
        """Return the time, in samples, at which the control symbols of a cycle should start."""
        return cycle * self._schedule.cycle + self._schedule.control_start

    def _read_control_symbols(self, cycle: int, now: int) -> _ControlSymbols:
        """Decode both end nodes' headers, and decide which of them may have sent a payload.

        An end node that is not on time is searched for, so that the feedback can correct its
        timing advance. Its payload is not used, because it is not aligned with the FFT window.

        Args:
            cycle: The number of the cycle, counted from time zero.
            now: The end of the window to search, in samples.
        """
        schedule = self._schedule
        burst = schedule.uplink
        number = cycle % CYCLE_NUMBERS
        samples = self._window(self._control_start(cycle) - schedule.slack_samples, now)
        grid = _ResourceGrid(*burst.demodulate_control(samples, schedule.slack_samples))
        found = _ControlSymbols(grid, arrivals={}, senders={})
        for end in ENDS:
            control = burst.read_control(end, number, grid.elements, grid.noise)
            on_time = burst.is_on_time(control)
            if not on_time:
                searched = burst.search(
                    end, number, samples, schedule.slack_samples, schedule.slack_samples
                )
                control = searched or control
            arrival = _to_arrival(control, number) if control else None
            if arrival:
                found.arrivals[end] = arrival
                if (
                    arrival.header.has_payload
                    and on_time
                    and schedule.find_mode(arrival.header.mode)
                ):
                    found.senders[end] = control
                    self._last_payload_cycle[end] = cycle
            elif burst.leading_symbols and self._sent_recently(end, cycle):
                found.senders[end] = None
        return found

    def _sent_recently(self, end: End, cycle: int) -> bool:
        """Return whether an end node announced a payload in one of the few cycles before this."""
        return 0 < cycle - self._last_payload_cycle.get(end, cycle) <= _MAX_CYCLES_WITHOUT_HEADER

    def _adopt_mode(self, control: _ControlSymbols) -> bool:
        """Take over the mode that the senders' headers name. Return False if they disagree."""
        modes = {control.arrivals[end].header.mode for end, each in control.senders.items() if each}
        if len(modes) > 1:
            return False
        if modes:
            self._mode = modes.pop()
        return True

    def _demodulate_burst(self, cycle: int, control: _ResourceGrid) -> _ResourceGrid:
        """Return a cycle's whole resource grid: leading training, payload and control symbols.

        The control symbols have been demodulated already, so they are copied from `control`.
        """
        schedule = self._schedule
        numerology = schedule.numerology
        symbols = schedule.uplink.leading_symbols + schedule.mode(self._mode).payload_symbols
        stop = self._control_start(cycle)
        samples = self._window(stop - symbols * numerology.symbol_samples, stop)
        # The rows beyond the window only make room for the control symbols.
        rows = symbols + len(control.elements)
        elements, noise = ofdm.demodulate_with_noise(numerology, samples, Timing(0), rows)
        elements[symbols:] = control.elements
        noise[symbols:] = control.noise
        return _ResourceGrid(elements, noise)

    def _estimate_channels(
        self, grid: _ResourceGrid, senders: dict[End, Control | None]
    ) -> dict[End, Equalised]:
        """Estimate each sender's gain at every resource element, from its training and pilots.

        A sender whose header was lost counts only if its leading training symbol is there.
        """
        burst = self._schedule.uplink
        return {
            end: burst.equalise(end, grid.elements, grid.noise, control)
            for end, control in senders.items()
            if control or burst.has_leading_training(end, grid.elements, grid.noise)
        }

    def _whitened_payload(
        self, grid: _ResourceGrid, channels: dict[End, Equalised]
    ) -> UplinkSymbols:
        """Extract the payload's symbols and gains for the decoder, with one noise variance.

        Each OFDM symbol m and its gains are scaled by √(min(N) / N[m]), where N is the power of
        noise and distortion. So the demapper trusts a symbol under an interference burst less.
        The gains in `channels` are scaled in place, also from unit power to lattice spacing 1.
        """
        numerology = self._schedule.numerology
        mode = self._schedule.mode(self._mode)
        first = self._schedule.uplink.leading_symbols
        rows = slice(first, first + mode.payload_symbols)
        received = ofdm.data_elements(grid.elements[rows], numerology.data)
        received = received.reshape(-1, numerology.cells)
        noise = grid.noise[rows]
        distortion = _mean_distortion(channels.values())
        noise_power = equaliser.whiten(received, noise, distortion, 1.0)
        gains: dict[End, Gain] = {}
        for end, channel in channels.items():
            equaliser.whiten(channel.gains, noise, distortion, mode.codec.power[end] ** -0.5)
            gains[end] = _deinterleaved(mode, channel.gains)
        symbols = _deinterleaved(mode, received)
        return UplinkSymbols(symbols, gains, noise_power / 2, self._mode, mode.blocks)

    def _with_cfo_feedback(
        self, cycle: int, arrivals: dict[End, Arrival], channels: dict[End, Equalised]
    ) -> dict[End, Arrival]:
        """Return the arrivals with each end node's residual CFO added to its feedback.

        The CFO, in radians per cycle, is the phase drift across the burst scaled to a whole cycle.
        Only a burst with a leading training symbol shows it. The feedback has room for it only
        in the cycles that report basis coefficient 0 of the frequency response.
        """
        if cycle % CYCLE_NUMBERS % BASIS_COEFFICIENTS:
            return arrivals
        schedule = self._schedule
        symbols = schedule.uplink.overhead + schedule.mode(self._mode).payload_symbols
        bursts_per_cycle = schedule.cycle / (symbols * schedule.numerology.symbol_samples)
        with_cfo = {}
        for end, arrival in arrivals.items():
            measured = end in channels and schedule.uplink.leading_symbols
            cfo = channels[end].drift * bursts_per_cycle if measured else None
            with_cfo[end] = arrival._replace(feedback=arrival.feedback.with_cfo(cfo))
        return with_cfo


def _deinterleaved(mode: Mode, on_air: Samples) -> Samples:
    """Put a value for each data element of an uplink into the order of the code blocks.

    Args:
        mode: The uplink's mode.
        on_air: Symbols or gains, complex64, of shape (OFDM symbols, data subcarriers).

    Returns:
        The values without the padding at the end, complex64, of shape (payload elements,).
    """
    values = on_air.ravel()
    if mode.uplink_interleaver is None:
        return values[: mode.payload_elements]
    return deinterleave(values, mode.uplink_interleaver)


def _to_arrival(control: Control, cycle: int) -> Arrival | None:
    """Turn an end node's control symbols into its header and the feedback on its channel.

    The feedback has the gain, the phase, the delay, and one basis coefficient of the frequency
    response. The cycle number selects which coefficient.

    Returns:
        The arrival, or None if the header is addressed to another pair of end nodes.
    """
    response = control.response
    gain, coefficient = response.gain_and_coefficient(cycle % BASIS_COEFFICIENTS)
    # A ranging probe has no header. It goes at full power, so its gain is the power headroom.
    header = EndHeader.unpack(control.header or EndHeader(headroom=gain).pack())
    if header.address != ADDRESS:
        return None
    feedback = Feedback(gain, response.phase, response.delay, coefficient)
    return Arrival(header, feedback, control.noise)


def _mean_distortion(channels: Collection[Equalised]) -> float:
    """Return the distortion power in a resource element, averaged over both end nodes.

    An end node that did not send counts as zero.
    """
    return sum(channel.distortion for channel in channels) / len(ENDS)


def _measure_alignment(mode: Mode, channels: dict[End, Equalised]) -> UplinkAlignment | None:
    """Compare the two end nodes' channel gains in each quarter of the payload.

    Returns:
        Their amplitudes and their phase difference, or None unless both end nodes sent.
    """
    if len(channels) < len(ENDS):
        return None
    robot = channels["robot"]
    controller = channels["controller"]
    step_ratio = math.sqrt(mode.codec.power["controller"] / mode.codec.power["robot"])
    table, mismatch = compare_ends(
        robot.gains, controller.gains, robot.snr, controller.snr, step_ratio
    )
    rows = table.reshape(-1, len(robot.snr))
    return UplinkAlignment(
        gains=rows[:2],
        noise=rows[2],
        phase=rows[3],
        ripple=rows[4],
        distortion=_mean_distortion(channels.values()),
        mismatch=mismatch,
    )
