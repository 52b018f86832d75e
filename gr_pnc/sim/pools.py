"""Pools of workers that run batches of a simulation: on local cores, or on a Dask cluster."""

import multiprocessing
import re
import signal
import warnings
from collections.abc import Generator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import closing
from typing import Any, Protocol

import joblib

from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.sim.journal import source_digest

_IN_PROCESS_BATCHES = 20
"""By default, no worker process starts until more than this many batches have been requested. A
larger value spares more small jobs the start-up time, but runs more work on a single core."""
_MAX_WORKERS_PER_CORE = 4
"""The bound on local processes per core. More would only use more memory."""
_DASK_TIMEOUT_S = 10
"""The wait for a Dask scheduler or its first worker, in seconds. A longer one tolerates a slower
cluster, but reports a lost one later."""
_RESULT_TIMEOUT_FACTOR = 6
"""The transfer of a finished result may take this many times that timeout."""
_SCHEDULER_ADDRESS = re.compile(r"(?:(?:tcp|tls)://)?(?:[\w.-]+|\[[\da-fA-F:]+\]):(\d{1,5})")
"""Matches HOST:PORT, with or without tcp:// or tls://, and captures the port."""


class Work(Protocol):
    """A job that can be pickled, and that is divided into numbered, independent batches."""

    def run_batch(self, batch: int, /) -> Any:
        """Run the batch with this number, and return a result that can be pickled."""


Batch = tuple[Work, int]
"""A job, and the number of one of its batches."""


class Pool(Protocol):
    """Workers that run batches in parallel.

    Attributes:
        workers: How many batches can run at the same time.
    """

    workers: int

    def run(self, batches: Sequence[Batch]) -> Generator[Any, None, None]:
        """Run each pair of a job and a batch number, and yield the results in the order given."""

    def close(self) -> None:
        """Release the pool's workers or its connection to them."""


class LocalPool:
    """A pool of worker processes on this machine.

    Attributes:
        workers: The number of processes.
    """

    def __init__(self, jobs: int | None = None, in_process: int | None = None) -> None:
        """Choose the number of worker processes. They start only when they are needed.

        Args:
            jobs: The number of processes, limited to four per core. The default is one per core.
            in_process: Batches run in the calling process until more than this many have been
                requested, because starting workers takes longer than a few batches. The default
                is 20.
        """
        cores = joblib.cpu_count()
        self.workers: int = min(jobs or cores, _MAX_WORKERS_PER_CORE * cores)
        self._in_process = _IN_PROCESS_BATCHES if in_process is None else in_process
        self._batches_requested = 0

    def run(self, batches: Sequence[Batch]) -> Generator[Any, None, None]:
        """Run each pair of a job and a batch number, and yield the results in the order given.

        Raises:
            RunFailed: If a worker process is killed.
        """
        self._batches_requested += len(batches)
        if self.workers == 1 or self._batches_requested <= self._in_process:
            yield from (work.run_batch(batch) for work, batch in batches)
            return
        parallel = joblib.Parallel(self.workers, return_as="generator")
        tasks = (joblib.delayed(_run_in_local_worker)(*batch) for batch in batches)
        try:
            with warnings.catch_warnings():
                # After Ctrl-C, joblib would warn about the tasks that it drops.
                warnings.filterwarnings("ignore", message=r"\d+ tasks ")
                with closing(parallel(tasks)) as results:
                    yield from results
        except BrokenExecutor:
            raise RunFailed(
                "a worker was killed, perhaps for lack of memory; run the command again with "
                "fewer --jobs to resume"
            ) from None

    def close(self) -> None:
        """Do nothing: joblib keeps its workers for the next pool, and ends them at exit."""


def _run_in_dask_worker(work: Work, batch: int) -> Any:
    """Run one numbered batch of a job on a Dask worker, and return its result."""
    return work.run_batch(batch)


def _run_in_local_worker(work: Work, batch: int) -> Any:
    """Run one numbered batch of a job in a worker process, and return its result.

    A worker ignores Ctrl-C, because the parent process handles it and then ends the workers.
    """
    if multiprocessing.parent_process():
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    return work.run_batch(batch)


class DaskPool:
    """A pool of workers on a Dask cluster.

    Attributes:
        workers: The number of threads on all of the cluster's workers together.
    """

    def __init__(self, address: str) -> None:
        """Connect to the Dask scheduler at `address`, such as tcp://HOST:8786.

        Raises:
            BadInput: If the address is malformed, or Dask is not installed.
            RunFailed: If the scheduler does not answer, it has no workers, or a worker's gr-pnc
                differs from this one.
        """
        match = _SCHEDULER_ADDRESS.fullmatch(address)
        if not match or not 0 < int(match[1]) < 2**16:
            raise BadInput(f"{address!r:.60} is not a scheduler's address; write tcp://HOST:8786")
        try:
            import distributed
        except ImportError:
            raise BadInput(
                "--scheduler needs Dask; install it with: pip install 'dask[distributed]'"
            ) from None
        self._address = address
        try:
            self._client: Any = distributed.Client(
                address, timeout=_DASK_TIMEOUT_S, set_as_default=False
            )
        except (OSError, TypeError) as error:
            raise RunFailed(f"cannot reach a Dask scheduler at {address}: {error}") from None
        try:
            self.workers = self._count_worker_threads()
            self._check_worker_sources()
        except BaseException:
            self.close()
            raise

    def run(self, batches: Sequence[Batch]) -> Generator[Any, None, None]:
        """Run each pair of a job and a batch number, and yield the results in the order given.

        Raises:
            RunFailed: If the connection to the Dask cluster is lost, or no worker is left.
        """
        import distributed

        try:
            arguments = zip(*batches, strict=True)
            for future in self._client.map(_run_in_dask_worker, *arguments, pure=False):
                while not future.done():
                    try:
                        future.exception(timeout=_DASK_TIMEOUT_S)
                    except distributed.TimeoutError:
                        # A batch may take long, so keep waiting while there are workers.
                        self.workers = self._count_worker_threads()
                yield future.result(timeout=_RESULT_TIMEOUT_FACTOR * _DASK_TIMEOUT_S)
        except (OSError, CancelledError, distributed.TimeoutError, distributed.KilledWorker):
            raise RunFailed(
                f"the Dask cluster at {self._address} was lost; run the command again to resume"
            ) from None

    def close(self) -> None:
        """Disconnect from the Dask scheduler. The cluster keeps running."""
        self._client.close(timeout=_DASK_TIMEOUT_S)

    def _count_worker_threads(self) -> int:
        """Wait until the Dask cluster has a worker, and return the threads of all its workers.

        Raises:
            RunFailed: If no worker appears before the timeout.
        """
        import distributed

        try:
            self._client.wait_for_workers(1, timeout=_DASK_TIMEOUT_S)
        except distributed.TimeoutError:
            raise RunFailed(
                f"the Dask cluster has no workers; start some with: dask worker {self._address}"
            ) from None
        return max(1, sum(self._client.nthreads().values()))

    def _check_worker_sources(self) -> None:
        """Raise RunFailed unless every Dask worker has the same library source as this process."""
        digests = self._client.run(source_digest, on_error="return")
        for worker, digest in digests.items():
            if digest != source_digest():
                raise RunFailed(
                    f"the worker {worker} does not have the same gr-pnc as this machine; "
                    "install this version there"
                )
