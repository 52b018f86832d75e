"""A user's interference file: readings in dBm as people save them, or a SigMF recording."""

import csv
import json
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.config.yaml_text import decode_text
from gr_pnc.errors import BadInput

MAX_BYTES = 16 << 20
MAX_SAMPLES = 1 << 25
_LOWEST_DBM, _HIGHEST_DBM = -200, 30
_ROWS_SAMPLED = 200

_LOOKALIKES = str.maketrans("−–‑\u00a0\u202f", "---  ", "\u200b\ufeff\x1a")
_READING = re.compile(r"'?([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*(?:dbm)?", re.I | re.A)
_COMMENT = re.compile(r'[ \t"]*(%|//|```|sep=|#(?!N/A|[A-Z/0]+[!?]))')  # not Excel's #DIV/0!
_POWER_HEADINGS = "dbm", "rssi|power|level|noise|signal"
_DATATYPE = re.compile(r"c(f32|f64|i32|i16|i8|u32|u16|u8)(?:_([lb]e))?")

_Row = tuple[int, list[str]]


def is_sigmf(path: Path) -> bool:
    return path.suffix.lower() in (".sigmf-meta", ".sigmf-data", ".sigmf")


def _read(path: Path, limit: int) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise BadInput(f"{path} is not a file; air.interference.file must name one")
        with path.open("rb") as file:
            if path.stat().st_size > limit:
                raise BadInput(f"{path}: larger than {limit >> 20} MiB; keep a part of it")
            return file.read(limit)
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}; check air.interference.file") from None


def read_dbm(path: Path) -> Array:
    """The readings of a text file, in order. Other columns, such as the time, are ignored."""
    text = decode_text(_read(path, MAX_BYTES), str(path))
    text = unicodedata.normalize("NFKC", text.translate(_LOOKALIKES))
    lines = [
        (number, line)
        for number, line in enumerate(re.split(r"\r\n?|\n", text), 1)
        if line.strip(" \t;,|\"'") and not _COMMENT.match(line)
    ]
    try:
        rows = _split(lines)
    except csv.Error as error:
        raise BadInput(f"{path} is not a list of readings in dBm: {error}") from None
    first = next((n for n, (_, cells) in enumerate(rows) if _is_data(cells, rows[-1][1])), None)
    if first is None:
        raise BadInput(f"{path} holds no readings; write one in dBm on each line, such as -84")
    first -= first > 1 and _is_spoilt(rows[first - 1][1], rows[first - 2][1], rows[first][1])
    column = _power_column(path, rows[first - 1][1] if first else [], rows[first:])
    width = len(rows[first][1])
    readings = []
    for number, cells in rows[first:]:
        value = _number(cells[column]) if column < len(cells) and not any(cells[width:]) else None
        if value is None or not _LOWEST_DBM <= value <= _HIGHEST_DBM:
            raise BadInput(
                f"{path}: line {number}: {' '.join(cells)!r:.60} has no reading from {_LOWEST_DBM} "
                f"to {_HIGHEST_DBM} dBm in column {column + 1} of {width}; mend or delete the line"
            )
        readings.append(value)
    return np.array(readings)


def _number(cell: str) -> float | None:
    match = _READING.fullmatch(cell)
    return float(match[1].replace(",", ".")) if match else None


def _is_data(cells: Sequence[str], last: Sequence[str]) -> bool:
    """Titles and headings are not; a mistyped reading is, so that it gets its message."""
    if any(
        re.match(r"(?i)'?-\d|-?(nan|inf|infinity|#?n/a)$|#.", cell) for cell in cells[: len(last)]
    ):
        return True
    numeric = [n for n, cell in enumerate(last) if _number(cell) is not None] or [0]
    return all(n < len(cells) and _number(cells[n]) is not None for n in numeric)


def _is_spoilt(cells: Sequence[str], above: Sequence[str], below: Sequence[str]) -> bool:
    """Whether a row just under the headings is a first reading with a cell mistyped or empty."""
    headed = any(re.search("|".join(_POWER_HEADINGS), cell, re.I) for cell in above)
    like = any(
        _number(own) is not None and _number(theirs) is not None
        for own, theirs in zip(cells, below, strict=False)
    ) or bool(re.fullmatch(r"\S+ -\d[\d.,]*", " ".join(cells)))
    return headed and like and len(above) == len(below)


