"""The audit of one round: its result by its market's own check, and its payouts by ours."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

from te_chain.audit.arithmetic import collateral_step
from te_chain.audit.findings import TOKEN_UNITS, Finding, RoundVerdict
from te_chain.audit.gaps import is_behind_node, missing_events
from te_chain.audit.notes import payout_notes, price_notes
from te_chain.audit.payouts import Recomputed, recompute
from te_chain.client.published import read_auction
from te_chain.client.verification import rule_mismatch, verdict_on
from te_chain.core.results import Fault, Optimality, Result, Verdict
from te_chain.ledger.contract import items, unpack
from te_chain.ledger.documents import UnreadableError
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import Phase, Proposal, RoundRecord
from te_chain.ledger.results import read_result
from te_chain.markets.auction import Auction

# What a published document of the wrong shape can raise while it is being read.
MALFORMED = (UnreadableError, ArithmeticError, AttributeError, LookupError, TypeError, ValueError)


def audit_round(ledger: Ledger, record: RoundRecord, *, cross_check: bool = False) -> RoundVerdict:
    """Checks as much as the round has reached: its document, its result and its payouts.

    With `cross_check`, a result that passes is also run through pandapower's power flow. Raises ChainError
    only if the node cannot be reached or lacks history.
    """
    auction, findings = _auction(ledger, record)
    name = auction.market if auction else None
    verdict = partial(RoundVerdict, record.number, record.phase.name.lower(), name)
    accepted = record.accepted
    if record.phase is Phase.CANCELLED:
        # Nobody was paid, and to leave an unreadable round without a result is what oracles should do.
        return verdict(None, notes=tuple(finding.message for finding in findings))
    if accepted is None:
        return verdict(None, findings=tuple(findings))
    if gap := _gap(ledger, record, accepted):
        return verdict(Optimality.UNPROVEN, findings=(missing_events(gap, record.number, record.opened_tx),))

    book = auction.book if auction else record.book(ledger.directory().name)
    try:
        result = read_result(ledger, record, book, accepted)
    except MALFORMED as error:
        message = f"{error}, so neither the result nor its payouts can be checked"
        findings.append(Finding("evidence", message, record.number, accepted.chunks[0].tx_hash))
        return verdict(Optimality.UNPROVEN, findings=tuple(findings))
    checked = verdict_on(auction, result) if auction and not findings else Verdict((), Optimality.UNPROVEN)
    faults, dispatches = list(checked.faults), 0
    if cross_check and auction and not findings and not faults:
        dispatches, faults = _cross_check(auction, result)
    is_skipped = cross_check and auction and auction.network and auction.network.circuit
    skipped = (
        ["it was not cross-checked, as pandapower cannot model its three-phase network"] if is_skipped else []
    )
    findings += _fault_findings(ledger, record, accepted, faults)
    own = recompute(ledger, record, book, result)
    findings += _position_findings(ledger, record, accepted, own)
    wrong_payouts = list(_payout_findings(record, own, collateral_step(ledger.decimals)))
    if wrong_payouts and is_behind_node(ledger) and not _has_settled_readings(ledger, record):
        gap = "the readings are not those that the round was settled on"
        return verdict(Optimality.UNPROVEN, findings=(missing_events(gap, record.number, record.opened_tx),))
    findings += wrong_payouts
    lines = [line for chunk in own.chunks for line in chunk]
    return verdict(
        Optimality.UNPROVEN if faults else checked.optimality,
        payouts=len(lines) + bool(own.provider) + bool(own.sponsor),
        findings=tuple(findings),
        notes=(*payout_notes(lines, ledger.decimals), *price_notes(record, book, result), *skipped),
        cross_checked=dispatches,
    )


def _cross_check(auction: Auction, result: Result) -> tuple[int, list[Fault]]:
    from te_chain.audit.crosscheck import cross_check  # pandapower takes a second to import.

    return cross_check(auction, result)


def _auction(ledger: Ledger, record: RoundRecord) -> tuple[Auction | None, list[Finding]]:
    try:
        auction = read_auction(ledger, record)
    except MALFORMED as error:
        message = (
            str(error) if isinstance(error, UnreadableError) else f"the document is malformed: {error!r}"
        )
        return None, [Finding("document", message, record.number, record.opened_tx)]
    fault = rule_mismatch(auction)
    return auction, [Finding(fault.rule, fault.message, record.number, record.opened_tx)] if fault else []


def _gap(ledger: Ledger, record: RoundRecord, accepted: Proposal) -> str:
    """Returns why events must be missing from a round that the contracts cleared, or an empty string."""
    committees = ledger.directory().committees
    if record.committee_id >= len(committees):
        return "the round's committee was never appointed"
    if len(accepted.approvals) < committees[record.committee_id].quorum:
        return "fewer oracles approved the result than its quorum"
    positions = record.positions()
    if not accepted.checked or sum(map(len, positions)) != len(record.standing):
        return "the result does not cover the book"
    expected = positions if record.phase is Phase.SETTLED else positions[: len(record.settled)]
    if list(map(len, expected)) != [len(chunk.payouts) for chunk in record.settled]:
        return "the payouts do not cover the result"
    return ""


def _has_settled_readings(ledger: Ledger, record: RoundRecord) -> bool:
    """Returns whether the events show the readings that each chunk's transaction settled on."""
    settle = items("Settlement", "function")["settle"]
    for index, chunk in enumerate(record.settled):
        called = ledger.chain.transaction(chunk.tx_hash).input
        data = record.readings[index].data if index in record.readings else b""
        if called[:4] != settle.digest[:4] or unpack(settle.inputs, called[4:])["readings"] != data:
            return False
    return True


