"""Compare the CPU time of several jobs.

The jobs are timed alternately, in several rounds, so that a busy period on the host slows them all.
"""

import statistics
import time
from collections.abc import Callable, Sequence

Job = Callable[[], object]
"""The work to be timed. Its result is ignored."""

_ROUNDS = 5
"""Rounds of measurements. With more rounds, the median resists more disturbances, but each
measurement is shorter and noisier."""


def _mean_cpu_seconds(make_job: Callable[[], Job], budget_s: float) -> float:
    """Return the mean CPU seconds of one call of a job, counted over all threads.

    Args:
        make_job: Returns the job to time. It is called before every call, and is not timed.
        budget_s: The job is called at least once, and until it has used so many CPU seconds.
    """
    calls = 0
    spent_s = 0.0
    while not calls or spent_s < budget_s:
        job = make_job()
        start = time.process_time()
        job()
        spent_s += time.process_time() - start
        calls += 1
    return spent_s / calls


def interleaved_cpu_seconds(makers: Sequence[Callable[[], Job]], seconds: float) -> list[float]:
    """Time several jobs alternately, and return the CPU seconds that one call of each needs.

    Args:
        makers: For each job, a function that returns it. That function is called before every call
            of the job, and is not timed.
        seconds: The approximate CPU time to spend on all jobs together. Each job is called at
            least five times, however long that takes.

    Returns:
        For each job, the median over five rounds of its mean CPU time, counted over all threads.
    """
    budget_s = seconds / _ROUNDS / len(makers)
    rounds = [[_mean_cpu_seconds(maker, budget_s) for maker in makers] for _ in range(_ROUNDS)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]
