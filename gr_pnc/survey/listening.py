"""From a recording to a few readings a cycle, taken at the timing of the node's own receiver."""

import math
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.errors import BadInput
from gr_pnc.link.format.headers import Arrival, EndHeader
from gr_pnc.link.format.schedule import CYCLE_NUMBERS, Schedule
from gr_pnc.node.end_receiver import EndReceiver, Followed
from gr_pnc.node.packet import NO_SAMPLES, Packet
from gr_pnc.node.receiver import Receiver
from gr_pnc.node.relay_receiver import RelayReceiver
from gr_pnc.observe.recording import Recording
from gr_pnc.phy import ofdm
from gr_pnc.phy.buffer import SampleBuffer
from gr_pnc.phy.estimation.channel import TINY, power
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import ENDS, End

BLOCK = 6
"""OFDM symbols that make one reading of the pilots, and of the noise."""
MOST_CYCLES = CYCLE_NUMBERS // 4
"""So that a cycle's number names it in all three recordings."""
_COAST_S = 0.1


class Table:
    """Rows of readings, each for one cycle. Ragged columns are padded with NaN."""

    def __init__(self) -> None:
        self._lists = defaultdict[str, list[Any]](list)
        self._arrays: dict[str, Array] = {}

    def add(self, **readings: Any) -> None:
        for name, value in readings.items():
            self._lists[name].append(value)
        self._arrays.clear()

    def __len__(self) -> int:
        return len(self._lists["cycle"])

    def __getitem__(self, name: str) -> Array:
        if name not in self._arrays:
            values = self._lists[name]
            if values and isinstance(values[0], np.ndarray):
                shape = len(values), max(map(len, values)), *values[0].shape[1:]
                self._arrays[name] = padded = np.full(shape, np.nan, values[0].dtype)
                for row, value in zip(padded, values, strict=True):
                    row[: len(value)] = value
            else:
                self._arrays[name] = np.array(values)
        return self._arrays[name]

    def rows_of(self, cycles: Array) -> Array:
        """The row of each of these cycles, or −1."""
        rows = np.full(CYCLE_NUMBERS, -1)
        rows[self["cycle"].astype(int)] = np.arange(len(self))
        return np.asarray(rows[cycles.astype(int) % CYCLE_NUMBERS])