def _fault_findings(
    ledger: Ledger, record: RoundRecord, accepted: Proposal, faults: Sequence[Fault]
) -> Iterator[Finding]:
    """Yields each fault with the transaction that posted its account's fills, or else the first chunk."""
    if not faults:
        return
    name = ledger.directory().name
    chunks = zip(accepted.chunks, record.positions(), strict=True)
    posted = {name(own.account): chunk.tx_hash for chunk, positions in chunks for own in positions}
    for fault in faults:
        tx_hash = posted.get(fault.participant or "", accepted.chunks[0].tx_hash)
        amount = float(fault.amount) if fault.amount is not None and math.isfinite(fault.amount) else None
        yield Finding(
            fault.rule, fault.message, record.number, tx_hash, fault.participant, amount, fault.unit
        )


def _position_findings(
    ledger: Ledger, record: RoundRecord, accepted: Proposal, own: Recomputed
) -> Iterator[Finding]:
    name, step = ledger.directory().name, collateral_step(ledger.decimals)
    chunks = zip(accepted.chunks, record.positions(), strict=True)
    posted = ((chunk.tx_hash, position) for chunk, positions in chunks for position in positions)
    for (tx_hash, position), entry, claim in zip(posted, record.standing, own.claims, strict=True):
        differs = partial(_differences, record.number, tx_hash, name(entry.account))
        yield from differs("collateral", "collateral", entry.lock_micro * step, claim.collateral_units)
        yield from differs("position", "the value of the fills", position.cash_units, claim.cash_units)
        yield from differs("position", "the earning", position.earning_units, claim.earning_units)
        rest = (position.account, position.earn_nano if position.in_split else None, position.baseline_j)
        schedule = tuple(claim.scheduled_j) if claim.metered else None
        if rest != (entry.account, claim.earn_nano, claim.baseline_j) or position.scheduled_j != schedule:
            message = "the contract's account, earn component, baseline or schedule is not the result's"
            yield Finding("position", message, record.number, tx_hash, name(entry.account))


def _payout_findings(record: RoundRecord, own: Recomputed, step: int) -> Iterator[Finding]:
    claims = iter(own.claims)
    for chunk, lines, share in zip(record.settled, own.chunks, own.provider, strict=True):
        for payout, line, claim in zip(chunk.payouts, lines, claims, strict=False):
            differs = partial(_differences, record.number, chunk.tx_hash, line.name)
            paid_units = payout.credit_units - payout.lock_micro * step
            yield from differs("payout", "the payout", paid_units, line.net_units)
            yield from differs("debt", "the debt", payout.debt_units, line.debt_units)
            marks = (payout.account, payout.lock_micro * step, payout.tier, payout.readings_missing)
            if marks != (line.account, claim.collateral_units, claim.tier, line.readings_missing):
                message = "the payout's account, collateral, tier or mark of missing readings is wrong"
                yield Finding("payout", message, record.number, chunk.tx_hash, line.name)
        differs = partial(_differences, record.number, chunk.tx_hash, share.name)
        yield from differs("payout", "the provider's share", chunk.to_provider_units, share.net_units)
    if own.sponsor:
        paid_units = record.to_sponsor_units - record.opening.sponsor_bond_units
        differs = partial(_differences, record.number, own.sponsor.transaction, own.sponsor.name)
        yield from differs("payout", "the sponsor's payout", paid_units, own.sponsor.net_units)


def _differences(
    number: int, tx_hash: str, account: str, rule: str, what: str, stated_units: int, due_units: int
) -> Iterator[Finding]:
    if stated_units != due_units:
        message = f"{what} is {stated_units:,} units on the ledger, and {due_units:,} when recomputed"
        yield Finding(rule, message, number, tx_hash, account, stated_units - due_units, TOKEN_UNITS)
