"""The audit of a whole deployment: its code, every round, and every balance."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from eth_abi.exceptions import DecodingError

from te_chain.audit.checkpoint import Checkpoint
from te_chain.audit.code import code_findings, is_test_token
from te_chain.audit.findings import AuditReport, Finding, RoundVerdict
from te_chain.audit.history import History
from te_chain.audit.reconciling import book_findings, holdings, record_gap
from te_chain.audit.rounds import audit_round, missing_events
from te_chain.chain import Block, Reorganised
from te_chain.ledger.contract import Event
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import RoundRecord

Progress = Callable[[int, int], None]
_CATCH_UPS = 3


def audit_ledger(
    ledger: Ledger,
    progress: Progress | None = None,
    *,
    state: Path | str | None = None,
    save_every_s: float = 10,
) -> AuditReport:
    """`progress` hears of rounds done and in all. With `state`, it resumes from that file and keeps it.

    Whatever is wrong on the ledger is a finding. A node that cannot be reached raises ChainError.
    """
    findings = tuple(code_findings(ledger))
    blank = AuditReport(ledger.deployment.chain_id, ledger.exchange.address, is_test_token(ledger), findings)
    if findings:
        return blank
    try:
        return _scanned(ledger, blank, progress, None if state is None else Path(state), save_every_s)
    except (DecodingError, UnicodeDecodeError) as error:
        message = f"an event or an answer of the node cannot be decoded: {error}"
        return replace(blank, findings=(Finding("events", message),))


def _scanned(
    ledger: Ledger, blank: AuditReport, progress: Progress | None, path: Path | None, save_every_s: float
) -> AuditReport:
    saved = Checkpoint.load(path, ledger.deployment) if path else None
    if saved and not _stands(ledger, saved.block, saved.block_hash):
        note = f"Block {saved.block} is not as the state file has it, so the audit started anew."
    elif saved:
        scan = _Scan(ledger, progress, path, save_every_s)
        scan.resume(saved)
        report = scan.run(replace(blank, notes=(f"Resumed after block {saved.block}.",)))
        if not scan.mismatches:
            return report
        # The node of an earlier run may have left events out.
        note = "The state file does not lead to the contract's balances, so the audit started anew."
    return _Scan(ledger, progress, path, save_every_s).run(replace(blank, notes=(note,) if saved else ()))


def _stands(ledger: Ledger, number: int, block_hash: str) -> bool:
    return number <= ledger.chain.head().number and ledger.chain.block(number).hash == block_hash


class _Scan:
    def __init__(self, ledger: Ledger, progress: Progress | None, path: Path | None, every_s: float) -> None:
        self.mismatches: list[Finding] = []  # between the events and the state
        self._ledger, self._progress, self._path, self._every_s = ledger, progress, path, every_s
        self._history = History(ledger.decimals)
        self._at = Checkpoint(ledger.deployment.block - 1)
        self._verdicts: dict[int, RoundVerdict] = {}
        self._faulty: dict[int, int] = {}  # each such round's first block
        self._total = ledger.round_count()
        self._saved_at = time.monotonic()

    def resume(self, saved: Checkpoint) -> None:
        self._at = saved
        self._history.books.restore(saved.books)
        self._verdicts = {verdict.round: verdict for verdict in saved.passed}
        for number, first in saved.again:
            for event in self._ledger.events(first, saved.block, [None, number.to_bytes(32)]):
                if event.args.get("round") == number and self._take(event, self._history.follow):
                    break

    def run(self, report: AuditReport) -> AuditReport:
        ledger, books = self._ledger, self._history.books
        # Most nodes keep only recent states, so the balances are compared as near the head as can be.
        head = self._read_to(ledger.chain.head())
        for _ in range(_CATCH_UPS):
            if (newest := ledger.chain.head()).number <= head.number:
                break
            head = self._read_to(newest)
        gaps = [
            (record, record_gap(ledger, record, head.number)) for record in self._history.records.values()
        ]
        self.mismatches += book_findings(ledger, books, head.number)
        owed_units, held_units, shortfalls = holdings(ledger, head.number)
        if not _stands(ledger, head.number, head.hash):
            raise Reorganised
        self._save()
        for record, gap in gaps:
            self._judge(record, gap)
        if len(self._verdicts) != books.opened:
            self.mismatches.append(missing_events("a round could not be read again"))
        verdicts = tuple(self._verdicts[number] for number in sorted(self._verdicts))
        spare_units = (held_units or 0) - owed_units
        spare = [f"The escrow holds {spare_units:,} units that nobody deposited."] * (spare_units > 0)
        return replace(
            report,
            findings=(*shortfalls, *self.mismatches, *(own for v in verdicts for own in v.findings)),
            verdicts=verdicts,
            notes=(*report.notes, *spare),
            accounts=len(books.accounts),
            owed_units=owed_units,
            held_units=held_units,
            last_block=self._at.last_block,
            last_transaction=self._at.last_transaction,
        )

    def _read_to(self, head: Block) -> Block:
        at = self._at
        before = (at.block, at.block_hash)
        for event in self._ledger.events(at.block + 1, head.number):
            log = event.log
            if log.block_number != at.block and time.monotonic() - self._saved_at >= self._every_s:
                self._save()
            at.block, at.block_hash = log.block_number, log.block_hash
            at.last_block, at.last_transaction = log.block_number, log.tx_hash
            self._take(event, lambda event: self._history.apply(event)[1])
        if before[1] and not _stands(self._ledger, *before):
            raise Reorganised
        at.block, at.block_hash = head.number, head.hash
        return head

    def _take(self, event: Event, apply: Callable[[Event], RoundRecord | None]) -> bool:
        """Whether the event ended a round."""
        try:
            ended = apply(event)
        except LookupError:
            number = event.args.get("round")
            if all(finding.round != number for finding in self.mismatches):
                what = f"{event.name} cannot follow the events before it"
                self.mismatches.append(missing_events(what, number, event.log.tx_hash))
            return False
        if ended:
            self._judge(ended, record_gap(self._ledger, ended, None))
        return ended is not None

    def _judge(self, record: RoundRecord, gap: Finding | None) -> None:
        if gap:
            verdict = RoundVerdict(record.number, record.phase.name.lower(), None, None, findings=(gap,))
        else:
            verdict = audit_round(self._ledger, record)
        self._verdicts[record.number] = verdict
        if not verdict.ok:
            self._faulty[record.number] = record.opened_block
        if self._progress:
            self._progress(len(self._verdicts), max(self._total, self._history.books.opened))

    def _save(self) -> None:
        if self._path and self._at.block_hash and not self.mismatches:
            pending = [(number, record.opened_block) for number, record in self._history.records.items()]
            replace(
                self._at,
                books=self._history.books.to_json(),
                passed=[verdict for verdict in self._verdicts.values() if verdict.ok],
                again=[*self._faulty.items(), *pending],
            ).save(self._path, self._ledger.deployment)
        self._saved_at = time.monotonic()
