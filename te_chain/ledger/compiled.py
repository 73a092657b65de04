"""The compiled contracts that ship in the package. Loading one needs no compiler."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from te_chain.core.errors import InputError

FORMAT = "te-chain-artifact/1"
VERSION = 2  # of the contracts that new deployments get
FOLDERS = {version: Path(__file__).parent / "artifacts" / f"v{version}" for version in (1, 2)}
FOLDER = FOLDERS[VERSION]


@dataclass(frozen=True)
class Artifact:
    name: str
    abi: list[dict[str, Any]]
    bytecode: bytes
    deployed_bytecode: bytes
    # Where the constructor writes each immutable variable into the code: its name to (start, length) pairs.
    immutable_references: dict[str, list[tuple[int, int]]]
    compiler: dict[str, Any]

    def immutables(self, code: bytes) -> dict[str, bytes] | None:
        """The immutable values in deployed code, or None if it is not this contract's code."""
        expected = bytearray(self.deployed_bytecode)
        values = {}
        for name, places in self.immutable_references.items():
            first, length = places[0]
            values[name] = code[first : first + length]
            # Every use must hold the same value, or one of them could hide a different address.
            for start, length in places:
                expected[start : start + length] = values[name]
        return values if len(code) == len(self.deployed_bytecode) and code == expected else None


@cache
def artifact(name: str, folder: Path = FOLDER) -> Artifact:
    path = folder / f"{name}.json"
    if not path.is_file():
        raise InputError(f"There is no compiled contract named {name} in {folder}.")
    stored = json.loads(path.read_text(encoding="utf-8"))
    return Artifact(
        name=name,
        abi=stored["abi"],
        bytecode=bytes.fromhex(stored["bytecode"][2:]),
        deployed_bytecode=bytes.fromhex(stored["deployed_bytecode"][2:]),
        immutable_references={
            variable: [(start, length) for start, length in places]
            for variable, places in stored["immutable_references"].items()
        },
        compiler=stored["compiler"],
    )
