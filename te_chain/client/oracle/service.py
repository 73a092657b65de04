"""The oracle's steps. What it holds in memory only saves work: a new process takes the same next step."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from te_chain.chain import Key, Receipt
from te_chain.chain.values import to_hex
from te_chain.client import proving, runs
from te_chain.client.following import Follower, PeriodOutline, Schedule
from te_chain.client.published import fixed_load_payloads, read_auction, read_notice
from te_chain.client.service import Service, describe
from te_chain.client.tariffs import period_label
from te_chain.client.verification import faults_of, rule_mismatch
from te_chain.core.errors import ChainError, InputError, MarketError
from te_chain.core.proofs import Proof, Witness
from te_chain.core.results import Result
from te_chain.ledger import posting, settling, standing
from te_chain.ledger.deployment import Committee
from te_chain.ledger.documents import UnreadableError
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.periods import held_count
from te_chain.ledger.posting import Posting, TradeSignatures
from te_chain.ledger.records import Phase, Proposal, RoundRecord
from te_chain.ledger.refusals import RefusedError
from te_chain.ledger.results import read_result
from te_chain.markets import market
from te_chain.markets.auction import Auction

EVENTS = (
    *("opened", "cleared", "proposed", "verified", "rejected", "signed", "settled", "released", "advanced"),
    *("placed", "closed", "proven", "accepted", "lost_race", "task_failed", "poll_failed"),
)
_RETRY_S = 60
# Reverts that mean that someone else did it first.
_RACES = {
    *("SlotNotDue", "ChunkOutOfTurn", "NotClearingTime", "ChunkNotPending", "NotCleared", "WrongPhase"),
    *("BookMismatch", "NoCommitment", "WrongReadings", "AlreadyBid", "WrongRecord"),
}


@dataclass
class _Work:
    """What has been worked out from one closed book."""

    book_size: int
    auction: Auction
    posting: Posting | None = None  # this oracle's own result, ready to post
    verified: Result | None = None  # that result, which need not be verified again if it reads back equal
    witness: Witness | None = None  # what proves it, if the round needs a proof
    valid: dict[bytes, bool] = field(default_factory=dict)  # by result hash
    unreadable: set[str] = field(default_factory=set)  # oracles that proposed what could not be read


class Oracle(Service):
    """The oracle service, as `Market.oracle` returns it. Drive it with `run`, `catch_up` or `step`.

    Where one oracle can do a job for all, they take turns of `turn_s` seconds. Signing never waits.
    """

    def __init__(self, ledger: Ledger, key: Key, turn_s: int = 0) -> None:
        super().__init__()
        if not any(key.address in committee.oracles for committee in ledger.directory().committees):
            raise InputError(f"{key.address} is not an oracle here. The operator can `te-chain appoint` it.")
        self.ledger, self.key, self.follower, self._turn_s = ledger, key, Follower(ledger), turn_s
        self.gas_by_event: Counter[str] = Counter()
        self.clearing_s = self.polled_utc_s = 0.0
        self.gas_money_wei = ledger.chain.balance(key.address)
        self._now = 0
        self._work: dict[int, _Work] = {}
        self._retry_at: dict[object, int] = {}
        self._committees: dict[int, Committee] = {}
        self._closed: set[int] = set()  # the starts of periods that hold no more money

    @property
    def gas_used(self) -> int:
        """The gas of all the transactions that this object has sent."""
        return self.gas_by_event.total()

    def step(self) -> bool:
        """Does the next thing that is due: opens, clears, verifies, signs or settles. False if nothing is."""
        self._refresh()
        now, self.polled_utc_s = self._now, time.time()
        openings = self.follower.openings
        self._work = {number: work for number, work in self._work.items() if number in openings}
        self._retry_at = {task: at for task, at in self._retry_at.items() if at > now}
        closed = [number for number, opening in openings.items() if now >= opening.book_closes]
        # Results have deadlines, and payouts do not.
        urgent = sorted(
            (number for number in closed if now < openings[number].result_deadline),
            key=lambda number: openings[number].result_deadline,
        )
        return (
            any(
                self._try("open", 0, partial(self._open, schedule), schedule.id)
                for schedule in self.follower.schedules.values()
            )
            or any(self._place_standing(number) for number in self.follower.taking_bids(now))
            or any(self._try("read", number, partial(self._decide, number)) for number in urgent)
            or any(self._try("finish", number, partial(self._finish, number)) for number in closed)
            or any(
                self._try("close", 0, partial(self._close, period), start.to_bytes(8))
                for start, period in self.follower.periods.items()
                if period.shared and now >= period.meter_deadline and start not in self._closed
            )
        )

    def propose(self, number: int, result: Result, signatures: TradeSignatures | None = None) -> None:
        """Verifies and posts a result that was found elsewhere, such as negotiated trades.

        Args:
            number: The round, whose book must have closed.
            result: The result of the round's book.
            signatures: For a bilateral result, every party's `Market.sign_trades`, merged.

        Raises:
            MarketError: The result fails verification, or a trade is not signed.
            ChainError: The contract rejects the result.
        """
        self._refresh()
        record = self.follower.record(number)
        work = self._work_on(record)
        self._post(record, work, _prepare(record, work, result, signatures))

    def _refresh(self) -> None:
        # The time is read first, so that a book seen as closed has all its bids.
        self._now = self.ledger.chain.now()
        if self.follower.refresh():
            self._work, self._committees, self._closed = {}, {}, set()

    def _work_on(self, record: RoundRecord) -> _Work:
        work = self._work.get(record.number)
        if work is None or work.book_size != len(record.submissions):
            work = self._work[record.number] = _Work(
                len(record.submissions), read_auction(self.ledger, record)
            )
        return work

    def _open(self, schedule: Schedule) -> bool:
        ledger, slot = self.ledger, schedule.slot(self._now)
        if not schedule.is_due(ledger, slot):
            return False
        since = max(schedule.gate(slot - 1) if slot else 0, ledger.chain.block_time(schedule.block))
        if not self._is_turn(ledger.directory().committees[-1], slot, since, schedule.gate(slot)):
            return False
        receipt = ledger.send(self.key, schedule.tx(ledger, slot))
        return self._sent("opened", ledger.calendar.event_in(receipt, "RoundOpened").args["round"], [receipt])

    def _place_standing(self, number: int) -> bool:
        """Places one of the standing bids that a round lacks. One that reverts holds up no other."""
        shape = standing.shape_of(self.follower.openings[number].terms)
        accounts = [
            account for account, left_for in self.ledger.directory().standing_bids if left_for == shape
        ]
        return any(
            self._try("place", number, partial(self._place, number, account), account.encode())
            for account in accounts
        )

    def _place(self, number: int, account: str) -> bool:
        ledger, record = self.ledger, self.follower.record(number)
        if account in record.commitments or any(entry.account == account for entry in record.submissions):
            return False
        opened_at = ledger.chain.block_time(record.opened_block)
        if not self._is_turn(self._committee(record), number, opened_at, record.opening.gate_closes):
            return False
        fixed_load = fixed_load_payloads(read_notice(ledger, record.document).auction(record.opening.terms))
        tx = standing.placing_txs(ledger, record, fixed_load).get(account)
        receipts = [ledger.send(self.key, tx)] if tx else []
        return self._sent("placed", number, receipts, account=ledger.directory().name(account))

    def _close(self, period: PeriodOutline) -> bool:
        """Pays out the trades that a period still holds after its meter deadline."""
        ledger, start_utc_s = self.ledger, period.span.start_utc_s
        if not period.rounds.isdisjoint(self.follower.openings):
            return False
        if not held_count(ledger, start_utc_s):
            self._closed.add(start_utc_s)
            return False
        if not self._is_turn(ledger.directory().committees[-1], max(period.rounds), period.meter_deadline):
            return False
        receipts = runs.close(ledger, self.key, start_utc_s)
        return self._sent("closed", max(period.rounds), receipts, period=period_label(ledger, start_utc_s))

    def _decide(self, number: int) -> bool:
        """Signs every valid result, so that oracles whose own results differ still meet on one."""
        record = self.follower.record(number)
        opening, committee = record.opening, self._committee(record)
        if record.phase is not Phase.OPEN or self.key.address not in committee.oracles:
            self._work.pop(number, None)
            return False
        head = self.follower.head
        if getattr(self.ledger.chain, "confirmations", 0) and head and head.time < opening.book_closes:
            return False
        work = self._work_on(record)

        checked = sorted((p for p in record.proposals.values() if p.checked), key=lambda p: -len(p.approvals))
        valid = [p for p in checked if work.valid.get(p.result_hash)]
        unproven = [p for p in valid if opening.is_proven and p.proof is Proof.NONE]
        unsigned = [p for p in valid if self.key.address not in p.approvals and p not in unproven]
        # With its partners late, a global proof stands in for them.
        acceptable = [p for p in valid if p.proof is Proof.GLOBAL and self._now >= opening.oracles_late_at]
        waiting = [p for p in checked if p.result_hash not in work.valid]
        # An oracle that was wrong once goes last, so that it cannot use up the round with more of the same.
        wrong = work.unreadable | {p.oracle for p in checked if work.valid.get(p.result_hash) is False}

        own_hash = work.posting.result_hash if work.posting else None

        def verify_any(proposals: Sequence[Proposal]) -> bool:
            return any(
                self._try(
                    "verify", number, partial(self._verify, record, work, proposal), proposal.result_hash
                )
                for proposal in proposals
            )

        may_propose = (
            not valid
            and not opening.terms.rule.traits.bilateral
            and self._is_turn(committee, number, opening.book_closes, opening.result_deadline)
        )
        return (
            any(
                self._try("sign", number, partial(self._sign, proposal, number), proposal.result_hash)
                for proposal in unsigned
            )
            or any(self._try("accept", number, partial(self._accept, p, number)) for p in acceptable[:1])
            or any(
                self._try("prove", number, partial(self._prove, record, work, proposal), proposal.result_hash)
                for proposal in unproven
            )
            or verify_any([p for p in waiting if p.oracle not in wrong or p.result_hash == own_hash])
            or (may_propose and self._try("propose", number, partial(self._propose, record, work)))
            or verify_any([p for p in waiting if p.oracle in wrong])
        )

    def _verify(self, record: RoundRecord, work: _Work, proposal: Proposal) -> bool:
        try:
            result = read_result(self.ledger, record, work.auction.book, proposal)
        except UnreadableError:
            # Its evidence may yet be published, so this is tried again.
            work.unreadable.add(proposal.oracle)
            raise
        faults = () if result == work.verified else faults_of(work.auction, result)
        work.valid[proposal.result_hash] = not faults
        subject = {
            "round": record.number,
            "result": to_hex(proposal.result_hash),
            "proposer": proposal.oracle,
        }
        if faults:
            found = [f"{fault.rule}: {fault.message}" for fault in faults[:5]]
            self.log("rejected", logging.WARNING, **subject, faults=found)
        else:
            self.log("verified", logging.INFO, **subject)
        return True

    def _sign(self, proposal: Proposal, number: int) -> bool:
        tx = posting.approve_tx(self.ledger, [self.key], number, proposal.result_hash)
        return self._sent(
            "signed", number, [self.ledger.send(self.key, tx)], result=to_hex(proposal.result_hash)
        )

    def _propose(self, record: RoundRecord, work: _Work) -> bool:
        if work.posting is None:
            # Clearing is a step of its own, since another oracle may post meanwhile.
            if fault := rule_mismatch(work.auction):
                raise MarketError(fault.message)
            started_s = time.monotonic()
            _prepare(record, work, market(work.auction.market).clear(work.auction))
            seconds = time.monotonic() - started_s
            self.clearing_s += seconds
            self.log(
                "cleared",
                round=record.number,
                orders=len(work.auction.book.orders),
                seconds=round(seconds, 3),
            )
            return True
        begun = record.proposals.get(work.posting.result_hash)
        if begun and not begun.checked and begun.oracle != self.key.address:
            # Another is posting the same result. It is left alone while it keeps on, until half time.
            opening, last = record.opening, self.ledger.chain.receipt(begun.chunks[-1].tx_hash).block_time
            if self._now < min(last + self._turn_s, (opening.book_closes + opening.result_deadline) // 2):
                return False
        if not self._post(record, work, work.posting):
            return False
        self._retry_at.pop(("verify", record.number, work.posting.result_hash), None)
        return True

    def _post(self, record: RoundRecord, work: _Work, prepared: Posting) -> bool:
        """Posts what is missing of this oracle's own result, and then its proof."""
        number, subject = record.number, to_hex(prepared.result_hash)
        receipts = posting.post(self.ledger, self.key, record, prepared)
        if not self._sent("proposed", number, receipts, result=subject):
            return False
        if work.witness and work.verified:
            receipts = proving.prove(self.ledger, self.key, prepared.header, work.verified, work.witness)
            self._sent("proven", number, receipts, result=subject)
        return True

    def _prove(self, record: RoundRecord, work: _Work, proposal: Proposal) -> bool:
        """Proves a valid result whose poster has not. If the verifier refuses, it is not valid after all."""
        opening, ledger = record.opening, self.ledger
        since = ledger.chain.receipt(proposal.chunks[-1].tx_hash).block_time + self._turn_s
        if proposal.oracle != self.key.address and self._now < min(since, opening.oracles_late_at):
            return False
        try:
            result = read_result(ledger, record, work.auction.book, proposal)
            witness = proving.witness_for(work.auction, result)
            receipts = proving.prove(ledger, self.key, proposal.header, result, witness)
        except (RefusedError, MarketError) as error:
            work.valid[proposal.result_hash] = False
            subject = {"result": to_hex(proposal.result_hash), "proposer": proposal.oracle}
            self.log("rejected", logging.WARNING, round=record.number, **subject, faults=[f"proof: {error}"])
            return True
        return self._sent("proven", record.number, receipts, result=to_hex(proposal.result_hash))

    def _accept(self, proposal: Proposal, number: int) -> bool:
        receipt = proving.accept_proven(self.ledger, self.key, number, proposal.result_hash)
        return self._sent("accepted", number, [receipt], result=to_hex(proposal.result_hash))

    def _finish(self, number: int) -> bool:
        ledger, record = self.ledger, self.follower.record(number)
        opening = record.opening
        txs = [] if record.finished else settling.finishing_txs(ledger, record, self._now)
        if not txs:
            return False
        # Each transaction in the round starts the turns again, so nobody joins one who is at work.
        deadline = opening.meter_deadline if record.phase is Phase.CLEARED else opening.result_deadline
        moments = (opening.book_closes, deadline, opening.terms.end_utc_s, record.payable_at)
        passed = (moment for moment in moments if moment <= self._now)
        since = max(ledger.chain.block_time(record.last_block), *passed)
        if not self._is_turn(self._committee(record), number, since):
            return False
        receipts = [ledger.send(self.key, tx) for tx in txs]
        self.follower.forget(number)
        after = self.follower.record(number)
        ended = {Phase.SETTLED: "settled", Phase.CANCELLED: "released"}
        return self._sent(ended[after.phase] if after.finished else "advanced", number, receipts)

    def _is_turn(self, committee: Committee, rotation: int, since: int, until: int | None = None) -> bool:
        oracles = committee.oracles
        if self.key.address not in oracles:
            return self._now >= since + len(oracles) * self._turn_s
        # All have had their turn by half time.
        turn_s = self._turn_s if until is None else min(self._turn_s, (until - since) // (2 * len(oracles)))
        return self._now >= since + (oracles.index(self.key.address) - rotation) % len(oracles) * turn_s

    def _committee(self, record: RoundRecord) -> Committee:
        if record.committee_id not in self._committees:
            self._committees[record.committee_id] = self.ledger.committee(record)
        return self._committees[record.committee_id]

    def _try(self, task: str, number: int, action: Callable[[], bool], subject: bytes = b"") -> bool:
        """A task that fails holds up no other. One that failed for a reason that lasts rests for a while."""
        if (task, number, subject) in self._retry_at:
            return False
        try:
            return action()
        except Exception as error:
            self.follower.forget(number)
            fields = {"task": task, "round": number or None, "error": describe(error)}
            if isinstance(error, RefusedError) and error.error in _RACES:
                self.log("lost_race", logging.INFO, **fields)
                return False
            if isinstance(error, ChainError) and not isinstance(error, RefusedError | UnreadableError):
                self.ledger.chain.head()  # If the node is down, so is every other task.
                self._retry_at[task, number, subject] = self._now + _RETRY_S // 12
            else:
                self._retry_at[task, number, subject] = self._now + _RETRY_S
            self.log("task_failed", logging.ERROR, **fields)
            return False

    def _sent(self, event: str, number: int, receipts: Sequence[Receipt], **fields: Any) -> bool:
        if not receipts:
            return False
        gas = sum(receipt.gas_used for receipt in receipts)
        self.gas_by_event[event] += gas
        self.log(event, round=number, **fields, transaction=receipts[-1].tx_hash, gas=gas)
        self.gas_money_wei = self.ledger.chain.balance(self.key.address)
        return True


def _prepare(
    record: RoundRecord, work: _Work, result: Result, signatures: TradeSignatures | None = None
) -> Posting:
    """Verifies a result, and encodes it as the one that this oracle posts."""
    if faults := faults_of(work.auction, result):
        raise MarketError(f"the result does not verify, so it is not posted: {faults[0].message}")
    work.posting, work.witness = proving.prepare(record, work.auction, result, signatures)
    work.verified = result
    return work.posting
