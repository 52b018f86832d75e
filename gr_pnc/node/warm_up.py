"""Loading or compiling every kernel before a node goes on the air.

Numba compiles a kernel at its first call, which would make a burst late. So a node first runs all
its signal processing on synthetic data.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.config import Config
from gr_pnc.kernels.cache import at_first_miss
from gr_pnc.link.adaptation.block_loss import OuterLoop
from gr_pnc.link.adaptation.mode_search import time_division_utility
from gr_pnc.link.format.modes import ModeSpec
from gr_pnc.link.format.schedule import Schedule, schedule_for
from gr_pnc.node.benchmark import aligned_cycles, white_noise
from gr_pnc.node.chains import RelayChain
from gr_pnc.node.compile_lock import COMPILE_TIMEOUT_S, COMPILING, compile_lock
from gr_pnc.node.end_receiver import EndReceiver
from gr_pnc.node.observer import QuietObserver
from gr_pnc.node.relay_receiver import RelayReceiver
from gr_pnc.phy.estimation.calibration import Calibration, SentBurst
from gr_pnc.phy.estimation.feedback import Feedback
from gr_pnc.phy.estimation.tracking import DownlinkEstimate
from gr_pnc.phy.interleaver import interleave
from gr_pnc.phy.ofdm import Timing
from gr_pnc.roles import ENDS, End
from gr_pnc.schemes.burst_codec import BurstCodec, Forward, Uplink

_CYCLES = 8
"""The synthetic cycles: enough for an end node to lock and plan an uplink. More only take time."""

_NOISE_DEVIATION = 1e-3
"""The noise's standard deviation in one real dimension, low enough for every header to decode."""

_CHILD_PROGRAM = (
    "import sys; sys.path[:] = filter(None, sys.path); "
    "import pickle; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import _fill_cache; _fill_cache()"
)


def warm_up(schedule: Schedule, say: Callable[[str], None]) -> None:
    """Load or compile every Numba kernel that a node needs, by running it on synthetic data.

    Only one process on the host does this at a time. Kernels that are not in the disk cache are
    compiled in a child process, and `say` then shows the user a line of text.
    """
    with compile_lock(say), at_first_miss(lambda: compile_in_child(schedule.config, say)):
        warm_up_codecs(schedule)
        warm_up_phy(schedule)


