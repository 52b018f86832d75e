"""A sweep as a command runs it: on the chosen workers, with a journal and progress bars."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Annotated, Any

import typer
from rich import progress

from gr_pnc.apps.options import stderr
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
    typer.Option(min=0, max=2**63 - 1, metavar="N", help="The same seed gives the same counts."),
]
JobsOption = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Processes to use. Default: one a core.")
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster at tcp://HOST:PORT.")
]


def progress_bars() -> progress.Progress:
    """On a terminal only. Each task needs a field `counts`."""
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


class Sweeps:
    def __init__(self, sweeper: Sweeper) -> None:
        self._sweeper = sweeper

    def measure(self, title: str, points: Sequence[Point]) -> list[dict[str, Any]]:
        """Each point's results, as `pnc simulate --json` gives them."""
        bars = progress_bars()
        bar = bars.add_task(title, total=len(set(points)), counts="")
        seen: dict[Point, tuple[float, int]] = {}

        def show(point: Point, tally: Tally) -> None:
            seen[point] = point.progress(tally), tally.frames
            done, frames = map(sum, zip(*seen.values(), strict=True))
            bars.update(bar, completed=done, counts=f"{frames:,} exchanges")

        with bars:
            tallies = self._sweeper.measure(points, show)
        return [summarise(*pair) for pair in zip(points, tallies, strict=True)]


@contextmanager
def open_pool(
    jobs: int | None, scheduler: str | None, in_process: int | None = None
) -> Iterator[Pool]:
    if jobs is not None and scheduler is not None:
        raise BadInput("--jobs is for this machine and --scheduler for a cluster; give only one")
    pool: Pool = LocalPool(jobs, in_process) if scheduler is None else DaskPool(scheduler)
    try:
        with closing(pool):
            yield pool
    except KeyboardInterrupt:
        stderr.print("pnc: interrupted; the same command will carry on from here")
        raise


@contextmanager
def open_sweeps(jobs: int | None, scheduler: str | None) -> Iterator[Sweeps]:
    """Write the results inside this block: the journal is cleared only when it ends well."""
    journal = Journal(cache_dir() / "sweeps")
    with open_pool(jobs, scheduler) as pool:
        sweeper = Sweeper(pool, journal)
        yield Sweeps(sweeper)
    sweeper.forget()
    if sweeper.resumed_frames:
        stderr.print(f"Resumed {sweeper.resumed_frames:,} exchanges from an interrupted run.")
