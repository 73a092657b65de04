"""Accounts that bid in every round by themselves."""

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

from te_chain.chain import Key, address_bytes
from te_chain.client.bidding import Bidder
from te_chain.client.following import Follower
from te_chain.client.members import check_signer, member_of
from te_chain.client.orders import Orders, can_stand
from te_chain.client.published import read_auction
from te_chain.client.service import Service
from te_chain.core.errors import ChainError, InputError, TeChainError
from te_chain.core.orders import Bid, Role
from te_chain.ledger.documents import UnreadableError
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.opening import Opening
from te_chain.ledger.records import Phase, RoundRecord
from te_chain.ledger.refusals import RefusedError
from te_chain.ledger.results import read_result

if TYPE_CHECKING:
    from te_chain.agents import Agent

_RETRY_S = 30
_LAST_CALL_S = 60


class _BiddingService(Service):
    def __init__(self, ledger: Ledger, key: Key, account: str | None) -> None:
        super().__init__()
        self.ledger, self.key, self.account = ledger, key, account or key.address
        self.member = member_of(ledger, self.account)
        if self.account != key.address:
            check_signer(ledger, key, self.account)
        self.follower = Follower(ledger)
        self._retry_at: dict[int, int] = {}

    def _try(self, number: int, now: int, choose: Callable[[Bidder], Bid | None]) -> bool:
        """Sends the chosen bid. One that reverts, say for lack of funds, is tried again later."""
        if now < self._retry_at.get(number, 0):
            return False
        try:
            bidder = Bidder(self.ledger, self.key, self.follower.record(number), self.account)
            bid = choose(bidder)
            receipts = bidder.send(bid) if bid else []
        except TeChainError as error:
            if isinstance(error, ChainError) and not isinstance(error, RefusedError | UnreadableError):
                raise
            self._retry_at = {key: at for key, at in self._retry_at.items() if at > now} | {
                number: now + _RETRY_S
            }
            self.log("bid_failed", logging.WARNING, round=number, error=str(error))
            return False
        if bid and receipts:
            self.follower.forget(number)
            self.log("bid", round=number, orders=len(bid.orders), transaction=receipts[-1].tx_hash)
        return bool(receipts)


class StandingBidder(_BiddingService):
    """Sends the same orders once in each round. It leaves alone a round in which the account has acted."""

    def __init__(self, ledger: Ledger, key: Key, orders: Orders, account: str | None = None) -> None:
        super().__init__(ledger, key, account)
        self._orders = orders
        self._done: set[int] = set()

    def step(self) -> bool:
        now = self.ledger.chain.now()
        if self.follower.refresh():
            self._done.clear()
        numbers = self.follower.taking_bids(now)
        self._done.intersection_update(numbers)
        self.follower.keep(numbers)
        return any(
            self._try(number, now, self._choose)
            for number in numbers
            if number not in self._done and can_stand(self._orders, self.follower.openings[number].terms.rule)
        )

    def _choose(self, bidder: Bidder) -> Bid | None:
        entries = [entry for entry in bidder.record.submissions if entry.account == self.account]
        if not entries and self.account not in bidder.record.commitments:
            return bidder.with_orders(self._orders)
        if self.member.role is Role.RETAILER and not any(entry.replaced for entry in entries):
            # A kill may have come between the parts of a long bid.
            bid = bidder.with_orders(self._orders)
            if bidder.lacks_parts_of(bid):
                return bid
        self._done.add(bidder.record.number)
        return None


class AgentBidder(_BiddingService):
    """Runs an agent through the rounds in order, from the first whose gate closed after its registration.

    Its batteries and deadlines are rebuilt by observing those rounds again, so `make_agent` is called at the
    start and after a reorganisation.
    """

    def __init__(
        self,
        ledger: Ledger,
        key: Key,
        make_agent: Callable[[], "Agent"],
        turns: int = 6,
        account: str | None = None,
    ) -> None:
        super().__init__(ledger, key, account)
        self._make_agent, self._turns = make_agent, turns
        self._skipped: set[int] = set()
        self._reset()
        if self.agent.name != self.member.name:
            raise InputError(f"the agent is {self.agent.name!r}, and the key is that of {self.member.name!r}")
        topics = [ledger.registry.topic("Registered"), address_bytes(self.account).rjust(32, b"\0")]
        self._joined = ledger.chain.block_time(next(ledger.events(topics=topics)).log.block_number)

    def _reset(self) -> None:
        self.agent = self._make_agent()
        self._number, self._free_from = 1, 0
        self._asked: tuple[int, int, int] | None = None

    def step(self) -> bool:
        now, known = self.ledger.chain.now(), self.follower.head
        if self.follower.refresh() and known:
            self._reset()
        number = self._number
        if number > self.follower.newest:
            return False
        opening = self.follower.openings.get(number) or self.ledger.opening(number)
        if number not in self._skipped and self._takes_part(opening):
            if now < opening.gate_closes:
                return self._try(number, now, lambda bidder: self._choose(bidder.record, now))
            record = self.follower.record(number)
            if record.phase is Phase.OPEN and now < opening.result_deadline:
                return False
            if record.phase is Phase.CLEARED and now < record.payable_at:
                return False  # The arbiter may yet void it.
            if not self._observe(record):
                return True
        self._number += 1
        self.follower.keep(range(self._number, self.follower.newest + 1))
        return True

    def _takes_part(self, opening: Opening) -> bool:
        terms = opening.terms
        fits = terms.rule.traits.agents and terms.periods == 1
        return fits and opening.gate_closes > self._joined and terms.start_utc_s >= self._free_from

    def _choose(self, record: RoundRecord, now: int) -> Bid | None:
        """Asks the agent for one quote in each turn, and in the last call after every change of the book."""
        opened, gate = self.ledger.chain.block_time(record.opened_block), record.opening.gate_closes
        last_call = gate - min(_LAST_CALL_S, (gate - opened) // 4)
        turn = min(self._turns, self._turns * (now - opened) // max(1, last_call - opened))
        asked = (record.number, turn, len(record.submissions) if turn == self._turns else 0)
        if turn < 1 or asked == self._asked:
            return None
        bid = self.agent.next_bid(read_auction(self.ledger, record), turn / self._turns)
        if bid is None or turn < self._turns:
            self._asked = asked
        return bid

    def _observe(self, record: RoundRecord) -> bool:
        try:
            auction = read_auction(self.ledger, record)
            accepted = None if record.phase is Phase.CANCELLED else record.accepted
            result = read_result(self.ledger, record, auction.book, accepted) if accepted else None
            outcome = self.agent.observe(auction, result)
        except TeChainError as error:
            if isinstance(error, ChainError) and not isinstance(error, UnreadableError):
                raise
            self.log("round_skipped", logging.WARNING, round=record.number, error=str(error))
            self._skipped.add(record.number)
            if any(entry.account == self.account for entry in record.submissions):
                self._reset()  # The agent would wait for this round for ever.
            return False
        self._free_from = auction.terms.end_utc_s
        self.log("observed", round=record.number, bought_j=outcome.bought_j, sold_j=outcome.sold_j)
        return True
