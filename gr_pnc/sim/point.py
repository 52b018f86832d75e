"""One point of an error-rate curve, divided into batches that any process can run in any order."""

import math
from dataclasses import dataclass

import numpy as np

from gr_pnc.sim.exchange import Experiment, exchange
from gr_pnc.sim.tally import Tally

_BATCH_SYMBOLS = 128_000
"""The symbols of one uplink slot in a batch. Larger batches have less overhead, but need more
memory and overshoot a stop on errors further. The random numbers depend on this value."""
_NOISE_KEYS_PER_DECADE = 1e6
"""The resolution at which the noise variance enters the seed. It is coarse enough that rounding
error does not usually change the random numbers."""
_MAX_GROWTH = 3
"""With a stop on errors, one round runs at most this many times the batches that are done. A larger
value needs fewer rounds, but wastes more batches when the estimated error rate is too low."""


@dataclass(frozen=True)
class Point:
    """One experiment at one noise level, with the rule for when to stop simulating it."""

    experiment: Experiment
    """The scheme, the coding and the offsets."""
    noise_var: float
    """The noise variance in each real dimension, at lattice spacing 1."""
    frames: int
    """The maximum number of exchanges to simulate."""
    errors: int | None = None
    """If given, stop after the batch in which the failed exchanges and the failed uplink blocks
    have both reached this number."""
    seed: int = 1
    """The seed of the messages and the noise."""

    @property
    def batch_frames(self) -> int:
        """The number of exchanges in a full batch."""
        return _BATCH_SYMBOLS // self.experiment.coding.block_length

    @property
    def batches(self) -> int:
        """The number of batches that hold all `frames` exchanges. The last one may be short."""
        return -(-self.frames // self.batch_frames)

    def run_batch(self, batch: int) -> Tally:
        """Simulate the batch with this number, counted from 0, and return its counts.

        The random numbers depend only on the seed, the noise variance and the batch number.
        """
        noise_key = round(_NOISE_KEYS_PER_DECADE * math.log10(self.noise_var)) % 2**32
        seeds = np.random.SeedSequence(self.seed, spawn_key=(noise_key, batch))
        frames = min(self.batch_frames, self.frames - batch * self.batch_frames)
        return exchange(self.experiment).run(self.noise_var, frames, np.random.default_rng(seeds))

    def progress(self, tally: Tally) -> float:
        """Return how close these counts are to the stopping rule, from 0 to 1 (finished)."""
        by_errors = min(tally.errors, tally.uplink_errors) / self.errors if self.errors else 0
        return min(1.0, max(tally.frames / self.frames, by_errors))

    def next_batches(self, tally: Tally, most: int) -> range:
        """Return the numbers of the batches to simulate next; none if the point is finished.

        With a stop on errors, the error rate so far predicts how many batches are still needed.

        Args:
            tally: The counts of the batches that are done.
            most: The maximum number of batches to return.
        """
        if self.progress(tally) == 1:
            return range(0)
        done = tally.frames // self.batch_frames
        count = most
        if self.errors:
            errors_so_far = min(tally.errors, tally.uplink_errors)
            needed = done * (self.errors - errors_so_far) // (errors_so_far + 1)
            count = min(most, max(1, min(_MAX_GROWTH * done, needed)))
        return range(done, min(done + count, self.batches))
