"""pnc reproduce: each figure as a plot with its data."""

import json
from pathlib import Path
from typing import Annotated

import typer

from gr_pnc import __version__
from gr_pnc.apps.figures import Lab, all_figures
from gr_pnc.apps.options import JsonOption, print_json, stdout
from gr_pnc.apps.plots import save_plot
from gr_pnc.apps.sweeps import JobsOption, SchedulerOption, SeedOption, open_sweeps
from gr_pnc.apps.tables import RESULTS_FORMAT, write_csv, write_json
from gr_pnc.errors import BadInput
from gr_pnc.host.files import check_writable

_SUFFIXES = (".png", ".csv", ".json")


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The directory to write to.")],
    quick: Annotated[
        bool, typer.Option("--quick", help="Fewer points and frames: minutes, and rougher curves.")
    ] = False,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"Repeatable. One of: {', '.join(all_figures())}."),
    ] = None,
    seed: SeedOption = 1,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Redraw the paper's figures, and ours, each as NAME.png, NAME.csv and NAME.json.

    An interrupted run carries on when the same command is run again.
    """
    figures = all_figures()
    only = [name for names in only or () for name in names.lower().replace(",", " ").split()]
    for name in only:
        if name not in figures:
            raise BadInput(f"no figure is called {name!r:.60}; use {', '.join(figures)}")
    files = {name: [out / (name + suffix) for suffix in _SUFFIXES] for name in only or figures}
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"cannot make the directory {out}: {error.strerror}") from None
    for paths in files.values():
        for path in paths:
            check_writable(path)

    provenance = {"format": RESULTS_FORMAT, "version": __version__, "seed": seed, "quick": quick}
    with open_sweeps(jobs, scheduler) as sweeps:
        for name, (plot_path, csv_path, json_path) in files.items():
            figure = figures[name]
            rows = figure.measure(Lab(sweeps, name, quick, seed))
            write_csv(csv_path, rows, **provenance)
            findings = figure.findings(rows) if figure.findings else {}
            report = {**provenance, "title": figure.title, "findings": findings, "points": rows}
            write_json(json_path, report)
            save_plot(figure.draw(figure.title, rows), plot_path, json.dumps(provenance))
            if not as_json:
                stdout.print(f"{plot_path}: {figure.title}")
                for what, value in findings.items():
                    stdout.print(f"  {what}: {'not reached' if value is None else f'{value:.3g}'}")
    if as_json:
        written = {name: [str(path) for path in paths] for name, paths in files.items()}
        print_json({**provenance, "figures": written})
    elif quick:
        stdout.print(
            "With --quick, a low FER rests on a few errors: see the intervals in the data."
        )
