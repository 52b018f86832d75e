"""Compiles or loads every hot loop before a node goes on the air, by running it on made-up data."""

import fcntl
import os
import pickle
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
from numba.core import event

from gr_pnc.arrays import Samples
from gr_pnc.config import Config
from gr_pnc.host.files import cache_dir
from gr_pnc.kernels.cache import at_first_miss
from gr_pnc.link.adaptation.block_loss import OuterLoop
from gr_pnc.link.adaptation.mode_search import worth_in_turn
from gr_pnc.link.format.modes import ModeSpec
from gr_pnc.link.format.schedule import Schedule, schedule_for
from gr_pnc.node.benchmark import aligned_cycles, noise
from gr_pnc.node.chains import RelayChain
from gr_pnc.node.end_receiver import EndReceiver
from gr_pnc.node.observer import QuietObserver
from gr_pnc.node.relay_receiver import RelayReceiver
from gr_pnc.phy.estimation.calibration import Calibration, Feedback, Sent
from gr_pnc.phy.estimation.tracking import Sighting
from gr_pnc.phy.interleaver import interleave
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import ENDS, End
from gr_pnc.schemes.burst_codec import BurstCodec, Forward, Uplink

_LONGEST_WAIT_S = 600
_CYCLES = 8
_COMPILING = "compiling the hot loops; this happens once, and takes about a minute"
_CHILD = (
    "import sys; sys.path[:] = filter(None, sys.path); "
    "import pickle; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import _fill_cache; _fill_cache()"
)


def warm_up(schedule: Schedule, say: Callable[[str], None]) -> None:
    with one_at_a_time(say), at_first_miss(lambda: compile_apart(schedule.config, say)):
        warm_up_codecs(schedule)
        warm_up_phy(schedule)


def compile_apart(config: Config, say: Callable[[str], None]) -> bool:
    """In a process of its own, since the compiler would keep 200 MB of ours for good.

    False if that fails. What it left undone is then compiled here, which also shows the error.
    """
    say(_COMPILING)
    with suppress(OSError, subprocess.TimeoutExpired):
        child = subprocess.Popen(
            [sys.executable, "-c", _CHILD],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        assert child.stdin
        try:
            child.stdin.write(pickle.dumps(sys.path) + pickle.dumps(config))
            child.stdin.flush()
            return child.wait(_LONGEST_WAIT_S) == 0
        finally:
            child.kill()
            child.communicate()
    return False


def _fill_cache() -> None:
    """The child of `compile_apart`."""

    def end_with_parent() -> None:
        os.read(0, 1)
        os._exit(1)

    config = pickle.load(sys.stdin.buffer)
    threading.Thread(target=end_with_parent, daemon=True).start()
    warm_up_codecs(schedule := schedule_for(config))
    warm_up_phy(schedule)


def warm_up_codecs(schedule: Schedule) -> None:
    for mode in schedule.modes:
        _warm_up_codec(mode.codec, np.random.default_rng(0))


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    def __init__(self, say: Callable[[str], None]) -> None:
        self._say, self._said = say, False

    def on_start(self, _: object) -> None:
        if not self._said:
            self._said = True
            self._say(_COMPILING)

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


def another_compiles(waiting_since: float) -> bool:
    """Whether a peer on this host may be late for a good reason. That excuse runs out too."""
    if time.monotonic() - waiting_since < _LONGEST_WAIT_S:
        with suppress(OSError), open(cache_dir() / "compile.lock") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
    return False


def _warm_up_codec(codec: BurstCodec, rng: np.random.Generator) -> None:
    """Pure noise fails every check, so the list decoder runs too."""
    blocks, kept = 2, np.ones(2, bool)
    own = {
        end: codec.modulate(end, rng.integers(0, 2, (blocks, codec.bits[end]), np.uint8))
        for end in ENDS
    }
    codec.correction(own["robot"])
    cells = noise(rng, sum(codec.slots(blocks)), 1)
    groups: tuple[tuple[End, ...], ...] = (("robot",), ("controller",), ENDS)
    for senders in groups:
        # A quarter turn apart, so that the relay turns the robot's block.
        gains = {end: np.full_like(cells, 1j if end == "robot" else 1) for end in senders}
        heard = Uplink(cells, dict(gains), 0.1)
        forward = codec.relay(heard, blocks, rotate=True)
    cells = noise(rng, len(codec.broadcast(forward.bits)), 1)
    for end in ENDS:
        bits = codec.receive(end, cells, np.ones_like(cells), 0.1, blocks)
        codec.peer_bits(end, Forward(bits, kept, 1), own[end])


def _downlinks(schedule: Schedule, rng: np.random.Generator) -> Iterator[tuple[int, Samples]]:
    """A cycle at a time: at 20 MS/s, all at once would be a node's peak of memory."""
    relay = RelayChain(schedule, QuietObserver())
    for cycle, uplink in enumerate(aligned_cycles(schedule, _CYCLES)):
        for burst in relay.feed(cycle * schedule.cycle, uplink):
            if burst.size:
                samples = noise(rng, schedule.cycle, 1e-3)
                samples[schedule.guard :][: burst.size] += burst.samples
                yield burst["start"], samples


def warm_up_phy(schedule: Schedule) -> None:
    rng, receiver = np.random.default_rng(0), EndReceiver(schedule, "robot")
    for start, samples in _downlinks(schedule, rng):
        deque(receiver.feed(start, samples), maxlen=0)
    list(RelayReceiver(schedule).feed(0, noise(rng, 2 * schedule.cycle, 1e-3)))  # it searches
    flat, timing = schedule.numerology.flat, Timing(0.0)
    sent, seen = Sent(0.0, timing, flat), Sighting(0.0, 0.0, 0.0, flat.astype(complex))
    Calibration(len(flat), 1, schedule.cycle).update(sent, seen, 0.0, Feedback(1, 0, 0, 0j), 0)
    interleave(flat, np.array([[0, len(flat), 1, 1]]), 0)
    if schedule.config.link.adaptive:
        OuterLoop().learn(np.zeros((1, 1)), 0.0)
        schedule.space.build(ModeSpec(schedule.space.schemes[-1]))
        rows, bits = np.zeros(4, np.int64), schedule.space.single_user_bits
        worth_in_turn(rows, 1.0, False, np.zeros((4, len(bits))), bits, 1, np.ones(5), True)
