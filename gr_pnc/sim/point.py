"""One point of a curve, cut into batches that any process can run in any order."""

import math
from dataclasses import dataclass

import numpy as np

from gr_pnc.sim.exchange import Experiment, exchange
from gr_pnc.sim.tally import Tally

_BATCH_SYMBOLS = 128_000


@dataclass(frozen=True)
class Point:
    """One experiment at one noise level."""

    experiment: Experiment
    noise_var: float
    """In each real dimension, at lattice spacing 1."""
    frames: int
    """The most exchanges to try."""
    errors: int | None = None
    """Stop after the batch that brings both the exchanges' and the uplink's errors to this."""
    seed: int = 1

    @property
    def batch_frames(self) -> int:
        return _BATCH_SYMBOLS // self.experiment.coding.block_length

    @property
    def batches(self) -> int:
        return -(-self.frames // self.batch_frames)

    def run_batch(self, batch: int) -> Tally:
        """The random numbers depend on the seed, the noise and the batch, and on nothing else."""
        noise_key = round(1e6 * math.log10(self.noise_var)) % 2**32
        seeds = np.random.SeedSequence(self.seed, spawn_key=(noise_key, batch))
        frames = min(self.batch_frames, self.frames - batch * self.batch_frames)
        return exchange(self.experiment).run(self.noise_var, frames, np.random.default_rng(seeds))

    def progress(self, tally: Tally) -> float:
        """From 0 to 1, which means finished."""
        by_errors = min(tally.errors, tally.uplink_errors) / self.errors if self.errors else 0
        return min(1.0, max(tally.frames / self.frames, by_errors))

    def next_batches(self, tally: Tally, most: int) -> range:
        """The batches to run next: with a stop on errors, about as many as are still needed."""
        if self.progress(tally) == 1:
            return range(0)
        done = tally.frames // self.batch_frames
        if self.errors:
            seen = min(tally.errors, tally.uplink_errors)
            most = min(most, max(1, min(3 * done, done * (self.errors - seen) // (seen + 1))))
        return range(done, min(done + most, self.batches))
