"""Where batches run: on this machine's cores, or on a Dask cluster."""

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

_FEW_BATCHES = 20
_PATIENCE_SECONDS = 10


class Work(Protocol):
    """Anything that can be pickled, and is run in numbered batches."""

    def run_batch(self, batch: int, /) -> Any: ...


Batch = tuple[Work, int]


class Pool(Protocol):
    workers: int

    def run(self, batches: Sequence[Batch]) -> Generator[Any, None, None]:
        """The batches' results, in the order given."""

    def close(self) -> None: ...


class LocalPool:
    """`jobs` processes on this machine; by default, one a core.

    Starting them takes longer than a few batches do, so the first `in_process` run without.
    """

    def __init__(self, jobs: int | None = None, in_process: int | None = None) -> None:
        self._in_process = _FEW_BATCHES if in_process is None else in_process
        self.workers: int = min(jobs or joblib.cpu_count(), 4 * joblib.cpu_count())
        self._batches_run = 0

    def run(self, batches: Sequence[Batch]) -> Generator[Any, None, None]:
        self._batches_run += len(batches)
        if self.workers == 1 or self._batches_run <= self._in_process:
            yield from (point.run_batch(batch) for point, batch in batches)
            return
        parallel = joblib.Parallel(self.workers, return_as="generator")
        tasks = (joblib.delayed(_run_in_worker)(*batch) for batch in batches)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message=r"\d+ tasks ")  # dropped on Ctrl-C
                with closing(parallel(tasks)) as results:
                    yield from results
        except BrokenExecutor:
            raise RunFailed(
                "a worker was killed, perhaps for lack of memory; run again with fewer --jobs "
                "to carry on"
            ) from None

    def close(self) -> None:
        """joblib keeps its workers for the next pool, and ends them at exit."""


def _run_batch(point: Work, batch: int) -> Any:
    return point.run_batch(batch)


def _run_in_worker(point: Work, batch: int) -> Any:
    if multiprocessing.parent_process():
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends us
    return point.run_batch(batch)


class DaskPool:
    def __init__(self, address: str) -> None:
        match = re.fullmatch(r"(?:(?:tcp|tls)://)?(?:[\w.-]+|\[[\da-fA-F:]+\]):(\d{1,5})", address)
        if not match or not 0 < int(match[1]) < 2**16:
            raise BadInput(f"{address!r:.60} is no scheduler's address; write tcp://HOST:8786")
        try:
            import distributed
        except ImportError:
            raise BadInput("--scheduler needs Dask: pip install 'dask[distributed]'") from None
        self._address = address
        try:
            self._client: Any = distributed.Client(
                address, timeout=_PATIENCE_SECONDS, set_as_default=False
            )
        except (OSError, TypeError) as error:
            raise RunFailed(f"cannot reach a Dask scheduler at {address}: {error}") from None
        try:
            self.workers = self._count_workers()
            digests = self._client.run(source_digest, on_error="return")
            for worker, digest in digests.items():
                if digest != source_digest():
                    raise RunFailed(f"the worker {worker} lacks this very gr-pnc; install it there")
        except BaseException:
            self.close()
            raise

    def run(self, batches: Sequence[Batch]) -> Generator[Any, None, None]:
        import distributed

        try:
            for future in self._client.map(_run_batch, *zip(*batches, strict=True), pure=False):
                while not future.done():
                    try:
                        future.exception(timeout=_PATIENCE_SECONDS)
                    except distributed.TimeoutError:
                        self.workers = self._count_workers()
                yield future.result(timeout=6 * _PATIENCE_SECONDS)
        except (OSError, CancelledError, distributed.TimeoutError, distributed.KilledWorker):
            raise RunFailed(
                f"lost the Dask cluster at {self._address}; run again to carry on"
            ) from None

    def close(self) -> None:
        self._client.close(timeout=_PATIENCE_SECONDS)

    def _count_workers(self) -> int:
        import distributed

        try:
            self._client.wait_for_workers(1, timeout=_PATIENCE_SECONDS)
        except distributed.TimeoutError:
            raise RunFailed(
                f"the Dask cluster has no workers; start some with: dask worker {self._address}"
            ) from None
        return max(1, sum(self._client.nthreads().values()))
