"""A table of readings, with a row for each cycle and a named column for each quantity."""

from collections import defaultdict
from typing import Any

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.link.format.schedule import CYCLE_NUMBERS


class CycleTable:
    """Rows of readings. Every row has a `cycle`, and the same columns as the others."""

    def __init__(self) -> None:
        """Start with no rows."""
        self._lists = defaultdict[str, list[Any]](list)
        self._arrays: dict[str, Array] = {}

    def add(self, **readings: Any) -> None:
        """Add a row. Each reading is a number or an array."""
        for name, value in readings.items():
            self._lists[name].append(value)
        self._arrays.clear()

    def __len__(self) -> int:
        """Return the number of rows."""
        return len(self._lists["cycle"])

    def __getitem__(self, name: str) -> Array:
        """Return a column, of shape (rows, ...). Arrays of unequal length are padded with NaN."""
        if name not in self._arrays:
            values = self._lists[name]
            if values and isinstance(values[0], np.ndarray):
                shape = len(values), max(map(len, values)), *values[0].shape[1:]
                column = np.full(shape, np.nan, values[0].dtype)
                for row, value in zip(column, values, strict=True):
                    row[: len(value)] = value
            else:
                column = np.array(values)
            self._arrays[name] = column
        return self._arrays[name]

    def rows_of(self, cycles: Array) -> Array:
        """Return the index of the row of each cycle number, or −1 where there is none."""
        rows = np.full(CYCLE_NUMBERS, -1)
        rows[self["cycle"].astype(int)] = np.arange(len(self))
        return np.asarray(rows[cycles.astype(int) % CYCLE_NUMBERS])
