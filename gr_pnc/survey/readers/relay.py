"""The readings from the relay's recording: how each end node's bursts arrived."""

from gr_pnc.arrays import Samples
from gr_pnc.link.format.headers import Arrival, EndHeader
from gr_pnc.link.format.schedule import CYCLE_NUMBERS, Schedule
from gr_pnc.node.records.symbols import UplinkSymbols
from gr_pnc.node.relay_receiver import RelayReceiver
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import ENDS, End
from gr_pnc.survey.readers.base import RecordingReader
from gr_pnc.survey.readers.table import CycleTable


class RelayReader(RecordingReader):
    """A reader of the relay's recording.

    Attributes:
        arrivals: For each end node, a row for each of its bursts that the relay read. It has the
            amplitude `gain`, the `phase` in radians and the `delay` in samples, and from the
            header `backoff_db` and `precoded`.
        probes: For each end node, the `delay` of each ranging probe, also in the skipped time.
    """

    def __init__(self, schedule: Schedule) -> None:
        """Build the relay's receiver, and start with empty tables."""
        super().__init__(schedule)
        self._receiver = RelayReceiver(schedule)
        self.arrivals = {end: CycleTable() for end in ENDS}
        self.probes = {end: CycleTable() for end in ENDS}
        self._has_link = False

    @property
    def has_link(self) -> bool:
        """Whether any end node has been received so far."""
        return self._has_link

    def _forget(self) -> None:
        """Drop the readings of the uplinks that are skipped, except the ranging probes."""
        super()._forget()
        self.arrivals = {end: CycleTable() for end in ENDS}

    def _receive(self, time: int, samples: Samples) -> None:
        """Feed the receiver with samples that begin at `time`, and take each cycle's readings."""
        for reception in self._receiver.feed(time, samples):
            measurement = reception.measurement
            self.warnings[measurement.warning if measurement else None] += 1
            if measurement is None:
                continue
            for end, arrival in measurement.arrivals.items():
                self._take_arrival(end, measurement.cycle % CYCLE_NUMBERS, arrival)
            # A probe is not aligned with the FFT window, so it leaks onto the empty subcarriers.
            if self.has_link and not any(map(_is_probe, measurement.arrivals.values())):
                self._take_noise(measurement.cycle, reception.payload)

    def _take_arrival(self, end: End, cycle: int, arrival: Arrival) -> None:
        """Add one burst of an end node to `arrivals`, and to `probes` if it is a ranging probe."""
        header, feedback, _ = arrival
        self._has_link = True
        if _is_probe(arrival):
            self.probes[end].add(cycle=cycle, delay=feedback.delay)
        self.arrivals[end].add(
            cycle=cycle,
            gain=feedback.gain,
            phase=feedback.phase,
            delay=feedback.delay,
            backoff_db=header.backoff_db,
            precoded=header.precoded,
        )

    def _take_noise(self, cycle: int, payload: UplinkSymbols | None) -> None:
        """Measure the noise in and after the uplink of a cycle, counted from time zero."""
        schedule = self.schedule
        symbol_samples = schedule.numerology.symbol_samples
        symbols = schedule.uplink.control_symbols
        stop = cycle * schedule.cycle + schedule.control_start + symbols * symbol_samples
        if payload:
            symbols += schedule.uplink.leading_symbols + schedule.mode(payload.mode).payload_symbols
        self._read_burst(cycle % CYCLE_NUMBERS, stop - symbols * symbol_samples, Timing(0), symbols)


def _is_probe(arrival: Arrival) -> bool:
    """Return whether an arrival is a ranging probe, whose header holds only a power headroom."""
    return arrival.header == EndHeader(headroom=arrival.header.headroom)
