"""CPU time of jobs that take turns, so that a busy spell on the host slows them all."""

import statistics
import time
from collections.abc import Callable, Sequence

Job = Callable[[], object]

_ROUNDS = 5


def _cpu_seconds(prepare: Callable[[], Job], budget: float) -> float:
    """For one call: the mean of as many as fill the budget."""
    calls, spent = 0, 0.0
    while not calls or spent < budget:
        job, start = prepare(), time.process_time()
        job()
        calls, spent = calls + 1, spent + time.process_time() - start
    return spent / calls


def in_turns(makers: Sequence[Callable[[], Job]], seconds: float) -> list[float]:
    """Each job's median for a call, in all threads. It takes about `seconds`, and five calls.

    Before each call its maker gives the job, which is not timed.
    """
    budget = seconds / _ROUNDS / len(makers)
    rounds = [[_cpu_seconds(each, budget) for each in makers] for _ in range(_ROUNDS)]
    return [statistics.median(each) for each in zip(*rounds, strict=True)]
