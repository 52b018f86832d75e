"""Arguments and output that the subcommands share."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console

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

# Markup is off so that a file name with brackets prints as it is.
stdout = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
stderr = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def print_json(report: dict[str, Any]) -> None:
    print(json.dumps(report, allow_nan=False))


def flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)
