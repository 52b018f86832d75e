"""Measures how fast the simulator runs."""

import time

from gr_pnc.lattice import Coding
from gr_pnc.sim.exchange import Experiment, exchange
from gr_pnc.sim.point import Point


def exchanges_per_second(
    experiment: Experiment | None = None, snr_db: float = 8.0, frames: int = 20_000
) -> float:
    """Measure how many exchanges one worker of `pnc simulate` runs per second of CPU time.

    One batch runs before the measurement, so that compilation is not counted.

    Args:
        experiment: What to simulate. The default is ALEM with 537 bits and the modulo demapper.
        snr_db: The SNR by the paper's definition, in dB.
        frames: The number of exchanges to time.
    """
    experiment = experiment or Experiment(coding=Coding(demapper="modulo"))
    point = Point(experiment, exchange(experiment).noise_var(snr_db), frames)
    point.run_batch(0)
    start = time.process_time()
    for batch in range(point.batches):
        point.run_batch(batch)
    return frames / (time.process_time() - start)
