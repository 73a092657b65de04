"""What an audit reports."""

from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

from te_chain.client.text import printable
from te_chain.core.results import Optimality

FORMAT = "te-chain-audit/1"
TOKEN_UNITS = "token units"
_MOST_SHOWN = 50
_PROOFS = {
    Optimality.GLOBAL: "proven globally optimal",
    Optimality.LOCAL: "proven locally optimal only",
    Optimality.REPLAYED: "replayed, with the one outcome that the rule allows",
    Optimality.UNPROVEN: "valid, but not proven optimal",
}


@dataclass(frozen=True)
class Finding:
    """One thing wrong. A field is None where it does not apply, as `round` does not to the code."""

    rule: str
    message: str
    round: int | None = None
    transaction: str | None = None
    account: str | None = None  # its name, or its address if it has none
    amount: int | float | None = None
    unit: str = ""

    def __str__(self) -> str:
        size = f"{self.amount:,}" if isinstance(self.amount, int) else f"{self.amount or 0:,.6g}"
        facts = {
            "round": self.round,
            "account": self.account,
            "amount": None if self.amount is None else f"{size} {self.unit}".strip(),
            "transaction": self.transaction,
        }
        place = ", ".join(f"{name} {value}" for name, value in facts.items() if value is not None)
        return f"[{self.rule}] {self.message}" + (f" ({place})" if place else "")


@dataclass(frozen=True)
class RoundVerdict:
    round: int
    phase: str  # open, cleared, settled or cancelled
    market: str | None  # None if the round's document cannot be read
    optimality: Optimality | None  # None while there is no result
    payouts: int = 0  # how many were recomputed
    findings: tuple[Finding, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        return not self.findings

    def to_json(self) -> dict[str, Any]:
        """The findings are counted here, and listed by the report."""
        return {**asdict(self), "ok": self.ok, "findings": len(self.findings), "notes": list(self.notes)}


@dataclass(frozen=True)
class AuditReport:
    chain_id: int
    exchange: str
    test_token: bool
    findings: tuple[Finding, ...]  # those of the rounds too
    verdicts: tuple[RoundVerdict, ...] = ()
    notes: tuple[str, ...] = ()  # of the deployment; each verdict has its own
    accounts: int = 0
    owed_units: int | None = None
    held_units: int | None = None
    last_block: int | None = None  # of the last event, so an archive and its chain give the same
    last_transaction: str | None = None

    @property
    def ok(self) -> bool:
        return not self.findings

    @property
    def rounds(self) -> int:
        return len(self.verdicts)

    def to_json(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "ok": self.ok,
            "rounds": self.rounds,
            **vars(self),
            "findings": [asdict(finding) for finding in self.findings],
            "verdicts": [verdict.to_json() for verdict in self.verdicts],
            "notes": list(self.notes),
        }

    def __str__(self) -> str:
        notes = [*self.notes, *(f"Round {v.round}: {note}" for v in self.verdicts for note in v.notes)]
        lines = [
            "Audit passed." if self.ok else f"Audit FAILED, with {counted(len(self.findings), 'finding')}.",
            *_first([f"  {finding}" for finding in self.findings]),
            *(f"  {label:<9}{text}" for label, text in self._facts()),
            *_first([f"  Note     {note}" for note in notes]),
        ]
        return "\n".join(map(printable, lines))

    def _facts(self) -> list[tuple[str, str]]:
        token = "the test token, which anyone can mint" if self.test_token else "not the test token"
        facts = [("Exchange", f"{self.exchange} on chain {self.chain_id}"), ("Token", token)]
        if self.owed_units is None:
            return [*facts, ("Rounds", "not checked")]
        phases = Counter(verdict.phase for verdict in self.verdicts)
        proofs = Counter(_PROOFS[v.optimality] if v.ok else "at fault" for v in self.verdicts if v.optimality)
        held = "an unknown number" if self.held_units is None else f"{self.held_units:,}"
        return [
            *facts,
            ("Code", "the released contracts, made by their released constructors"),
            ("Rounds", ", ".join(f"{count:,} {phase}" for phase, count in phases.items()) or "none"),
            *(("Results", f"{count:,} {proof}") for proof, count in proofs.items()),
            ("Payouts", f"{sum(verdict.payouts for verdict in self.verdicts):,} recomputed to the unit"),
            ("Escrow", f"owes {counted(self.accounts, 'account')} {self.owed_units:,} units; holds {held}"),
            ("Up to", f"block {self.last_block}, transaction {self.last_transaction}"),
        ]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _first(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_SHOWN
    return lines if more <= 0 else [*lines[:_MOST_SHOWN], f"  ... and {more:,} more, which the JSON lists"]
