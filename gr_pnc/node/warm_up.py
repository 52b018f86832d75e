"""Compiles or loads every hot loop before a node goes on the air, by rehearsing on made-up data."""

import fcntl
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
from numba.core import event

from gr_pnc.arrays import Samples
from gr_pnc.files import cache_dir
from gr_pnc.link.headers import EndHeader, RelayHeader
from gr_pnc.link.schedule import Schedule
from gr_pnc.node import bursts
from gr_pnc.node.end_receiver import EndReceiver
from gr_pnc.node.relay_receiver import RelayReceiver
from gr_pnc.phy.ofdm import ROW, USED, Timing
from gr_pnc.roles import ENDS, End
from gr_pnc.schemes.base import Exchange, Forward, Uplink

_LONGEST_WAIT_S = 600
_CYCLES = 4


def warm_up(schedule: Schedule, say: Callable[[str], None]) -> None:
    with one_at_a_time(say):
        warm_up_codecs(schedule)
        warm_up_phy(schedule)


def warm_up_codecs(schedule: Schedule) -> None:
    for mode in schedule.modes:
        _warm_up_codec(mode.exchange, np.random.default_rng(0))


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    def __init__(self, say: Callable[[str], None]) -> None:
        self._say, self._said = say, False

    def on_start(self, _: object) -> None:
        if not self._said:
            self._said = True
            self._say("compiling the hot loops; this happens once, and takes about a minute")

    def on_end(self, _: object) -> None:
        """Numba wants both ends of the event handled."""


@contextmanager
def one_at_a_time(say: Callable[[str], None]) -> Iterator[None]:
    """Nodes that start together take turns, so that one compiles and the others load its work."""
    with open(cache_dir() / "compile.lock", "w") as lock:
        deadline = time.monotonic() + _LONGEST_WAIT_S
        while time.monotonic() < deadline:
            with suppress(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(0.02)
        with event.install_listener("numba:compile", _FirstCompilation(say)):
            yield


def noise(rng: np.random.Generator, count: int, size: float) -> Samples:
    return (rng.standard_normal(2 * count, np.float32) * np.float32(size)).view(np.complex64)


def _warm_up_codec(exchange: Exchange, rng: np.random.Generator) -> None:
    """Pure noise fails every check, so the list decoder runs too."""
    blocks, kept = 2, np.ones(2, bool)
    own = {
        end: exchange.modulate(end, rng.integers(0, 2, (blocks, exchange.bits[end]), np.uint8))
        for end in ENDS
    }
    exchange.correction(own["robot"])
    cells = noise(rng, sum(exchange.slots(blocks)), 1)
    groups: tuple[tuple[End, ...], ...] = (("robot",), ("controller",), ENDS)
    for senders in groups:
        heard = Uplink(cells, dict.fromkeys(senders, np.ones_like(cells)), 0.1)
        forward = exchange.relay(heard, blocks, rotate=True)
    cells = noise(rng, len(exchange.broadcast(forward.bits)), 1)
    for end in ENDS:
        bits = exchange.hear(end, cells, np.ones_like(cells), 0.1, blocks)
        exchange.peer_bits(end, Forward(bits, kept, 1), own[end])


def warm_up_phy(schedule: Schedule) -> None:
    rng = np.random.default_rng(0)
    index, empty = schedule.first_mode, np.zeros(0, np.complex64)
    downlinks, uplinks = (noise(rng, (_CYCLES + 1) * schedule.cycle, 1e-3) for _ in range(2))
    for cycle in range(_CYCLES):
        start = cycle * schedule.cycle
        header = RelayHeader(schedule.digest, cycle, index, True, 0, 0, 0, 0, {}).pack()
        _, burst = bursts.relay_burst(schedule, header, empty, Timing(start))
        downlinks[start + ROW :][: len(burst)] += burst
        start += schedule.control_start - schedule.modes[index].payload_rows * ROW
        header = EndHeader(index, True, 1, 20, False, None).pack()
        weights = np.ones(USED, np.complex64)
        _, burst = bursts.end_burst(schedule, "robot", cycle, header, empty, Timing(start), weights)
        uplinks[start:][: len(burst)] += burst
    list(EndReceiver(schedule, "robot").feed(0, downlinks))
    list(RelayReceiver(schedule).feed(0, uplinks))
