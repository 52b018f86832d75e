"""Reading a user's interference file: power readings in dBm, or a SigMF recording.

The readings may be saved by a spreadsheet or a logging tool, with titles, headings, other columns,
any usual separator, and decimal commas. A reading that is missing or mistyped is an error that
names its line, and is never skipped.
"""

import csv
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.config.yaml_text import decode_text
from gr_pnc.errors import BadInput

MAX_BYTES = 16 << 20
"""The maximum size of a file of readings."""
MAX_SAMPLES = 1 << 25
"""The maximum length of a recording, before and after resampling. It is all held in memory."""

_MIN_DBM = -200
_MAX_DBM = 30
_MIN_SAMPLE_RATE = 1e3
_MAX_SAMPLE_RATE = 1e10
_MAX_SAMPLE_VALUE = 1e12
"""A larger I or Q value shows that the recording has another sample type than it says."""
_ROWS_SAMPLED = 200
"""The rows from which the layout is guessed. More make the guess safer, and slower."""

_SIGMF_NAME = re.compile(r"\.sigmf(-meta|-data)?(\.gz|\.xz|\.bz2|\.zip)?$", re.I)
_LOOKALIKES = str.maketrans("−–‑\u00a0\u202f", "---  ", "\u200b\ufeff\x1a")
"""Replaces typographic minus signs and spaces with plain ones, and deletes invisible characters."""
_NUMBER = re.compile(r"'?([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*(?:dbm)?", re.I | re.A)
_COMMENT = re.compile(r'[ \t"]*(%|//|```|sep=|#(?!N/A|[A-Z/0]+[!?]))')
"""The start of a comment line. A spreadsheet's error values, such as #DIV/0!, are not comments."""
_LIKE_A_READING = re.compile(r"(?i)'?-\d|-?(nan|inf|infinity|#?n/a)$|#.")
"""The start of a negative number, or a value that stands for a failed reading."""
_POWER_HEADINGS = "dbm", "rssi|power|level|noise|signal"
"""Patterns for the heading of the power's column, with the most certain one first."""


class _Row(NamedTuple):
    """One line of a table, split into its fields."""

    line_number: int
    fields: list[str]


def is_sigmf(path: Path) -> bool:
    """Return whether the name is that of a SigMF file or archive, which may be compressed."""
    return bool(_SIGMF_NAME.search(path.name))


def read_recording(path: Path) -> tuple[Samples, float]:
    """Read the whole of a SigMF recording that has one channel of complex samples.

    Returns:
        The samples, complex64, of shape (n,), with full scale at 1, and their rate in S/s. Captures
        are joined without their gaps.

    Raises:
        BadInput: If the recording cannot be read, is too long, or has no usable rate or samples.
    """
    from gr_pnc.observe.dataset import open_dataset  # It is slow to import, and seldom needed.

    dataset = open_dataset(path)
    rate = dataset.sample_rate
    if rate is None or not _MIN_SAMPLE_RATE <= rate <= _MAX_SAMPLE_RATE:
        found = "missing" if rate is None else f"{rate:g} S/s"
        raise BadInput(f"{path}: core:sample_rate is {found}; it must be 1 kS/s to 10 GS/s")
    if dataset.sample_count > MAX_SAMPLES:
        raise BadInput(f"{path} has more than {MAX_SAMPLES} samples; keep only a part of it")
    samples = np.empty(dataset.sample_count, np.complex64)
    done = 0
    for _, block in dataset.blocks():
        if not (np.abs(block.view(np.float32)) < _MAX_SAMPLE_VALUE).all():
            raise BadInput(
                f"{path}: its samples are not all numbers; "
                f"check that core:datatype really is {dataset.datatype}"
            )
        samples[done : done + len(block)] = block
        done += len(block)
    return samples, rate


