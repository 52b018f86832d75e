"""Results as JSON and CSV files."""

import csv
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from gr_pnc.apps.options import flag
from gr_pnc.errors import BadInput
from gr_pnc.host.files import check_writable, replacing, same_file

RESULTS_FORMAT = 1
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SUFFIXES = (".json", ".csv", ".png", ".pdf", ".svg")

OutOption = Annotated[
    list[Path] | None, flag("FILE", f"Also write {', '.join(_SUFFIXES)}; repeatable.")
]


def check_outputs(paths: Sequence[Path], config_path: Path | None) -> None:
    for path in paths:
        if path.suffix.lower() not in _SUFFIXES:
            raise BadInput(f"cannot write {path}: its name must end in {', '.join(_SUFFIXES)}")
        check_writable(path)
        if config_path and same_file(path, config_path):
            raise BadInput(f"cannot write {path}: it is the config; choose another name")


def is_plot(path: Path) -> bool:
    return path.suffix.lower() not in (".json", ".csv")


def shown_setting(value: Any) -> str:
    """A config value, much as it would be typed."""
    if isinstance(value, float):
        return f"{value:.10g}"
    return value if isinstance(value, str) else json.dumps(value).replace('"', "")


def write_json(path: Path, report: dict[str, Any]) -> None:
    with replacing(path) as partial:
        partial.write_text(json.dumps(report, allow_nan=False, indent=1) + "\n", encoding="utf-8")


def write_csv(path: Path, rows: Sequence[dict[str, Any]], **shared: Any) -> None:
    """A line for each row, then `shared` as further columns, so that any line stands alone."""
    lines = [_flatten({**row, **shared}) for row in rows]
    columns = list(dict.fromkeys(column for line in lines for column in line))
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows(lines)


def _flatten(row: dict[str, Any]) -> dict[str, Any]:
    cells = {}
    for key, value in row.items():
        if key.endswith("_ci"):
            cells[key.removesuffix("ci") + "low"], cells[key.removesuffix("ci") + "high"] = value
        elif key in ("power", "bits") and isinstance(value, dict):
            cells.update({f"{key}_{end}": number for end, number in value.items()})
        elif isinstance(value, dict | list | tuple):
            cells[key] = json.dumps(value)
        elif isinstance(value, str) and value.startswith(_FORMULA_STARTS):
            cells[key] = "'" + value  # or a spreadsheet would run it
        else:
            cells[key] = value
    return cells
