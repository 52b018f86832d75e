"""Arguments and output that the subcommands share."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console

from gr_pnc.errors import BadInput
from gr_pnc.host.files import stdout_is_reserved
from gr_pnc.roles import ROLES, Role

ConfigArgument = Annotated[
    Path | None,
    typer.Argument(
        metavar="[CONFIG]",
        help="A YAML file, or the name of a packaged one. Default: loopback.",
        show_default=False,
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override one config key; repeatable."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object on stdout.")]
RoleOption = Annotated[
    str, typer.Option("--role", metavar="controller|robot|relay", help="Which node's.")
]

# Markup is off so that a file name with brackets prints as it is.
stdout = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
stderr = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def print_json(report: dict[str, Any]) -> None:
    if stdout_is_reserved():
        raise BadInput("--json and an output file both need stdout; leave one out")
    print(json.dumps(report, allow_nan=False))


def node_named(name: str) -> Role:
    for role in ROLES:
        if role == name.lower():
            return role
    raise BadInput(f"--role {name}: choose controller, robot or relay")


def flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)
