"""What the long-running commands share: worker pools, progress bars, and resuming after Ctrl-C."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Annotated, Any

import typer
from rich import progress

from gr_pnc.apps.options import flag, stderr
from gr_pnc.errors import BadInput
from gr_pnc.host.files import cache_dir
from gr_pnc.sim.journal import Journal
from gr_pnc.sim.point import Point
from gr_pnc.sim.pools import DaskPool, LocalPool, Pool
from gr_pnc.sim.results import summarise
from gr_pnc.sim.sweep import Sweeper
from gr_pnc.sim.tally import Tally

SeedOption = Annotated[
    int,
    typer.Option(
        min=0,
        max=2**63 - 1,
        metavar="N",
        help="The random seed. The same seed gives the same results. Default: 1.",
        show_default=False,
    ),
]
JobsOption = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="The number of worker processes. Default: one per core."),
]
SchedulerOption = Annotated[
    str | None, flag("ADDRESS", "Run on the Dask cluster whose scheduler is at tcp://HOST:PORT.")
]


def progress_bars() -> progress.Progress:
    """Return a display of progress bars on stderr, which stays hidden unless that is a terminal.

    Each task must be added with a text field `counts`, which is shown after its percentage.
    """
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[counts]}"),
        progress.TimeElapsedColumn(),
        console=stderr,
        transient=True,
        disable=not stderr.is_terminal,
    )


class MonteCarloRunner:
    """Runs Monte Carlo simulations on the Gaussian channel, and shows their progress."""

    def __init__(self, sweeper: Sweeper) -> None:
        """Use `sweeper`, which hands batches to the workers and saves the counts so far."""
        self._sweeper = sweeper

    def measure(self, title: str, points: Sequence[Point]) -> list[dict[str, Any]]:
        """Simulate each point, which is one experiment at one noise variance.

        Args:
            title: The label of the progress bar.
            points: The points to simulate. Equal points are simulated only once.

        Returns:
            For each point, its SNR, error rates and throughput, with the keys that an element of
            `points` has in the output of `pnc simulate --json`.
        """
        bars = progress_bars()
        bar = bars.add_task(title, total=len(set(points)), counts="")
        fraction_done: dict[Point, float] = {}
        exchanges_done: dict[Point, int] = {}

        def show_progress(point: Point, tally: Tally) -> None:
            """Update the progress bar with one simulation point's counts so far."""
            fraction_done[point] = point.progress(tally)
            exchanges_done[point] = tally.frames
            counts = f"{sum(exchanges_done.values()):,} exchanges"
            bars.update(bar, completed=sum(fraction_done.values()), counts=counts)

        with bars:
            tallies = self._sweeper.measure(points, show_progress)
        return [summarise(point, tally) for point, tally in zip(points, tallies, strict=True)]


@contextmanager
def open_pool(
    jobs: int | None, scheduler: str | None, in_process: int | None = None
) -> Iterator[Pool]:
    """Open a pool of workers, on this machine or on a Dask cluster, and close it afterwards.

    Args:
        jobs: The number of local processes, or None for one per core.
        scheduler: The address of a Dask scheduler, or None to work on this machine.
        in_process: The number of batches that may run in this process before local workers are
            started, or None for the pool's default.

    Raises:
        BadInput: Both `jobs` and `scheduler` are given.
    """
    if jobs is not None and scheduler is not None:
        raise BadInput("--jobs is for this machine, and --scheduler for a cluster; give only one")
    pool: Pool = LocalPool(jobs, in_process) if scheduler is None else DaskPool(scheduler)
    try:
        with closing(pool):
            yield pool
    except KeyboardInterrupt:
        stderr.print("pnc: interrupted; run the same command again to continue")
        raise


@contextmanager
def open_monte_carlo(jobs: int | None, scheduler: str | None) -> Iterator[MonteCarloRunner]:
    """Open a Monte Carlo runner that saves its progress, so that an interrupted run can resume.

    Write the results inside the `with` block. The saved progress is deleted when the block ends
    without an error.

    Args:
        jobs: The number of local processes, or None for one per core.
        scheduler: The address of a Dask scheduler, or None to work on this machine.
    """
    journal = Journal(cache_dir() / "sweeps")
    with open_pool(jobs, scheduler) as pool:
        sweeper = Sweeper(pool, journal)
        yield MonteCarloRunner(sweeper)
    sweeper.forget()
    if sweeper.resumed_frames:
        stderr.print(f"Resumed {sweeper.resumed_frames:,} exchanges from an interrupted run.")