def read_dbm(path: Path) -> Array:
    """Read a text file of power readings. Other columns, such as the time, are ignored.

    Returns:
        The readings in dBm, in the file's order, float64, of shape (n,).

    Raises:
        BadInput: If the file cannot be read, or a line has no valid reading.
    """
    try:
        rows = _split_into_fields(_content_lines(path))
    except csv.Error as error:
        raise BadInput(f"{path} is not a list of readings in dBm: {error}") from None
    first = _first_data_row(rows)
    if first is None:
        raise BadInput(f"{path} holds no readings; write one in dBm on each line, such as -84")
    headings = rows[first - 1].fields if first else []
    column = _power_column(path, headings, rows[first:])
    width = len(rows[first].fields)
    readings = []
    for line_number, fields in rows[first:]:
        fits_the_table = column < len(fields) and not any(fields[width:])
        value = _parse_number(fields[column]) if fits_the_table else None
        if value is None or not _MIN_DBM <= value <= _MAX_DBM:
            raise BadInput(
                f"{path}: line {line_number}: {' '.join(fields)!r:.60} has no reading from "
                f"{_MIN_DBM} to {_MAX_DBM} dBm in column {column + 1} of {width}; "
                "correct or delete the line"
            )
        readings.append(value)
    return np.array(readings)


def _read_bytes(path: Path) -> bytes:
    """Return the contents of a regular file of at most 16 MiB, or raise `BadInput`."""
    try:
        if path.exists() and not path.is_file():
            raise BadInput(f"{path} is not a file; air.interference.file must name one")
        with path.open("rb") as file:
            if path.stat().st_size > MAX_BYTES:
                raise BadInput(f"{path} is larger than {MAX_BYTES >> 20} MiB; keep a part of it")
            return file.read(MAX_BYTES)
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}; check air.interference.file") from None


def _content_lines(path: Path) -> list[tuple[int, str]]:
    """Return the number, from 1, and the text of each line that is not blank or a comment.

    A comment starts with #, %, //, three backticks or "sep=", but a spreadsheet's error value, such
    as #N/A, is kept. Typographic minus signs and spaces become plain ones.
    """
    text = decode_text(_read_bytes(path), str(path))
    text = unicodedata.normalize("NFKC", text.translate(_LOOKALIKES))
    return [
        (number, line)
        for number, line in enumerate(re.split(r"\r\n?|\n", text), 1)
        if line.strip(" \t;,|\"'") and not _COMMENT.match(line)
    ]


def _parse_number(field: str) -> float | None:
    """Return the number in a field such as "-84.5" or "-84,5 dBm", or None if it is not one."""
    match = _NUMBER.fullmatch(field)
    return float(match[1].replace(",", ".")) if match else None


def _first_data_row(rows: Sequence[_Row]) -> int | None:
    """Return the index of a table's first row after its titles and headings, or None if none.

    Each row is (line number, list of text fields). A row just under the headings that looks like a
    mistyped power reading counts as data, so that the caller reports it and does not skip it.
    """
    first = next((n for n, row in enumerate(rows) if _is_data(row.fields, rows[-1].fields)), None)
    if first is None or first < 2:
        return first
    above, suspect, below = (row.fields for row in rows[first - 2 : first + 1])
    return first - 1 if _is_mistyped_first_row(suspect, above, below) else first


def _is_data(fields: Sequence[str], last_row: Sequence[str]) -> bool:
    """Return whether a row of a table is data, and not a title or the headings.

    Both arguments are the text fields of a row. It is data if it has numbers wherever the table's
    last row has (or in its first field, if that row has none). It is also data if a field starts
    like a negative number or is a failed value, such as NaN. A mistyped power reading is then
    reported and not skipped.
    """
    if any(_LIKE_A_READING.match(field) for field in fields[: len(last_row)]):
        return True
    numeric = [n for n, field in enumerate(last_row) if _parse_number(field) is not None] or [0]
    return all(n < len(fields) and _parse_number(fields[n]) is not None for n in numeric)


def _is_mistyped_first_row(
    fields: Sequence[str], above: Sequence[str], below: Sequence[str]
) -> bool:
    """Return whether a row is a table's first reading, with a field that is mistyped or empty.

    The table lists power readings in dBm, and each row is a list of text fields. The result is True
    if three things hold. `above` has a heading such as "dBm" or "RSSI". It has as many fields as
    `below`. And the row has a number in a column where `below` has one, or is one word and a
    negative number.

    Args:
        fields: The row, which does not look like data.
        above: The row before it. For a True result, this must be the headings.
        below: The row after it, which is data.
    """
    is_under_headings = any(re.search("|".join(_POWER_HEADINGS), field, re.I) for field in above)
    shares_a_numeric_column = any(
        _parse_number(own) is not None and _parse_number(other) is not None
        for own, other in zip(fields, below, strict=False)
    )
    is_word_and_reading = bool(re.fullmatch(r"\S+ -\d[\d.,]*", " ".join(fields)))
    resembles_data = shares_a_numeric_column or is_word_and_reading
    return is_under_headings and resembles_data and len(above) == len(below)


