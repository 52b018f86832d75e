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
        """Start the relay's uplink receiver in the first mode (relaying scheme and rates).

        `schedule` gives the bursts' formats and timing. The relay sets the timing, so it needs no
        samples from before the current cycle (one downlink and one uplink): `overlap` is 0.
        """
        super().__init__(schedule, overlap=0)
        self._schedule = schedule
        self._mode = schedule.first_mode
        """The number of the mode that the most recent headers named."""
        self._last_payload_cycle: dict[End, int] = {}

    def _restart(self, time: int) -> UplinkReception:
        """Start again at `time`, in samples of the relay's clock.

        The next processing step is set in the final guard time of the next cycle (one downlink and
        one uplink), which is the first that will be received whole.

        Returns:
            A result with no uplink. It holds only `time`, and the time in samples before which the
            relay will start no further burst.
        """
        schedule = self._schedule
        # The start of the cycle after the next, less half of the guard time.
        self._next_step = (time // schedule.cycle + 2) * schedule.cycle - schedule.slack_samples
        return UplinkReception(time, self._horizon)

    def _receive_cycle(self, now: int) -> UplinkReception:
        """Receive the uplink that ends just before `now`, in samples of the relay's clock.

        It decodes both end nodes' headers, demodulates the payload, and estimates each sender's
        channel. It sets the next call one cycle (one downlink and one uplink) later.

        Returns:
            - `time`: `now`.
            - `horizon`: the time in samples before which no later burst of this node will start.
            - `measurement`: the `cycle` number, any `warning` text, and three more fields.
              `arrivals` maps each received end node to its header and its channel's linear gain,
              phase (radians) and delay (samples). `snr` maps each sender to its linear SNR in each
              quarter of the payload, of shape (4,). `alignment` has both senders' linear `gains`,
              (2, 4), and their `phase` difference in radians, (4,), or is None unless both sent.
            - `payload`: the received symbols (`values`) and each sender's channel `gains`, all
              complex64, of shape (payload elements,). It is None if nobody sent a payload, or if
              the two headers name different rates.
        """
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
        """Return when the uplink's control symbols should start in cycle number `cycle`.

        They hold the end nodes' headers and training. A cycle is one downlink and one uplink. The
        time is in samples of the relay's clock.
        """
        return cycle * self._schedule.cycle + self._schedule.control_start

    def _read_control_symbols(self, cycle: int, now: int) -> _ControlSymbols:
        """Decode both end nodes' headers, and decide which of them may have sent a payload.

        The control symbols end an uplink, and hold each end node's header and training. An end node
        that is not on time is searched for, so that the feedback can correct its timing advance.
        Its payload is not used, because it is not aligned with the FFT window. For each usable
        payload, the cycle number is stored in `_last_payload_cycle`.

        Args:
            cycle: The number of the cycle (one downlink and one uplink), counted from time zero.
            now: The end of the window to search, in samples of the relay's clock.

        Returns:
            - `grid`: the control symbols' `elements`, complex64, of shape (OFDM symbols, used
              subcarriers), and the linear `noise` power in an element, of shape (OFDM symbols,).
            - `arrivals`: for each end node found, its header, its channel's linear gain, phase
              (radians) and delay (samples), and the linear noise power.
            - `senders`: for each end node with a usable payload, its header bytes and training
              symbols. A recent sender whose header was lost maps to None, if the burst has training
              symbols before the payload.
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
        """Return whether `end` announced a payload in the 3 uplinks before cycle number `cycle`."""
        return 0 < cycle - self._last_payload_cycle.get(end, cycle) <= _MAX_CYCLES_WITHOUT_HEADER

    def _adopt_mode(self, control: _ControlSymbols) -> bool:
        """Set `_mode` to the mode (relaying scheme and rates) that the senders' headers name.

        `control` holds the end nodes that may have sent a payload, and their decoded headers. The
        mode stays as it is if all their headers were lost, or if the headers disagree.

        Returns:
            False if the headers disagree, and True otherwise.
        """
        modes = {control.arrivals[end].header.mode for end, each in control.senders.items() if each}
        if len(modes) > 1:
            return False
        if modes:
            self._mode = modes.pop()
        return True

    def _demodulate_burst(self, cycle: int, control: _ResourceGrid) -> _ResourceGrid:
        """Demodulate a whole uplink: any leading training, the payload, and the control symbols.

        Args:
            cycle: The number of the cycle (one downlink and one uplink), counted from time zero.
            control: The control symbols (the end nodes' headers and training), which are
                demodulated already. They are copied into the last rows.

        Returns:
            The resource elements, complex64, of shape (OFDM symbols, used subcarriers), and the
            linear noise power in a resource element, of shape (OFDM symbols,). The current rates
            (`_mode`) set the payload's length.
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
        """Estimate each sender's channel over an uplink's payload, from its training and pilots.

        Args:
            grid: The whole uplink. The resource elements, complex64, of shape (OFDM symbols, used
                subcarriers), and the linear noise power in a resource element, of shape (OFDM
                symbols,).
            senders: Each possible sender's decoded header and training symbols, or None if those
                were lost. Such a sender is left out unless its training before the payload is
                detected.

        Returns:
            For each sender, a record with these fields:

            - `gains`: its channel, complex64, of shape (payload OFDM symbols, data subcarriers).
            - `snr`: its linear SNR in each quarter of the payload in time, of shape (4,).
            - `drift`: its phase change from the first training to the last OFDM symbol, in radians.
            - `distortion`: the pilots' linear error power in excess of the noise.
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

        Payload OFDM symbol m and its gains are multiplied by √(min(N) / N[m]), so that the demapper
        trusts a symbol under interference less. N[m] is the noise power of symbol m, plus half the
        sum of the senders' distortion powers. A sender's gains are also divided by √P, where P is
        the mean power of its constellation when the points are 1 apart.

        Args:
            grid: The whole uplink. The resource elements, complex64, of shape (OFDM symbols, used
                subcarriers), and the linear noise power in a resource element, of shape (OFDM
                symbols,).
            channels: Each sender's linear `distortion` power, and its `gains` for symbols of unit
                power, complex64, of shape (payload OFDM symbols, data subcarriers). The gains are
                scaled in place.

        Returns:
            - `values`: the scaled, deinterleaved symbols, complex64, of shape (payload elements,).
            - `gains`: {sender: its scaled, deinterleaved gains, of the same type and shape}.
            - `noise_var`: min(N) / 2, the variance in one real dimension.
            - `mode`: the number of the relaying scheme with its rates.
            - `blocks`: the number of fixed-size groups of bits from each end node.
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
        """Add each end node's residual carrier frequency offset (CFO) to the relay's feedback.

        The feedback reports one coefficient of a polynomial fit to the frequency response in each
        cycle (one downlink and one uplink). The CFO replaces the imaginary part of coefficient 0
        (the linear term), which comes in every sixth cycle. In other cycles the input is returned
        unchanged.

        Args:
            cycle: The cycle number, counted from time zero.
            arrivals: The header and the channel feedback of each received end node.
            channels: For each end node that sent a payload, its channel estimate. `drift` is the
                phase change from the burst's first training to its last OFDM symbol, in radians.

        Returns:
            A copy of `arrivals` with the CFO in radians per cycle: the drift times cycle length /
            burst length. It is marked as not measured if the end node sent no payload, or if the
            burst has no training symbol before the payload.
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
    """Deinterleave an uplink's symbols or channel gains into the order of the code blocks.

    Args:
        mode: The uplink's scheme and rates, which give the payload's length and any interleaver.
        on_air: The values as they were sent, complex64, of shape (OFDM symbols, data subcarriers).

    Returns:
        The values without the padding at the end, complex64, of shape (payload elements,).
    """
    values = on_air.ravel()
    if mode.uplink_interleaver is None:
        return values[: mode.payload_elements]
    return deinterleave(values, mode.uplink_interleaver)


def _to_arrival(control: Control, cycle: int) -> Arrival | None:
    """Parse an end node's header, and build the relay's feedback on its uplink channel.

    Args:
        control: The end node's decoded header bytes, or None for a ranging probe (a symbol that
            only measures the round-trip delay); its estimated frequency response; and the linear
            noise power in a resource element.
        cycle: The cycle number. The frequency response is expanded in the Legendre polynomials of
            degree 1 to 6, and this number modulo 6 selects the coefficient to feed back.

    Returns:
        None if the header has the address of another pair of end nodes. Otherwise:

        - `header`: the parsed header. A probe gets a default one, with the measured gain as the
          gain that full power gives (`headroom`).
        - `feedback`: the linear amplitude `gain`, the `phase` in radians, the `delay` in samples,
          and the selected complex `coefficient`, relative to the gain.
        - `noise`: the noise power, unchanged.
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
    """Return the linear distortion power in a resource element, averaged over both end nodes.

    `channels` has the channel estimate of each sender. Its distortion is the error power that
    neither the channel nor the noise explains. An end node that did not send counts as zero.
    """
    return sum(channel.distortion for channel in channels) / len(ENDS)


def _measure_alignment(mode: Mode, channels: dict[End, Equalised]) -> UplinkAlignment | None:
    """Compare the two end nodes' uplink channels in each quarter of the payload.

    Let a and b be the robot's and the controller's gains in the middle OFDM symbol of a quarter.
    Sums and means run over the data subcarriers.

    Args:
        mode: The uplink's scheme and rates. `codec.power` gives P, the mean power of each end
            node's constellation when its points are 1 apart.
        channels: Each sender's gains for symbols of unit power, complex64, of shape (OFDM symbols,
            data subcarriers), and its linear SNR in each quarter, of shape (4,).

    Returns:
        None unless both end nodes sent. Otherwise a record with linear values:

        - `gains`, (2, 4): row 0 is 1 / √mean(1 / |a|²), and row 1 is the same for b.
        - `noise`, (4,): gain² / SNR of the end node with the higher SNR.
        - `phase`, (4,): arg Σ a · conj(b), in radians.
        - `ripple`, (4,): 1 − |Σ a · conj(b)|² / (Σ |a|² · Σ |b|²), from 0 to 1.
        - `distortion`: the mean of the two end nodes' error powers beyond the noise.
        - `mismatch`: ‖s · a − b‖ / ‖b‖ over all quarters, with s = √(P_controller / P_robot). It is
          0 if both constellations arrive on the same grid.
    """
    if len(channels) < len(ENDS):
        return None
    robot = channels["robot"]
    controller = channels["controller"]
    # The robot's lattice spacing over the controller's, at equal transmit power.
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
