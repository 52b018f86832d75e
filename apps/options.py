"""The command line arguments and the output helpers that several subcommands share."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console

from gr_pnc.errors import BadInput
from gr_pnc.host.files import is_stdout, reserve_stdout, stdout_is_reserved
from gr_pnc.roles import ROLES, Role

ConfigArgument = Annotated[
    Path | None,
    typer.Argument(
        metavar="CONFIG",
        help="A YAML config file, or the name of a packaged config. Default: loopback.",
        show_default=False,
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Override one config key, as in air.robot.snr_db=15. May be repeated.",
    ),
]
JsonOption = Annotated[
    bool, typer.Option("--json", help="Print the result as one JSON object on stdout.")
]

# Markup is off, so that a file name with brackets is printed unchanged.
stdout = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
stderr = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def flag(metavar: str, text: str, *names: str) -> Any:
    """Return a Typer option that takes a value, for use in a parameter's `Annotated` type.

    Args:
        metavar: The placeholder for the value in `--help`, such as "FILE".
        text: The help text. Typer does not add the default value, so the text should state it.
        names: The option's name, such as "--frames", if it differs from the parameter's name.
    """
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


def role_flag(text: str) -> Any:
    """Return the Typer option `--role`, which names one node, with the help text `text`."""
    return flag("controller|robot|relay", text, "--role")


def parse_role(name: str) -> Role:
    """Return the node that `--role` names, in upper or lower case; raise BadInput for no node."""
    for role in ROLES:
        if role == name.lower():
            return role
    raise BadInput(f"--role {name} is not a node; choose controller, robot or relay")


def print_json(report: dict[str, Any]) -> None:
    """Print a report as one line of JSON; raise BadInput if stdout carries an output file."""
    if stdout_is_reserved():
        raise BadInput("--json and an output file both need stdout; remove one of them")
    print(json.dumps(report, allow_nan=False))


def reserve_stdout_for_output(out: Path | None, as_json: bool) -> None:
    """If the file `--out` is stdout, keep all other text off stdout.

    Raises:
        BadInput: `--json`, which also needs stdout, was given too.
    """
    if out and is_stdout(out):
        if as_json:
            raise BadInput(f"--json and --out {out} both need stdout; remove one of them")
        reserve_stdout()
