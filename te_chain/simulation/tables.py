"""Rows that spill to disk, so that a year of rounds needs no more memory than a day."""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Any, TextIO
from weakref import finalize

from te_chain.core.errors import InputError
from te_chain.core.spreadsheet import write_csv

_MEMORY_BYTES = 2**20


class Table:
    def __init__(self, rows: Iterable[Mapping[str, Any]] = ()) -> None:
        self.columns: dict[str, None] = {}
        self._count = 0
        self._file = SpooledTemporaryFile(_MEMORY_BYTES, "w+", encoding="utf-8")  # noqa: SIM115 - closed below
        finalize(self, self._file.close)
        self.extend(rows)

    def extend(self, rows: Iterable[Mapping[str, Any]]) -> None:
        self._file.seek(0, 2)
        for row in rows:
            self.columns |= dict.fromkeys(row)
            self._file.write(json.dumps(row, allow_nan=False) + "\n")
            self._count += 1

    def lines(self) -> Iterator[str]:
        self._file.seek(0)
        return (line.rstrip("\n") for line in self._file)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return map(json.loads, self.lines())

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
