"""Gathers a program's variables and sparse constraints, a family at a time."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from te_chain.grid.linear import Floats, Indices


class Rows:
    """Sparse rows, each with one right-hand side."""

    def __init__(self) -> None:
        self.count = 0
        self.sides: list[Floats] = []
        self.entries: list[tuple[Indices, Indices, Floats]] = []

    def add(self, sides: Floats | Sequence[float]) -> Indices:
        """Adds an empty row for each right-hand side, and returns their indices."""
        self.sides.append(np.asarray(sides, float))
        self.count += len(sides)
        return np.arange(self.count - len(sides), self.count)

    def put(self, rows: Indices, columns: Indices, values: Floats | Indices | float) -> None:
        """Adds to these entries, with broadcasting. A negative row or column drops the entry."""
        at, to, by = np.broadcast_arrays(rows, columns, values)
        self.entries.append((at.ravel(), to.ravel(), by.ravel().astype(float)))

    def matrix(self, width: int) -> "sparse.csc_array[np.float64]":
        if not self.entries:
            return sparse.csc_array((self.count, width))
        rows, columns, values = (np.concatenate(part) for part in zip(*self.entries, strict=True))
        kept = (np.abs(values) > 1e-13) & (rows >= 0) & (columns >= 0)
        return sparse.csc_array((values[kept], (rows[kept], columns[kept])), shape=(self.count, width))
