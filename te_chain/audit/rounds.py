"""The audit of one round: its result by its market's own check, and its payouts by ours."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from te_chain.audit.arithmetic import Claim, collateral_step
from te_chain.audit.findings import TOKEN_UNITS, Finding, RoundVerdict, counted
from te_chain.audit.gaps import is_behind_node, missing_events
from te_chain.audit.history import History
from te_chain.audit.lines import Recomputed
from te_chain.audit.payouts import MALFORMED, recompute
from te_chain.audit.v1 import notes as v1_notes
from te_chain.client.commitment import is_published_network
from te_chain.client.published import read_auction
from te_chain.client.verification import rule_mismatch, verdict_on
from te_chain.core.proofs import Proof
from te_chain.core.results import Fault, Optimality, Result
from te_chain.inputs.messages import some
from te_chain.ledger.contract import items, unpack
from te_chain.ledger.documents import UnreadableError
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import Phase, Proposal, RoundRecord
from te_chain.ledger.results import read_result
from te_chain.ledger.wire import Position
from te_chain.markets.auction import Auction


def audit_round(
    ledger: Ledger, record: RoundRecord, *, cross_check: bool = False, history: History | None = None
) -> RoundVerdict:
    """Checks as much as the round has reached: its document, its result and its payouts.

    Args:
        ledger: The deployment.
        record: The round, as `ledger.round` gives it.
        cross_check: Whether to run a result that passes through pandapower's power flow too.
        history: The pass that is reading the ledger, which keeps the round's figures for its runs.

    Raises:
        ChainError: The node cannot be reached, or lacks history.
    """
    auction, findings = _auction(ledger, record)
    verdict = RoundVerdict(
        record.number, record.phase.name.lower(), auction.market if auction else None, None
    )
    accepted = record.accepted
    if record.phase is Phase.CANCELLED:
        # Nobody was paid, and to leave an unreadable round without a result is what oracles should do.
        notes = [finding.message for finding in findings]
        if record.void_reason is not None:
            notes.append(f"the arbiter voided its result: {record.void_reason}")
        if record.dismissed:
            notes.append("the operator dismissed the request")
        return replace(verdict, notes=tuple(notes))
    if accepted is None:
        return replace(verdict, findings=tuple(findings))
    verdict = replace(verdict, optimality=Optimality.UNPROVEN)
    if gap := _gap(ledger, record, accepted):
        return replace(verdict, findings=(missing_events(gap, record.number, record.opened_tx),))

    book = auction.book if auction else record.book(ledger.directory().name)
    try:
        result = read_result(ledger, record, book, accepted)
    except MALFORMED as error:
        message = f"{error}, so neither the result nor its payouts can be checked"
        findings.append(Finding("evidence", message, record.number, accepted.chunks[0].tx_hash))
        return replace(verdict, findings=tuple(findings))
    if auction and not findings:
        verdict = _with_result_checked(ledger, record, accepted, auction, result, verdict, cross_check)

    paid = recompute(ledger, record, book, result, history.periods if history else None)
    if history and record.ended_tx:
        history.runs.remember(record, paid)
    wrong_payouts = list(_payout_findings(ledger, paid))
    if wrong_payouts and is_behind_node(ledger) and not _has_settled_readings(ledger, record):
        gap = "the readings are not those that the round was settled on"
        return replace(verdict, findings=(missing_events(gap, record.number, record.opened_tx),))
    return replace(
        verdict,
        payouts=len(paid.bidders) + bool(paid.provider) + bool(paid.sponsor),
        findings=(*findings, *verdict.findings, *_position_findings(ledger, accepted, paid), *wrong_payouts),
        notes=(*_payout_notes(ledger, paid), *verdict.notes),
    )


def _with_result_checked(
    ledger: Ledger,
    record: RoundRecord,
    accepted: Proposal,
    auction: Auction,
    result: Result,
    verdict: RoundVerdict,
    cross_check: bool,
) -> RoundVerdict:
    """Adds the market's own check of the result, the contract's proof, and any cross-check."""
    checked = verdict_on(auction, result)
    faults, dispatches, notes = list(checked.faults), 0, []
    if cross_check and auction.network and auction.network.circuit:
        notes.append("it was not cross-checked, as pandapower cannot model its three-phase network")
    elif cross_check and not faults:
        dispatches, faults = _cross_check(auction, result)
    findings = list(_fault_findings(ledger, record, accepted, faults))
    if not record.by_quorum:
        notes.append("the oracles were late, and the contract accepted the result on its proof alone")
    return replace(
        verdict,
        optimality=Optimality.UNPROVEN if findings else checked.optimality,
        findings=tuple(findings),
        notes=tuple(notes),
        cross_checked=dispatches,
        on_chain_proof=on_chain_proof(ledger, record),
    )


def on_chain_proof(ledger: Ledger, record: RoundRecord) -> str | None:
    """Returns what the verifier contract has recorded of the accepted result: global, stationary or None."""
    if not (record.accepted and record.opening.is_proven):
        return None
    proof = Proof(ledger.verifier.call("proofOf", record.accepted.result_hash))
    return None if proof is Proof.NONE else proof.name.lower()


def _payout_notes(ledger: Ledger, paid: Recomputed) -> Iterator[str]:
    if names := [line.name for line in paid.bidders if line.readings_missing]:
        accounts = counted(len(names), "account")
        yield f"{accounts} had readings missing, which count as on schedule: {some(names)}"
    if ledger.version == 1:
        yield from v1_notes.payout_notes(paid.bidders, ledger.decimals)
        yield from v1_notes.price_notes(paid.record, paid.book, paid.result)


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
    if (
        not fault
        and record.opening.is_proven
        and not is_published_network(auction, record.opening.network_hash)
    ):
        fault = Fault("proof", "the contract checks prices against another network than the round published")
    return auction, [Finding(fault.rule, fault.message, record.number, record.opened_tx)] if fault else []


def _gap(ledger: Ledger, record: RoundRecord, accepted: Proposal) -> str:
    """Returns why events must be missing from a round that the contracts cleared, or an empty string."""
    committees = ledger.directory().committees
    if record.committee_id >= len(committees):
        return "the round's committee was never appointed"
    if record.by_quorum and len(accepted.approvals) < committees[record.committee_id].quorum:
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
    settle = items("Settlement", "function", ledger.version)["settle"]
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
    posted = {name(position.account): chunk.tx_hash for chunk, positions in chunks for position in positions}
    for fault in faults:
        tx_hash = posted.get(fault.participant or "", accepted.chunks[0].tx_hash)
        amount = float(fault.amount) if fault.amount is not None and math.isfinite(fault.amount) else None
        yield Finding(
            fault.rule, fault.message, record.number, tx_hash, fault.participant, amount, fault.unit
        )


def _position_findings(ledger: Ledger, accepted: Proposal, paid: Recomputed) -> Iterator[Finding]:
    record, name, step = paid.record, ledger.directory().name, collateral_step(ledger.decimals)
    chunks = zip(accepted.chunks, record.positions(), strict=True)
    posted = ((chunk.tx_hash, position) for chunk, positions in chunks for position in positions)
    for (tx_hash, position), entry, claim in zip(posted, record.standing, paid.claims, strict=True):
        differs = partial(_differences, record.number, tx_hash, name(entry.account))
        yield from differs("collateral", "collateral", entry.lock_micro * step, claim.collateral_units)
        yield from differs("position", "the value of the fills", position.cash_units, claim.cash_units)
        yield from differs("position", "the earning", position.earning_units, claim.earning_units)
        rest = (position.account, position.earn_nano if position.in_split else None, position.baseline_j)
        if rest != (entry.account, claim.earn_nano, claim.baseline_j) or not _has_schedule(
            position, claim, ledger.version
        ):
            message = "the contract's account, earn component, baseline or schedule is not the result's"
            yield Finding("position", message, record.number, tx_hash, name(entry.account))


def _has_schedule(position: Position, claim: Claim, version: int) -> bool:
    """Returns whether the contract holds the same energies and worst prices for a bid as the auditor."""
    if position.scheduled_j != (tuple(claim.scheduled_j) if claim.metered else None):
        return False
    stated = {(period, sells): (energy_j, nano) for period, sells, energy_j, nano in position.deliveries}
    return version == 1 or stated == (claim.traded if claim.metered else {})


def _payout_findings(ledger: Ledger, paid: Recomputed) -> Iterator[Finding]:
    record, claims, step = paid.record, iter(paid.claims), collateral_step(ledger.decimals)
    for chunk, lines, share in zip(record.settled, paid.chunks, paid.provider, strict=True):
        for payout, line, claim in zip(chunk.payouts, lines, claims, strict=False):
            differs = partial(_differences, record.number, chunk.tx_hash, line.name)
            paid_units = payout.credit_units - payout.lock_micro * step
            yield from differs("payout", "the payout", paid_units, line.net_units)
            yield from differs("debt", "the debt", payout.debt_units, line.debt_units)
            if ledger.version > 1 and paid_units == line.net_units:
                yield from differs("payout", "the imbalance", payout.imbalance_units, line.imbalance_units)
            marks = (payout.account, payout.lock_micro * step, payout.tier, payout.readings_missing)
            if marks != (line.account, claim.collateral_units, claim.tier, line.readings_missing):
                message = "the payout's account, collateral, tier or mark of missing readings is wrong"
                yield Finding("payout", message, record.number, chunk.tx_hash, line.name)
        differs = partial(_differences, record.number, chunk.tx_hash, share.name)
        yield from differs("payout", "the provider's share", chunk.to_provider_units, share.net_units)
    if paid.sponsor:
        paid_units = record.to_sponsor_units - record.opening.sponsor_bond_units
        differs = partial(_differences, record.number, paid.sponsor.transaction, paid.sponsor.name)
        yield from differs("payout", "the sponsor's payout", paid_units, paid.sponsor.net_units)


def _differences(
    number: int, tx_hash: str, account: str, rule: str, what: str, stated_units: int, due_units: int
) -> Iterator[Finding]:
    if stated_units != due_units:
        message = f"{what} is {stated_units:,} units on the ledger, and {due_units:,} when recomputed"
        yield Finding(rule, message, number, tx_hash, account, stated_units - due_units, TOKEN_UNITS)