class Listener(ABC):
    """What any node's recording shows of the noise. Powers are for a sample, against full scale.

    `bursts` has, for each burst that was due, `null` and `null_mean`: the median and the mean
    power of the empty subcarriers in each block; `quiet`: the power in the band during the guard
    after it; and `dc`: each OFDM symbol's DC bin.
    """

    def __init__(self, schedule: Schedule, receiver: Receiver) -> None:
        self.schedule, self._receiver = schedule, receiver
        self.bursts = Table()
        self.troubles = Counter[str | None]()
        self.seconds = 0.0
        self._stretches = 0
        self._reach = 3 * schedule.cycle
        self._buffer = SampleBuffer(self._reach)

    def listen(
        self, recording: Recording, skip: float, seconds: float, advance: Callable[[int], None]
    ) -> None:
        """Read `seconds`, from `skip` after the first burst that decodes.

        `advance` is told of those samples.
        """
        cycle, guard, rate = self.schedule.cycle, self.schedule.guard, self.schedule.sample_rate
        ahead, left = NO_SAMPLES, samples_in(self.schedule, seconds)
        skipping = skip * rate
        for time, samples in _pieces(recording, cycle):
            if time != self._buffer.end or not self.seconds:
                self._stretches, ahead = self._stretches + 1, NO_SAMPLES
                self._buffer.restart(time)
            self._buffer.push(time, samples)
            # The receiver lags by a guard, so that the guard after a burst is here when it wakes.
            start, waiting = time - len(ahead), np.concatenate((ahead, samples))
            ahead = waiting[-guard:]
            if len(waiting) > guard:
                for report in map(Packet, self._receiver.feed(start, waiting[:-guard])):
                    self.troubles[report.get("trouble")] += 1
                    self._take(report)
            self._buffer.keep(self._buffer.end - self._reach)
            self.seconds += len(samples) / rate
            if self.has_link and skipping > 0:
                if (skipping := skipping - len(samples)) <= 0:
                    self._forget()
            elif self.has_link:
                advance(len(samples))
                if (left := left - len(samples)) <= 0:
                    break
        if self.has_link and skipping > 0:
            raise BadInput(
                f"{recording.path} has under {skip:g} s of the link, which are skipped; "
                "record for longer, or lower --skip"
            )

    def _forget(self) -> None:
        self.bursts = Table()

    @property
    @abstractmethod
    def has_link(self) -> bool: ...

    @abstractmethod
    def _take(self, report: Packet) -> None: ...

    def _read_burst(self, cycle: int, origin: int, timing: Timing, symbols: int) -> Samples:
        """Add a row to `bursts`, and return the burst's grid."""
        shape, guard = self.schedule.numerology, self.schedule.guard
        size, edge, first = shape.fft_size, shape.used // 2, math.floor(timing.start)
        timing = timing._replace(start=timing.start - first)
        starts = np.rint(
            timing.start + np.arange(symbols + 1) * shape.symbol_samples * (1 + timing.sfo)
        )
        stop = int(starts[-1])
        samples = self._buffer.window(origin + first, origin + first + stop + guard)[0]
        at = starts[:-1, None].astype(int) + np.arange(size) + (shape.prefix - shape.early)
        bins = np.fft.fft(samples[at] * np.exp(-1j * timing.cfo * at)) / size
        null = size * np.mean(np.abs(bins[:, edge + 1 : size - edge]) ** 2, axis=1)
        # A median keeps the edges of an interferer's burst from reading as a weaker one.
        usual = np.median(_blocks(null), axis=1) / (1 - 1 / (3 * (size - shape.used - 1)))
        # Echoes and the transmitter's tail come before this window, and the next pad after it.
        quiet = np.fft.fft(samples[stop + guard // 4 : stop + 3 * guard // 4], norm="ortho")
        frequencies = np.abs(np.fft.fftfreq(len(quiet), 1.0))
        band = (frequencies > 1.5 / len(quiet)) & (frequencies <= edge / size)
        self.bursts.add(
            cycle=cycle,
            null=usual + TINY,
            null_mean=_blocks(null).mean(axis=1) + TINY,
            quiet=power(quiet[band]) + TINY,
            dc=bins[:, 0].astype(np.complex64),
        )
        return ofdm.demodulate(shape, samples, timing, symbols)


class EndListener(Listener):
    """`heads` has a row for each downlink whose header decoded, and `faded` for each that did not.

    `sent` has the carrier that the end's own planner, replayed, chose for each uplink, and
    `early` its timing advance, once ranged.
    """

    def __init__(self, schedule: Schedule, end: End) -> None:
        self._end_receiver = EndReceiver(schedule, end)
        super().__init__(schedule, self._end_receiver)
        self.heads, self.faded, self.sent, self.early = Table(), Table(), Table(), Table()
        self._last: Followed | None = None
        self._locks = self._missed = 0

    @property
    def has_link(self) -> bool:
        return self._last is not None

    def _forget(self) -> None:
        super()._forget()
        self.heads, self.faded = Table(), Table()

    def _take(self, report: Packet) -> None:
        followed, last = self._end_receiver.followed, self._last
        if followed and followed is not last:
            passed = last and (followed.header.cycle - last.header.cycle) % CYCLE_NUMBERS
            self._locks += not (last and last.cycles + (passed or 0) == followed.cycles)
            self._last, self._missed = followed, 0
            self._take_head(followed)
            if report.get("answer_cycle") is not None and not report["probe"]:
                self._take_advance(followed, report)
        elif last:
            self._missed += 1
            self._coast(last, report["time"])
        if report.get("answer_cycle") is not None and self._locks == self._stretches == 1:
            start, _, cfo, phase = report["timing"]
            self.sent.add(
                cycle=report["answer_cycle"], start=start, cfo=cfo, phase=phase,
                probe=report["probe"], precoded=report["precoded"],
            )  # fmt: skip

    def _take_advance(self, followed: Followed, report: Packet) -> None:
        schedule = self.schedule
        payload = schedule.mode(report["answer_mode"]).payload_symbols
        symbols = -(schedule.uplink.lead_symbols + payload) * report["loaded"]
        due = schedule.depth * schedule.cycle + schedule.control_start
        plain = followed.timing.after(due + symbols * schedule.numerology.symbol_samples)
        self.early.add(cycle=report["answer_cycle"], advance=plain.start - report["timing"][0])

    def _coast(self, last: Followed, now: int) -> None:
        """Leaving out the bursts that fades and interference took would flatter the rig."""
        schedule, shape = self.schedule, self.schedule.numerology
        timing = last.timing.after(self._missed * schedule.cycle)
        symbols = schedule.downlink_symbols(last.header.plan)
        late = now - last.origin - timing.start - symbols * shape.symbol_samples
        if self._missed <= schedule.cycles_in(_COAST_S) and 0 <= late < schedule.cycle:
            cycle = (last.header.cycle + self._missed) % CYCLE_NUMBERS
            pilots = self._pilots(self._read_burst(cycle, last.origin, timing, symbols), last)[0]
            self.faded.add(cycle=cycle, pilots=pilots, burst=len(self.bursts) - 1)

    def _pilots(self, grid: Samples, followed: Followed) -> tuple[Samples, Samples]:
        """The channel (blocks, pilots), and the burst's known cells."""
        header, burst, at = followed.header, self.schedule.downlink, self.schedule.numerology.pilots
        known = burst.build(header.pack(), header.trailer, 0, NO_SAMPLES, len(grid), 1.0)
        return _blocks(grid[:, at] * known[:, at].conj()).mean(axis=1), known

    def _take_head(self, followed: Followed) -> None:
        origin, cycles, timing, header = followed
        schedule, head = self.schedule, slice(1, self.schedule.downlink.head_symbols)
        grid = self._read_burst(
            header.cycle, origin, timing, schedule.downlink_symbols(header.plan)
        )
        pilots, known = self._pilots(grid, followed)
        each = (grid[head] * known[head].conj()).astype(complex)
        common = np.angle(each @ each.mean(axis=0).conj())
        each *= np.exp(-1j * common)[:, None]
        response = each.mean(axis=0)
        self.heads.add(
            cycle=header.cycle, header=hash(header.pack()), lock=self._locks, count=cycles,
            seconds=self.seconds, start=timing.start, cfo=timing.cfo, phase=timing.phase,
            response=response.astype(np.complex64),
            residual=power(each - response) * len(each) / (len(each) - 1),
            pilots=pilots, burst=len(self.bursts) - 1, stretch=self._stretches,
            fed=np.array([header.feedback.get(end, (np.nan,) * 3)[:3] for end in ENDS], float),
        )  # fmt: skip


class RelayListener(Listener):
    """`arrivals` has a row for each burst of an end's that the relay read, and `probes` for each
    ranging probe, skipped or not."""

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule, RelayReceiver(schedule))
        self.arrivals = {end: Table() for end in ENDS}
        self.probes = {end: Table() for end in ENDS}
        self._heard = False

    @property
    def has_link(self) -> bool:
        return self._heard

    def _forget(self) -> None:
        super()._forget()
        self.arrivals = {end: Table() for end in ENDS}

    def _take(self, report: Packet) -> None:
        if (cycle := report.get("cycle")) is None:
            return
        schedule, probes = self.schedule, False
        for end in ENDS:
            if (numbers := report.get(f"{end}_arrival")) is not None:
                header, (gain, phase, delay, _), _ = Arrival.from_numbers(list(numbers))
                self._heard = True
                if header == EndHeader(headroom=header.headroom):
                    probes = True
                    self.probes[end].add(cycle=cycle % CYCLE_NUMBERS, delay=delay)
                self.arrivals[end].add(
                    cycle=cycle % CYCLE_NUMBERS, gain=gain, phase=phase, delay=delay,
                    backoff_db=header.backoff_db, precoded=header.precoded,
                )  # fmt: skip
        symbols, length = schedule.uplink.control_symbols, schedule.numerology.symbol_samples
        stop = cycle * schedule.cycle + schedule.control_start + symbols * length
        if report.get("mode") is not None:
            symbols += schedule.uplink.lead_symbols + schedule.mode(report["mode"]).payload_symbols
        # A probe is off the relay's grid, and so spills onto the empty subcarriers.
        if self.has_link and not probes:
            self._read_burst(cycle % CYCLE_NUMBERS, stop - symbols * length, Timing(0), symbols)


def samples_in(schedule: Schedule, seconds: float) -> int:
    """The most samples of a recording that are read."""
    return math.ceil(min(seconds * schedule.sample_rate, MOST_CYCLES * schedule.cycle))


def _pieces(recording: Recording, size: int) -> Iterator[tuple[int, Samples]]:
    for time, samples in recording.pieces():
        for start in range(0, len(samples), size):
            yield time + start, samples[start : start + size]


def _blocks(symbols: Array) -> Array:
    """Rows in groups of BLOCK, from the second on: a downlink's first has no pilots."""
    count = (len(symbols) - 1) // BLOCK
    return symbols[1 : 1 + count * BLOCK].reshape(count, BLOCK, *symbols.shape[1:])
