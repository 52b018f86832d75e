"""The readings from an end node's recording: the downlinks, and the uplinks that it planned."""

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.link.format.headers import RelayHeader
from gr_pnc.link.format.schedule import CYCLE_NUMBERS, Schedule
from gr_pnc.node.end_receiver import EndReceiver, TrackedDownlink
from gr_pnc.node.records.receptions import DownlinkReception, UplinkPlan
from gr_pnc.node.records.symbols import NO_SAMPLES
from gr_pnc.phy.estimation.channel import power
from gr_pnc.roles import ENDS, End
from gr_pnc.survey.readers.base import RecordingReader, in_groups
from gr_pnc.survey.readers.table import CycleTable

_HOLDOVER_S = 0.1
"""For so long after the last header, lost downlinks are read at their predicted timing.

A longer time would measure longer fades, at a timing that is less sure.
"""


class EndNodeReader(RecordingReader):
    """A reader of an end node's recording.

    Attributes:
        decoded_bursts: A row for each downlink whose header was decoded. `_take_header` lists the
            columns.
        lost_bursts: A row for each downlink whose header was lost, with its `pilots` and its
            `noise_row`.
        uplink_carriers: The `start`, `cfo` and `phase` that the end node's planner, replayed, chose
            for each uplink, and whether it was a `probe` or `precoded`. It ends at the first loss
            of lock.
        timing_advances: The timing `advance` of each uplink after ranging, in samples.
    """

    def __init__(self, schedule: Schedule, end: End) -> None:
        """Build the end node's receiver, and start with empty tables."""
        super().__init__(schedule)
        self._receiver = EndReceiver(schedule, end)
        self.decoded_bursts = CycleTable()
        self.lost_bursts = CycleTable()
        self.uplink_carriers = CycleTable()
        self.timing_advances = CycleTable()
        self._last: TrackedDownlink | None = None
        self._locks = 0
        self._missed_headers = 0

    @property
    def has_link(self) -> bool:
        """Whether any downlink has been decoded so far."""
        return self._last is not None

    def _forget(self) -> None:
        """Drop the readings of the downlinks that are skipped."""
        super()._forget()
        self.decoded_bursts = CycleTable()
        self.lost_bursts = CycleTable()

    def _receive(self, time: int, samples: Samples) -> None:
        """Feed the receiver with samples that begin at `time`, and take each cycle's readings."""
        for reception in self._receiver.feed(time, samples):
            self.warnings[reception.warning] += 1
            self._take_downlink(reception)
            if reception.plan and self._locks == self._stretches == 1:
                self._take_plan(reception.plan)

    def _take_downlink(self, reception: DownlinkReception) -> None:
        """Take the readings of one cycle's downlink, whether or not its header was decoded."""
        downlink = self._receiver.last_downlink
        last = self._last
        if downlink and downlink is not last:
            if last is None or not _in_one_lock(last, downlink):
                self._locks += 1
            self._last = downlink
            self._missed_headers = 0
            self._take_header(downlink)
            if reception.plan and not reception.plan.waveform.is_probe:
                self._take_advance(downlink, reception.plan)
        elif last:
            self._missed_headers += 1
            self._take_lost_downlink(last, reception.time)

    def _take_plan(self, plan: UplinkPlan) -> None:
        """Add an uplink's planned time and carrier to `uplink_carriers`."""
        timing = plan.waveform.timing
        self.uplink_carriers.add(
            cycle=plan.grant.cycle,
            start=timing.start,
            cfo=timing.cfo,
            phase=timing.phase,
            probe=plan.waveform.is_probe,
            precoded=plan.grant.precoded,
        )

    def _take_advance(self, downlink: TrackedDownlink, plan: UplinkPlan) -> None:
        """Record by how many samples an uplink starts before its time on the downlink's clock."""
        schedule = self.schedule
        payload_symbols = schedule.mode(plan.grant.mode).payload_symbols
        symbols = -(schedule.uplink.leading_symbols + payload_symbols) * plan.grant.has_payload
        control_start = schedule.pipeline_depth * schedule.cycle + schedule.control_start
        nominal = downlink.timing.after(
            control_start + symbols * schedule.numerology.symbol_samples
        )
        self.timing_advances.add(
            cycle=plan.grant.cycle, advance=nominal.start - plan.waveform.timing.start
        )

    def _take_lost_downlink(self, last: TrackedDownlink, now: int) -> None:
        """Read the pilots of a downlink whose header was lost, at its predicted timing.

        To leave out the bursts that fades and interference destroyed would flatter the rig.
        """
        schedule = self.schedule
        timing = last.timing.after(self._missed_headers * schedule.cycle)
        symbols = schedule.downlink_symbols(last.header.plan)
        age = now - last.origin - timing.start - symbols * schedule.numerology.symbol_samples
        if self._missed_headers <= schedule.cycles_in(_HOLDOVER_S) and 0 <= age < schedule.cycle:
            cycle = (last.header.cycle + self._missed_headers) % CYCLE_NUMBERS
            grid = self._read_burst(cycle, last.origin, timing, symbols)
            pilots = self._pilot_gains(grid, self._training_grid(last.header, symbols))
            self.lost_bursts.add(cycle=cycle, pilots=pilots, noise_row=len(self.noise_by_burst) - 1)

    def _training_grid(self, header: RelayHeader, symbols: int) -> Samples:
        """Return a downlink's resource grid as it was sent, with zeros in place of the payload."""
        burst = self.schedule.downlink
        return burst.build(header.pack(), header.trailer, 0, NO_SAMPLES, symbols, 1.0)

    def _pilot_gains(self, grid: Samples, sent: Samples) -> Samples:
        """Return the least-squares channel at the pilots, of shape (groups of symbols, pilots).

        `grid` is the received resource grid and `sent` the one that was sent.
        """
        pilots = self.schedule.numerology.pilots
        return np.asarray(in_groups(grid[:, pilots] * sent[:, pilots].conj()).mean(axis=1))

    def _take_header(self, downlink: TrackedDownlink) -> None:
        """Estimate the channel from a downlink's training and header, for `decoded_bursts`.

        `response` is the mean least-squares estimate on each subcarrier, after each symbol's common
        phase is removed, and `residual` is the variance round it. `start`, `cfo` and `phase` are
        the tracker's timing, `cycles_since_lock` cycles into lock number `lock_number`. `noise_row`
        is the row in `noise_by_burst`. `feedback` is the relay's feedback: the gain, phase and
        delay of each end node.
        """
        origin, cycles_since_lock, timing, header = downlink
        symbols = self.schedule.downlink_symbols(header.plan)
        grid = self._read_burst(header.cycle, origin, timing, symbols)
        sent = self._training_grid(header, symbols)
        head = slice(1, self.schedule.downlink.head_symbols)
        estimates = (grid[head] * sent[head].conj()).astype(complex)
        common_phase = np.angle(estimates @ estimates.mean(axis=0).conj())
        estimates *= np.exp(-1j * common_phase)[:, None]
        response = estimates.mean(axis=0)
        self.decoded_bursts.add(
            cycle=header.cycle,
            header_hash=hash(header.pack()),
            lock_number=self._locks,
            cycles_since_lock=cycles_since_lock,
            seconds=self.seconds,
            start=timing.start,
            cfo=timing.cfo,
            phase=timing.phase,
            response=response.astype(np.complex64),
            residual=power(estimates - response) * len(estimates) / (len(estimates) - 1),
            pilots=self._pilot_gains(grid, sent),
            noise_row=len(self.noise_by_burst) - 1,
            capture_number=self._stretches,
            feedback=np.array([header.feedback.get(end, (np.nan,) * 3)[:3] for end in ENDS], float),
        )


def _in_one_lock(earlier: TrackedDownlink, later: TrackedDownlink) -> bool:
    """Return whether the receiver kept its lock from one downlink to a later one."""
    cycles = (later.header.cycle - earlier.header.cycle) % CYCLE_NUMBERS
    return earlier.cycles_since_lock + cycles == later.cycles_since_lock