def _split_into_fields(lines: Sequence[tuple[int, str]]) -> list[_Row]:
    """Split the numbered lines of a table into fields, at the separator that the table uses.

    It takes (line number, text) for each line, and returns (line number, list of text fields) for
    each. If white space is the separator, quotes and a "dBm" after a number are removed.
    """
    separator = _guess_separator(lines)
    rows = []
    for number, line in lines:
        if separator == " ":
            bare = re.sub(r"(?i)(?<=\d)\s*dbm|\"", "", line)
            fields = [field.strip(",;") for field in bare.split()]
        else:
            reader = csv.reader([line], delimiter=separator, skipinitialspace=True)
            fields = [field.strip() for field in next(reader)]
        rows.append(_Row(number, fields))
    return rows


def _guess_separator(lines: Sequence[tuple[int, str]]) -> str:
    """Return the character that separates the columns of numbered lines, or " " for white space.

    Each line is (line number, text). The result is the first of semicolon, tab, "|" and comma that
    occurs in more than half of the sampled lines. Those are the lines among the last 200 that hold
    a negative number. Decimal commas, as in "-84,5", do not count. The first lines are not used,
    because they may be titles.
    """
    sample = [line.strip() for _, line in lines[-_ROWS_SAMPLED:] if re.search(r"-\d", line)]
    for separator in ";\t|,":
        if 2 * sum(separator in line for line in sample) > len(sample):
            return " " if separator == "," and _commas_are_decimal(sample) else separator
    return " "


def _commas_are_decimal(lines: Sequence[str]) -> bool:
    """Return whether "-84,5" in these lines of a table is one number, and not two columns.

    It is one number if more than half of the lines end in such a value or in a negative integer,
    and no line has a decimal point before a comma, as in "-84.5,". But it is two columns if there
    are at least four lines and the number after the comma rises on every line, as a row count does.
    """
    pattern = r"(?i)(?:.*[^,\s]\s+)?-\d+(?:,(\d+))?\s*(?:dbm)?"
    matches = [re.fullmatch(pattern, line) for line in lines]
    has_decimal_points = any(re.search(r"-\d+\.\d+,", line) for line in lines)
    if 2 * sum(map(bool, matches)) <= len(lines) or has_decimal_points:
        return False
    # Only 15 digits are read, so that each number fits a 64-bit integer.
    after_comma = [int(match[1][:15]) for match in matches if match and match[1]]
    return len(after_comma) < max(len(lines), 4) or bool(np.any(np.diff(after_comma) <= 0))


def _power_column(path: Path, headings: Sequence[str], rows: Sequence[_Row]) -> int:
    """Return the index of the table's column that holds the power in dBm.

    Each row is (line number, list of text fields), and columns count from 0. It is the column that
    is negative in at least half of the first 200 rows. If there are several, a heading with "dBm"
    decides, and then one with a word such as "RSSI" or "power". `path` is only for the error
    message.

    Raises:
        BadInput: If there is not exactly one such column.
    """
    sample = [row.fields for row in rows[:_ROWS_SAMPLED]]
    columns = []
    for n in range(len(sample[0])):
        negatives = sum((_parse_number(fields[n]) or 0) < 0 for fields in sample if n < len(fields))
        if 2 * negatives >= len(sample):
            columns.append(n)
    for pattern in _POWER_HEADINGS:
        named = [n for n in columns if n < len(headings) and re.search(pattern, headings[n], re.I)]
        columns = named or columns
    if len(columns) != 1:
        fault = "several columns could be" if columns else "no column is"
        raise BadInput(
            f"{path}: line {rows[0].line_number}: {fault} the power in dBm, such as -84; "
            "keep one such column, or write dBm in the heading of only that column"
        )
    return columns[0]
