"""Rows that spill to disk, so that a year of rounds needs no more memory than a day."""

import json
import marshal
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Any, TextIO
from weakref import finalize

from te_chain.core.errors import InputError
from te_chain.core.spreadsheet import write_csv

_MEMORY_BYTES = 2**20
_BATCH_ROWS = 2000
_SCALARS = {str, int, float, bool, type(None)}


class Table:
    """Rows read back as they would from JSON. They are kept in batches in Python's own, faster, format."""

    def __init__(self, rows: Iterable[Mapping[str, Any]] = ()) -> None:
        self.columns: dict[str, None] = {}
        self._count = 0
        self._file = SpooledTemporaryFile(_MEMORY_BYTES)  # noqa: SIM115 - closed below
        finalize(self, self._file.close)
        self.extend(rows)

    def extend(self, rows: Iterable[Mapping[str, Any]]) -> None:
        remaining = map(dict, rows)
        while batch := list(islice(remaining, _BATCH_ROWS)):
            if not _SCALARS.issuperset(map(type, chain.from_iterable(map(dict.values, batch)))):
                batch = json.loads(json.dumps(batch, allow_nan=False))
            self.columns |= dict.fromkeys(chain.from_iterable(batch))
            stored = marshal.dumps(batch)
            self._file.seek(0, 2)
            self._file.write(len(stored).to_bytes(8) + stored)
            self._count += len(batch)

    def lines(self) -> Iterator[str]:
        """Yields each row as JSON."""
        return map(json.JSONEncoder(allow_nan=False).encode, self)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        place = self._file.seek(0)
        while size := int.from_bytes(self._file.read(8)):
            yield from marshal.loads(self._file.read(size))
            place = self._file.seek(place + 8 + size)

    def __len__(self) -> int:
        return self._count


def write_json(document: Mapping[str, Any], file: TextIO) -> None:
    """One JSON object, with a line for each row of its tables."""
    for index, (key, value) in enumerate(document.items()):
        file.write(f"{',' if index else '{'}\n  {json.dumps(key)}: ")
        if isinstance(value, Table):
            file.write("[")
            file.writelines(f"{',' if row else ''}\n    {line}" for row, line in enumerate(value.lines()))
            file.write("\n  ]")
        else:
            file.write(json.dumps(value, allow_nan=False))
    file.write("\n}\n")


def write_tables(document: Mapping[str, Any], folder: Path, overwrite: bool = False) -> None:
    """A CSV file for each table. None replaces a file unasked, as that could be one of the scenario's own."""
    tables = {
        folder / f"{name}.csv": rows
        for name, rows in document.items()
        if isinstance(rows, Table) and len(rows)
    }
    for path in tables:
        if path.exists() and not overwrite:
            raise InputError(f"{path} already exists. Choose another folder, or add --overwrite.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, table in tables.items():
        # Spreadsheets need a byte-order mark to read anything but ASCII.
        encoding = "utf-8-sig" if any("\\u" in line for line in table.lines()) else "utf-8"
        with path.open("w", encoding=encoding, newline="") as file:
            write_csv(file, list(table.columns), table)


def plain(document: Mapping[str, Any]) -> dict[str, Any]:
    """The document with its tables as lists."""
    return {key: list(value) if isinstance(value, Table) else value for key, value in document.items()}
