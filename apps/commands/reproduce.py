"""`pnc reproduce`: compute the paper's figures and our own, each as a plot with its data."""

import json
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from gr_pnc import __version__
from gr_pnc.apps.figures import Figure, FigureRun, Findings, all_figures
from gr_pnc.apps.options import JsonOption, flag, print_json, stdout
from gr_pnc.apps.plots import save_plot
from gr_pnc.apps.sweeps import JobsOption, SchedulerOption, SeedOption, open_monte_carlo
from gr_pnc.apps.tables import RESULTS_FORMAT, write_csv, write_json
from gr_pnc.errors import BadInput
from gr_pnc.host.files import check_writable


class _FigurePaths(NamedTuple):
    """The three files of one figure: its picture, and its data in two formats."""

    png: Path
    csv: Path
    json: Path


def command(
    out: Annotated[Path, flag("DIR", "The folder to write the figures to.")],
    quick: Annotated[
        bool,
        typer.Option(
            "--quick", help="Simulate fewer points and frames. This is faster, but less accurate."
        ),
    ] = False,
    only: Annotated[
        list[str] | None,
        flag("NAME", f"Make only this figure. May be repeated. Names: {', '.join(all_figures())}."),
    ] = None,
    seed: SeedOption = 1,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Compute the paper's figures and our additional ones.

    Each figure is saved as NAME.png, with its data in NAME.csv and NAME.json. If the run is
    interrupted, the same command continues where it stopped.

    Example: pnc reproduce --quick --out figures
    """
    figures = _select_figures(only or [])
    paths = _prepare_paths(out, list(figures))
    provenance = {"format": RESULTS_FORMAT, "version": __version__, "seed": seed, "quick": quick}
    with open_monte_carlo(jobs, scheduler) as runner:
        for name, figure in figures.items():
            run = FigureRun(runner, name, quick, seed)
            findings = _make_figure(figure, run, paths[name], provenance)
            if not as_json:
                stdout.print(f"{paths[name].png}: {figure.title}")
                for what, value in findings.items():
                    stdout.print(f"  {what}: {'not reached' if value is None else f'{value:.3g}'}")
    if as_json:
        written = {name: [str(path) for path in paths[name]] for name in figures}
        print_json({**provenance, "figures": written})
    elif quick:
        stdout.print(
            "With --quick, a low FER is estimated from few errors. "
            "See the confidence intervals in the data files."
        )


def _select_figures(only: list[str]) -> dict[str, Figure]:
    """Return the figures that the values of `--only` name, or all figures if they name none.

    One value may hold several names, separated by commas or spaces.
    """
    figures = all_figures()
    names = [name for text in only for name in text.lower().replace(",", " ").split()]
    for name in names:
        if name not in figures:
            raise BadInput(f"no figure is called {name!r:.60}; choose from {', '.join(figures)}")
    return {name: figures[name] for name in names or figures}


def _prepare_paths(folder: Path, names: list[str]) -> dict[str, _FigurePaths]:
    """Create `folder`, and return each named figure's files there; all must be writable."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"cannot create the folder {folder}: {error.strerror}") from None
    paths = {
        name: _FigurePaths(folder / f"{name}.png", folder / f"{name}.csv", folder / f"{name}.json")
        for name in names
    }
    for figure_paths in paths.values():
        for path in figure_paths:
            check_writable(path)
    return paths


def _make_figure(
    figure: Figure, run: FigureRun, paths: _FigurePaths, provenance: dict[str, Any]
) -> Findings:
    """Compute one figure, write its three files, and return the numbers read from its curves.

    Args:
        figure: The figure's definition.
        run: The simulator and the settings to compute it with.
        paths: The files to write.
        provenance: The version, seed and other settings that are stored in every file.
    """
    rows = figure.measure(run)
    write_csv(paths.csv, rows, **provenance)
    findings = figure.findings(rows) if figure.findings else {}
    report = {**provenance, "title": figure.title, "findings": findings, "points": rows}
    write_json(paths.json, report)
    save_plot(figure.draw(figure.title, rows), paths.png, json.dumps(provenance))
    return findings
