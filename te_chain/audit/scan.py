"""The audit of a whole deployment: its code, every round, and every balance."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from eth_abi.exceptions import DecodingError

from te_chain.audit.accounts import InconsistentError
from te_chain.audit.checkpoint import Checkpoint
from te_chain.audit.code import check_code, is_test_token
from te_chain.audit.findings import AuditReport, Finding, RoundVerdict
from te_chain.audit.gaps import check_directory, missing_events, what_to_keep, without_node_faults
from te_chain.audit.history import Batch, History
from te_chain.audit.reconciling import book_findings, holdings, record_gap, standing_notes
from te_chain.audit.rounds import audit_round
from te_chain.chain import Cursor, MissingHistory, Position, Reorganised, is_canonical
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
    cross_check: bool = False,
) -> AuditReport:
    """Audits a deployment from its ledger alone.

    Whatever is wrong on the ledger is a finding. History that a node lacks is never one: the report then
    lists it under `unfinished`, and is not `ok`.

    Args:
        ledger: The deployment, on a node or replayed from an archive.
        progress: Called with the number of rounds done, and of all rounds.
        state: A file to resume from, which is then kept up to date.
        save_every_s: How often that file is written.
        cross_check: Whether to run each dispatch through pandapower's power flow as well.

    Raises:
        ChainError: The node cannot be reached, or the chain reorganised during the audit.
        InputError: The state file is damaged, or is of another deployment.
    """
    findings, unfinished = check_code(ledger)
    deployment = ledger.deployment
    blank = AuditReport(
        deployment.chain_id, ledger.exchange.address, is_test_token(ledger), findings, unfinished=unfinished
    )
    if findings or unfinished:
        return blank
    path = None if state is None else Path(state)
    try:
        check_directory(ledger)
        report = _scanned(blank, path, lambda: _Scan(ledger, progress, path, save_every_s, cross_check))
    except MissingHistory as error:
        return replace(blank, unfinished=(str(error), what_to_keep(ledger)))
    except UnicodeDecodeError as error:
        return replace(
            blank, findings=(Finding("events", f"an event holds text that is not UTF-8: {error}"),)
        )
    except DecodingError as error:
        report = replace(blank, findings=(Finding("events", f"an event cannot be decoded: {error}"),))
    return without_node_faults(ledger, report)


def _scanned(blank: AuditReport, path: Path | None, new_scan: Callable[[], "_Scan"]) -> AuditReport:
    """Resumes from the state file if it can be used, and otherwise reads the whole history."""
    scan = new_scan()
    saved = Checkpoint.load(path, scan.ledger.deployment) if path else None
    if saved is None:
        return scan.run(blank)
    if not is_canonical(scan.ledger.chain, Position(saved.block, saved.block_hash)):
        cause = f"Block {saved.block} is not as the state file has it"
    elif scan.cross_check and not saved.cross_checked:
        cause = "The state file's rounds were not cross-checked"
    else:
        scan.resume(saved)
        report = scan.run(replace(blank, notes=(f"Resumed after block {saved.block}.",)))
        if not scan.mismatches:
            return report
        # The node of an earlier run may have left events out.
        cause = "The state file does not lead to the contract's balances"
    return new_scan().run(replace(blank, notes=(f"{cause}, so the audit started anew.",)))


class _Scan:
    """One pass over the events, which audits each round as it ends."""

    def __init__(
        self, ledger: Ledger, progress: Progress | None, path: Path | None, every_s: float, cross_check: bool
    ) -> None:
        self.ledger, self.cross_check = ledger, cross_check
        self.mismatches: list[Finding] = []  # between the events and the contracts' state
        self._progress, self._path, self._every_s = progress, path, every_s
        self._history = History(ledger)
        self._cursor = Cursor(ledger.chain, ledger.deployment.block)
        self._last_event: tuple[int | None, str | None] = (None, None)  # its block and transaction
        self._verdicts: dict[int, RoundVerdict] = {}
        self._faulty: dict[int, int] = {}  # the first block of each round that has a finding
        self._round_count = ledger.round_count()
        self._run_findings: list[Finding] = []
        self._run_count = self._correction_count = 0

    def resume(self, saved: Checkpoint) -> None:
        self._cursor.position = Position(saved.block, saved.block_hash)
        self._last_event = (saved.last_block, saved.last_transaction)
        self._history.books.restore(saved.books)
        self._run_count, self._correction_count = saved.runs, saved.corrections
        self._verdicts = {verdict.round: verdict for verdict in saved.passed}
        for number, first in saved.again:
            try:
                ended = self._history.follow_again(number, first, saved.block)
            except LookupError:
                continue  # `run` reports the round as one that could not be read again.
            if ended:
                self._audit_round(ended, record_gap(self.ledger, ended, None))

    def run(self, report: AuditReport) -> AuditReport:
        ledger, books = self.ledger, self._history.books
        # Most nodes keep only recent states, so the balances are compared as near the head as can be.
        for _ in range(1 + _CATCH_UPS):
            if not self._read_new_blocks():
                break
        head = self._cursor.head
        unended = [
            (record, record_gap(ledger, record, head.number)) for record in self._history.records.values()
        ]
        self.mismatches += book_findings(ledger, self._history, head.number)
        owed_units, held_units, shortfalls = holdings(ledger, head.number)
        self._cursor.check()
        self._save(Position(head.number, head.hash))
        for record, gap in unended:
            self._audit_round(record, gap)
        if len(self._verdicts) != books.opened:
            self.mismatches.append(missing_events("a round could not be read again"))
        verdicts = tuple(self._verdicts[number] for number in sorted(self._verdicts))
        spare_units = (held_units or 0) - owed_units
        spare = [f"The escrow holds {spare_units:,} units that nobody deposited."] * (spare_units > 0)
        return replace(
            report,
            findings=(
                *shortfalls,
                *self.mismatches,
                *(found for v in verdicts for found in v.findings),
                *self._run_findings,
            ),
            verdicts=verdicts,
            notes=(*report.notes, *spare, *standing_notes(ledger, books)),
            runs=self._run_count,
            corrections=self._correction_count,
            accounts=len(books.accounts),
            owed_units=owed_units,
            held_units=held_units,
            last_block=self._last_event[0],
            last_transaction=self._last_event[1],
        )

    def _read_new_blocks(self) -> bool:
        """Takes the events up to the head, and returns whether there was any new block."""
        before = self._cursor.position
        if self._cursor.rewind() and before:
            raise Reorganised
        for batch in self._cursor.read(self._history.read, self._save, self._every_s):
            self._last_event = (batch.log.block_number, batch.log.tx_hash)
            self._take(batch)
        return self._cursor.position != before

    def _take(self, batch: Batch) -> None:
        """Applies a transaction, and audits the rounds that it ends and the bills that it makes."""
        try:
            movements, ended = self._history.apply(batch)
        except InconsistentError as error:
            if all(finding.round != error.round for finding in self.mismatches):
                self.mismatches.append(Finding(error.rule, str(error), error.round, batch.log.tx_hash))
            return
        for record in ended:
            self._audit_round(record, record_gap(self.ledger, record, None))
        for run in (movement.run for movement in movements if movement.run):
            self._run_findings += self._history.runs.findings(run)
            self._run_count += not run.earlier_units
            self._correction_count += bool(run.earlier_units)

    def _audit_round(self, record: RoundRecord, gap: Finding | None) -> None:
        if gap:
            verdict = RoundVerdict(record.number, record.phase.name.lower(), None, None, findings=(gap,))
        else:
            verdict = audit_round(self.ledger, record, cross_check=self.cross_check, history=self._history)
        self._verdicts[record.number] = verdict
        if not verdict.ok:
            self._faulty[record.number] = record.opened_block
        if self._progress:
            self._progress(len(self._verdicts), max(self._round_count, self._history.books.opened))

    def _save(self, position: Position) -> None:
        # A checkpoint vouches for every run before it, so none is written after a wrong one.
        if self._path and not self.mismatches and not self._run_findings:
            pending = [(number, record.opened_block) for number, record in self._history.records.items()]
            Checkpoint(
                *(*position, *self._last_event),
                books=self._history.books.to_json(),
                passed=[verdict for verdict in self._verdicts.values() if verdict.ok],
                again=[*self._faulty.items(), *pending],
                cross_checked=self.cross_check,
                runs=self._run_count,
                corrections=self._correction_count,
            ).save(self._path, self.ledger.deployment)
