"""Where a long audit has got to, kept in a file."""

import json
from dataclasses import asdict, dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any

from te_chain.audit.findings import RoundVerdict
from te_chain.core.errors import InputError
from te_chain.core.results import Optimality
from te_chain.ledger.deployment import Deployment

FORMAT = "te-chain-audit-state/1"


@dataclass
class Checkpoint:
    """An audit's state after a block. Only rounds that ended and passed are done; the rest are read again."""

    block: int
    block_hash: str = ""
    last_block: int | None = None
    last_transaction: str | None = None
    books: dict[str, Any] = field(default_factory=dict)
    passed: list[RoundVerdict] = field(default_factory=list)
    again: list[tuple[int, int]] = field(default_factory=list)  # each other round, and its first block
    cross_checked: bool = False
    runs: int = 0
    corrections: int = 0

    def save(self, path: Path, deployment: Deployment) -> None:
        state = {**vars(self), "passed": [asdict(verdict) for verdict in self.passed]}
        document = {"format": FORMAT, **_identity(deployment), "digest": _digest(state), "state": state}
        # Renaming is atomic, so an audit that is killed leaves the last checkpoint whole.
        partial = path.with_name(path.name + ".partial")
        partial.write_text(json.dumps(document) + "\n", encoding="utf-8")
        partial.replace(path)

    @classmethod
    def load(cls, path: Path, deployment: Deployment) -> "Checkpoint | None":
        """Reads the file, or returns None if there is none. Raises InputError if it is not this audit's."""
        if not path.exists():
            if not path.parent.is_dir():
                raise InputError(f"{path}: there is no folder {path.parent}")
            return None
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] != FORMAT:
                raise ValueError(f"its format is {stored['format']!r}, and this version reads {FORMAT!r}")
            if any(stored[key] != value for key, value in _identity(deployment).items()):
                raise ValueError(
                    f"it is of another deployment, {stored['exchange']} on chain {stored['chain_id']}, "
                    f"made by transaction {stored['created']}"
                )
            state = stored["state"]
            if stored["digest"] != _digest(state):
                raise ValueError("it has been changed or damaged")
            return cls(**{**state, "passed": list(map(_verdict, state["passed"]))})
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            cause = error if type(error) is ValueError else "it is not the state of an audit"
            raise InputError(
                f"Cannot resume from {path}: {cause}. Name another file to start anew."
            ) from None


def _identity(deployment: Deployment) -> dict[str, Any]:
    return {
        "chain_id": deployment.chain_id,
        "exchange": deployment.contracts["Exchange"],
        "created": deployment.transactions["Exchange"].lower(),
    }


def _digest(state: dict[str, Any]) -> str:
    return sha256(json.dumps(state).encode()).hexdigest()


def _verdict(stored: dict[str, Any]) -> RoundVerdict:
    optimality = Optimality(stored["optimality"]) if stored["optimality"] else None
    return RoundVerdict(
        **{**stored, "optimality": optimality, "findings": (), "notes": tuple(stored["notes"])}
    )