def _split(lines: Sequence[tuple[int, str]]) -> list[_Row]:
    """Rows of cells. The last lines show the separator, since the first may be titles."""
    sample = [line.strip() for _, line in lines[-_ROWS_SAMPLED:] if re.search(r"-\d", line)]
    marks = [mark for mark in ";\t|," if 2 * sum(mark in line for line in sample) > len(sample)]
    mark = marks[0] if marks else " "
    if mark == "," and _commas_are_decimal(sample):
        mark = " "
    if mark == " ":
        bare = ((n, re.sub(r"(?i)(?<=\d)\s*dbm|\"", "", line)) for n, line in lines)
        return [(n, [cell.strip(",;") for cell in line.split()]) for n, line in bare]
    return [
        (
            n,
            [
                cell.strip()
                for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True))
            ],
        )
        for n, line in lines
    ]


def _commas_are_decimal(lines: Sequence[str]) -> bool:
    """Whether -84,5 is one number. It is two if what follows the comma counts the rows."""
    found = [re.fullmatch(r"(?i)(?:.*[^,\s]\s+)?-\d+(?:,(\d+))?\s*(?:dbm)?", x) for x in lines]
    if 2 * sum(map(bool, found)) <= len(lines) or any(re.search(r"-\d+\.\d+,", x) for x in lines):
        return False
    after = [int(match[1][:15]) for match in found if match and match[1]]
    return len(after) < max(len(lines), 4) or bool(np.any(np.diff(after) <= 0))


def _power_column(path: Path, headings: Sequence[str], rows: Sequence[_Row]) -> int:
    sample = [cells for _, cells in rows[:_ROWS_SAMPLED]]
    columns = [
        n
        for n in range(len(sample[0]))
        if 2 * sum((_number(row[n]) or 0) < 0 for row in sample if n < len(row)) >= len(sample)
    ]
    for pattern in _POWER_HEADINGS:
        named = [n for n in columns if n < len(headings) and re.search(pattern, headings[n], re.I)]
        columns = named or columns
    if len(columns) != 1:
        fault = "several columns could be" if columns else "no column is"
        raise BadInput(
            f"{path}: line {rows[0][0]}: {fault} the power in dBm, such as -84; "
            "keep one such column, or head it alone with dBm"
        )
    return columns[0]


def read_sigmf(path: Path) -> tuple[Samples, float]:
    """A one-channel complex recording, with full scale at 1, and its sample rate."""
    if path.suffix.lower() == ".sigmf":
        raise BadInput(f"{path} is an archive; unpack it with tar, and name its .sigmf-meta")
    meta = path.with_suffix(".sigmf-meta")
    text = decode_text(_read(meta, MAX_BYTES), str(meta))
    try:
        about = json.loads(text.lstrip("\ufeff"))["global"]
        datatype, rate = str(about["core:datatype"]), float(about["core:sample_rate"])
    except (ValueError, KeyError, TypeError, RecursionError, OverflowError):
        raise BadInput(
            f"{meta}: expected SigMF's JSON, with core:datatype and core:sample_rate under global"
        ) from None
    match = _DATATYPE.fullmatch(datatype)
    if not match or about.get("core:num_channels", 1) != 1 or not 1e3 <= rate <= 1e10:
        raise BadInput(
            f"{meta}: expected one channel of complex samples, such as cf32_le or ci16_le, at "
            f"1 kS/s to 10 GS/s; it has {datatype!r:.20} at {rate:g} S/s"
        )
    kind, bits = match[1][0], int(match[1][1:])
    raw = _read(meta.with_suffix(".sigmf-data"), MAX_SAMPLES * bits // 4)
    layout = f"{'>' if match[2] == 'be' else '<'}{kind}{bits // 8}"
    with np.errstate(over="ignore", invalid="ignore"):
        parts = np.frombuffer(raw, layout, len(raw) // (bits // 4) * 2).astype(np.float32)
    if kind != "f":
        parts = parts / np.float32(2 ** (bits - 1)) - np.float32(kind == "u")
    if not (np.abs(parts) < 1e12).all():
        raise BadInput(f"{meta}: its samples are not all numbers; is it really {datatype}?")
    return parts.view(np.complex64), rate
