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
ON_CHAIN_PROOFS = {
    "global": "the contract checked the power flow, limits and prices, and that no better dispatch exists",
    "stationary": "the contract checked the power flow and limits, and that each price is a marginal cost",
}


@dataclass(frozen=True)
class Finding:
    """One thing wrong on the ledger. A field that does not apply is None.

    Attributes:
        rule: A stable name for the kind of fault, such as "line-limit".
        message: What is wrong, as a sentence.
        round: The number of the round.
        transaction: The hash of the transaction that shows the fault.
        account: The name of the account, or its address if it has none.
        amount: The size of the fault, in `unit`.
    """

    rule: str
    message: str
    round: int | None = None
    transaction: str | None = None
    account: str | None = None
    amount: int | float | None = None
    unit: str = ""

    def __str__(self) -> str:
        return f"[{self.rule}] {self.text}"

    @property
    def text(self) -> str:
        """The message, followed by the round, account, amount and transaction that it is about."""
        size = f"{self.amount:,}" if isinstance(self.amount, int) else f"{self.amount or 0:,.6g}"
        facts = {
            "round": self.round,
            "account": self.account,
            "amount": None if self.amount is None else f"{size} {self.unit}".strip(),
            "transaction": self.transaction,
        }
        place = ", ".join(f"{name} {value}" for name, value in facts.items() if value is not None)
        return self.message + (f" ({place})" if place else "")


@dataclass(frozen=True)
class RoundVerdict:
    """What the audit found in one round."""

    round: int
    phase: str  # open, cleared, settled or cancelled
    market: str | None  # None if the round's document cannot be read
    optimality: Optimality | None  # None while there is no result
    payouts: int = 0  # how many were recomputed
    findings: tuple[Finding, ...] = ()
    notes: tuple[str, ...] = ()
    cross_checked: int = 0  # how many dispatches pandapower's power flow checked
    on_chain_proof: str | None = None  # what the contract itself proved: "global" or "stationary"

    @property
    def ok(self) -> bool:
        return not self.findings

    def to_json(self) -> dict[str, Any]:
        """Returns the verdict with a count of its findings, which the report lists."""
        return {**asdict(self), "ok": self.ok, "findings": len(self.findings), "notes": list(self.notes)}


@dataclass(frozen=True)
class AuditReport:
    """The outcome of an audit. `str(report)` is what `te-chain audit` prints.

    Attributes:
        findings: Everything that is wrong on the ledger, in the rounds too.
        unfinished: Why the audit could not finish, such as history that the node lacks.
        verdicts: One for each round that was checked.
        notes: Remarks on the deployment that are no fault. Each verdict has its own.
        owed_units: What the escrow owes, in token units. None if the audit did not get that far.
        held_units: What the token says that the escrow holds.
        last_block: The block of the last event, so that an archive and its chain give the same.
        runs: How many first bills, each of one connection for one settlement period, were recomputed.
        corrections: How many later bills were.
    """

    chain_id: int
    exchange: str
    test_token: bool
    findings: tuple[Finding, ...]
    verdicts: tuple[RoundVerdict, ...] = ()
    notes: tuple[str, ...] = ()
    accounts: int = 0
    owed_units: int | None = None
    held_units: int | None = None
    last_block: int | None = None
    last_transaction: str | None = None
    unfinished: tuple[str, ...] = ()
    runs: int = 0
    corrections: int = 0

    @property
    def ok(self) -> bool:
        """Whether the audit finished and found nothing wrong."""
        return not self.findings and not self.unfinished

    @property
    def rounds(self) -> int:
        """The number of rounds that were checked."""
        return len(self.verdicts)

    def to_json(self) -> dict[str, Any]:
        """Returns the document of `te-chain audit --json`."""
        return {
            "format": FORMAT,
            "ok": self.ok,
            "rounds": self.rounds,
            **vars(self),
            "findings": [asdict(finding) for finding in self.findings],
            "verdicts": [verdict.to_json() for verdict in self.verdicts],
            "notes": list(self.notes),
            "unfinished": list(self.unfinished),
        }

    def __str__(self) -> str:
        notes = [*self.notes, *(f"Round {v.round}: {note}" for v in self.verdicts for note in v.notes)]
        lines = [
            self._headline(),
            *_first([f"  {finding}" for finding in self.findings]),
            *_first([f"  Missing  {cause}" for cause in self.unfinished]),
            *(f"  {label:<9}{text}" for label, text in self._facts()),
            *_first([f"  Note     {note}" for note in notes]),
        ]
        return "\n".join(map(printable, lines))

    def _headline(self) -> str:
        if self.findings:
            more = " It could not finish, so there may be more." if self.unfinished else ""
            return f"Audit FAILED, with {counted(len(self.findings), 'finding')}.{more}"
        return "The audit could not finish, and has no finding." if self.unfinished else "Audit passed."

    def _facts(self) -> list[tuple[str, str]]:
        token = "the test token, which anyone can mint" if self.test_token else "not the test token"
        facts = [("Exchange", f"{self.exchange} on chain {self.chain_id}"), ("Token", token)]
        if self.owed_units is None:
            return [*facts, ("Rounds", "not checked")]
        phases = Counter(verdict.phase for verdict in self.verdicts)
        proofs = Counter(_PROOFS[v.optimality] if v.ok else "at fault" for v in self.verdicts if v.optimality)
        held = "an unknown number" if self.held_units is None else f"{self.held_units:,}"
        dispatches = sum(verdict.cross_checked for verdict in self.verdicts)
        cross_checked = f"{dispatches:,} dispatch{'es' * (dispatches != 1)} also run through pandapower"
        proven = Counter(verdict.on_chain_proof for verdict in self.verdicts if verdict.optimality)
        bills = f"{counted(self.runs, 'bill')} and {counted(self.corrections, 'correction')}"
        return [
            *facts,
            ("Code", "the released contracts, made by their released constructors"),
            ("Rounds", ", ".join(f"{count:,} {phase}" for phase, count in phases.items()) or "none"),
            *(("Results", f"{count:,} {proof}") for proof, count in proofs.items()),
            *(
                ("Proof", f"in {counted(proven[kind], 'round')} {words}")
                for kind, words in ON_CHAIN_PROOFS.items()
                if proven[kind]
            ),
            *[
                (
                    "Proof",
                    f"in {counted(proven[None], 'round')} the oracles alone vouched for the prices",
                )
            ]
            * bool(proven[None]),
            *[("Physics", cross_checked)] * bool(dispatches),
            ("Payouts", f"{sum(verdict.payouts for verdict in self.verdicts):,} recomputed to the unit"),
            *[("Meters", f"{bills} recomputed to the unit")] * bool(self.runs),
            ("Escrow", f"owes {counted(self.accounts, 'account')} {self.owed_units:,} units; holds {held}"),
            ("Up to", f"block {self.last_block}, transaction {self.last_transaction}"),
        ]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _first(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_SHOWN
    return lines if more <= 0 else [*lines[:_MOST_SHOWN], f"  ... and {more:,} more, which the JSON lists"]