def compile_in_child(config: Config, say: Callable[[str], None]) -> bool:
    """Compile the Numba kernels that a config needs into the disk cache, in a child process.

    In the node's own process, the compiler would keep about 200 MB of memory permanently. `say`
    shows the user a line of text first.

    Returns:
        Whether the child succeeded within 600 s. If not, the node compiles the rest itself, which
        also shows the error.
    """
    say(COMPILING)
    with suppress(OSError, subprocess.TimeoutExpired):
        child = subprocess.Popen(
            [sys.executable, "-c", _CHILD_PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        assert child.stdin
        try:
            child.stdin.write(pickle.dumps(sys.path) + pickle.dumps(config))
            child.stdin.flush()
            return child.wait(COMPILE_TIMEOUT_S) == 0
        finally:
            child.kill()
            child.communicate()
    return False


def _fill_cache() -> None:
    """Read a pickled config from stdin, and compile its Numba kernels into the disk cache.

    This runs in a child process, which ends at once if its parent closes stdin.
    """
    schedule = schedule_for(pickle.load(sys.stdin.buffer))
    threading.Thread(target=_end_with_parent, daemon=True).start()
    warm_up_codecs(schedule)
    warm_up_phy(schedule)


def _end_with_parent() -> None:
    """Wait until the parent process closes our stdin, and then kill this process at once."""
    os.read(0, 1)
    signal.raise_signal(signal.SIGKILL)


def warm_up_codecs(schedule: Schedule) -> None:
    """Load or compile the Numba kernels of the channel encoders and decoders.

    It runs the codec of each entry in `schedule.modes`: the combinations of relaying scheme and
    code rates that the config fixes in advance.
    """
    for mode in schedule.modes:
        _warm_up_codec(mode.codec, np.random.default_rng(0))


def _warm_up_codec(codec: BurstCodec, rng: np.random.Generator) -> None:
    """Load or compile one codec's Numba kernels, by running it on two code blocks of random data.

    It runs the end nodes' encoders, the relay's decoder and encoder, and the end nodes' decoders,
    and discards the results. The decoders get pure noise. Noise nearly always fails a code block's
    error detection, if it has any, so the fallback list decoder runs too. Only the types and shapes
    of the literal arguments matter.
    """
    blocks = 2
    own = {
        end: codec.modulate(end, rng.integers(0, 2, (blocks, codec.bits[end]), np.uint8))
        for end in ENDS
    }
    codec.correction(own["robot"])
    received = white_noise(rng, sum(codec.slots(blocks)), 1)
    groups: tuple[tuple[End, ...], ...] = (("robot",), ("controller",), ENDS)
    for senders in groups:
        # The gains are 90° apart, so that the relay rotates the robot's symbols. The noise
        # variance of 0.1, here and below, is arbitrary.
        gains = {end: np.full_like(received, 1j if end == "robot" else 1) for end in senders}
        forward = codec.relay(Uplink(received, dict(gains), 0.1), blocks, rotate=True)
    received = white_noise(rng, len(codec.broadcast(forward.bits)), 1)
    for end in ENDS:
        bits = codec.receive(end, received, np.ones_like(received), 0.1, blocks)
        codec.peer_bits(end, Forward(bits, np.ones(blocks, bool), 1), own[end])


def warm_up_phy(schedule: Schedule) -> None:
    """Load or compile the physical layer's Numba kernels, by running them on synthetic data.

    It runs both receivers, the transmitter, the reciprocity calibration, the interleaver and, on an
    adaptive link, the rate control. The results are discarded.
    """
    rng = np.random.default_rng(0)
    receiver = EndReceiver(schedule, "robot")
    for start, samples in _synthetic_downlinks(schedule, rng):
        deque(receiver.feed(start, samples), maxlen=0)  # This runs the generator to its end.
    # Noise alone makes the relay search for the end nodes.
    list(RelayReceiver(schedule).feed(0, white_noise(rng, 2 * schedule.cycle, _NOISE_DEVIATION)))

    # Only the types of the following arguments matter. `flat` is 1 on every used subcarrier.
    flat = schedule.numerology.flat
    sent = SentBurst(0.0, Timing(0.0), flat)
    downlink = DownlinkEstimate(0.0, 0.0, 0.0, flat.astype(complex))
    Calibration(len(flat), 1, schedule.cycle).update(sent, downlink, 0.0, Feedback(1, 0, 0, 0j), 0)
    interleave(flat, np.array([[0, len(flat), 1, 1]]), 0)
    if schedule.config.link.adaptive:
        _warm_up_rate_control(schedule)


def _synthetic_downlinks(
    schedule: Schedule, rng: np.random.Generator
) -> Iterator[tuple[int, Samples]]:
    """Yield the downlinks with which a relay forwards 8 synthetic uplinks, with a little noise.

    Each item is the time of its first sample (in samples), and the samples, complex64, for the
    length of one cycle (one downlink and one uplink). The burst begins `schedule.guard_samples`
    samples into them. The items come one at a time to save memory.
    """
    relay = RelayChain(schedule, QuietObserver())
    for cycle, uplink in enumerate(aligned_cycles(schedule, _CYCLES)):
        for transmission in relay.feed(cycle * schedule.cycle, uplink):
            if burst := transmission.burst:
                samples = white_noise(rng, schedule.cycle, _NOISE_DEVIATION)
                samples[schedule.guard_samples :][: len(burst.samples)] += burst.samples
                yield burst.start, samples


def _warm_up_rate_control(schedule: Schedule) -> None:
    """Load or compile the rate control's Numba kernels, by calling each on dummy values.

    They are those of the outer-loop link adaptation (which learns from frame losses), and of the
    search for the best relaying scheme and code rates. Only the types and dimensions of the literal
    arguments matter, and the results are discarded.
    """
    OuterLoop().learn(np.zeros((1, 1)), 0.0)
    schedule.space.build(ModeSpec(schedule.space.schemes[-1]))
    rows = np.zeros(4, np.int64)
    bits = schedule.space.single_user_bits
    time_division_utility(rows, 1.0, False, np.zeros((4, len(bits))), bits, 1, np.ones(5), True)
