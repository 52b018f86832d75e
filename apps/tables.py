"""Write results as JSON and CSV files, and print them as tables."""

import csv
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

from rich.console import Console
from rich.table import Table

from gr_pnc.apps.options import flag
from gr_pnc.errors import BadInput
from gr_pnc.host.files import check_writable, replacing, same_file

RESULTS_FORMAT = 1
"""The version of the result files, which they hold under the key `format`."""

_FORMULA_PREFIXES = ("=", "+", "-", "@", "\t", "\r")
"""A spreadsheet may evaluate a CSV field that starts with one of these."""

_SUFFIXES = (".json", ".csv", ".png", ".pdf", ".svg")
_SUFFIXES_IN_WORDS = f"{', '.join(_SUFFIXES[:-1])} or {_SUFFIXES[-1]}"

_TABLE_WIDTH = 1000
"""The width in characters for which a table is laid out. It exceeds that of any table, so that a
narrow terminal wraps the lines, and no number is cut short."""

OutOption = Annotated[
    list[Path] | None,
    flag("FILE", f"Also save the results as {_SUFFIXES_IN_WORDS}. May be repeated."),
]


def check_outputs(paths: Sequence[Path], config_path: Path | None) -> None:
    """Raise BadInput unless each `--out` file is of a known type, writable, and not the config."""
    for path in paths:
        if path.suffix.lower() not in _SUFFIXES:
            raise BadInput(f"cannot write {path}: its name must end in {_SUFFIXES_IN_WORDS}")
        check_writable(path)
        if config_path and same_file(path, config_path):
            raise BadInput(f"cannot write {path}: it is the config file; choose another name")


def is_plot(path: Path) -> bool:
    """Return whether an `--out` file is a picture, and not a JSON or CSV file."""
    return path.suffix.lower() not in (".json", ".csv")


def format_setting(value: Any) -> str:
    """Return a config value as text, much as the user would type it after `--set KEY=`."""
    if isinstance(value, float):
        return f"{value:.10g}"
    return value if isinstance(value, str) else json.dumps(value).replace('"', "")


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print rows of text on stdout in right-aligned columns. A heading may have several lines."""
    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right")
    for row in rows:
        table.add_row(*row)
    Console(width=_TABLE_WIDTH, highlight=False, markup=False, emoji=False).print(table)


def write_json(path: Path, report: dict[str, Any]) -> None:
    """Write a report as a JSON file. An existing file is replaced only by a complete one."""
    with replacing(path) as partial:
        partial.write_text(json.dumps(report, allow_nan=False, indent=1) + "\n", encoding="utf-8")


def write_csv(path: Path, rows: Sequence[dict[str, Any]], **shared: Any) -> None:
    """Write a CSV file with a header line, and one line for each row.

    Args:
        path: The file. An existing one is replaced only by a complete one.
        rows: Each row's values, by column name. A column that a row lacks stays empty there.
        shared: Further columns that are the same in every line, such as the seed and the config.
            Each line can therefore be understood alone.
    """
    lines = [_csv_fields({**row, **shared}) for row in rows]
    columns = list(dict.fromkeys(column for line in lines for column in line))
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows(lines)


def _csv_fields(row: dict[str, Any]) -> dict[str, Any]:
    """Return a row of results with one plain value for each CSV column.

    A confidence interval `x_ci` becomes `x_low` and `x_high`. The dicts `power` and `bits` become
    one column for each end node, such as `power_robot`. Any other dict or list becomes JSON text.
    """
    fields = {}
    for key, value in row.items():
        if key.endswith("_ci"):
            name = key.removesuffix("_ci")
            fields[f"{name}_low"], fields[f"{name}_high"] = value
        elif key in ("power", "bits") and isinstance(value, dict):
            fields.update({f"{key}_{end}": number for end, number in value.items()})
        elif isinstance(value, dict | list | tuple):
            fields[key] = json.dumps(value)
        elif isinstance(value, str) and value.startswith(_FORMULA_PREFIXES):
            fields[key] = "'" + value  # The quote stops a spreadsheet from evaluating the text.
        else:
            fields[key] = value
    return fields
