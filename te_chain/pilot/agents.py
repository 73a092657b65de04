"""A service that takes a scenario's participants through the ledger's rounds, one round after another."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from threading import RLock

from te_chain.client.following import Follower
from te_chain.client.published import read_auction
from te_chain.client.service import Service
from te_chain.core.errors import InputError, MarketError
from te_chain.core.orders import Bid, Book, Role
from te_chain.ledger.documents import UnreadableError
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import Phase, RoundRecord
from te_chain.ledger.results import read_result
from te_chain.ledger.tariffs import tariff_at
from te_chain.ledger.wire import encode_payloads
from te_chain.markets.auction import Auction
from te_chain.markets.p2p.negotiation import Trader
from te_chain.pilot.models import Model
from te_chain.pilot.negotiation.responder import Reducer
from te_chain.pilot.parties import Party, send_bids

# Players bid this long before the gate at the earliest, so that they use the newest forecast.
LEAD_S = 3600
_RETRY_S = 60

SendBids = Callable[[Ledger, RoundRecord, Sequence[tuple[Party, Bid]]], dict[str, str]]


class Agents(Service):
    """Bids for `parties`, and keeps `model` in step with the ledger.

    The model is rebuilt by observing the rounds again, so the service keeps no file. `names` gives the
    scenario's name for any other account that the ledger knows by a pseudonym.
    """

    def __init__(
        self,
        ledger: Ledger,
        model: Model,
        parties: Sequence[Party],
        names: Mapping[str, str] | None = None,
        send: SendBids = send_bids,
    ) -> None:
        super().__init__()
        self.ledger, self.model, self.parties, self._send = ledger, model, parties, send
        self.follower = Follower(ledger)
        self.last_gate = 0  # of the rounds that it has observed
        self._names = {**(names or {}), **{party.account: party.name for party in parties}}
        self._lock = RLock()  # a negotiation asks from another thread
        self._number = 0  # the first round that it has not observed
        self._undecided: Auction | None = None  # that round, as it was first seen
        self._traders: dict[str, Trader | None] = {}
        self._done: set[str] = set()  # the accounts that have nothing more to send in that round
        self._retry_at = 0
        self._voidable: dict[int, int] = {}  # by observed round: until when an arbiter can void its result
        self.refusals: dict[str, str] = {}  # by account: why its last bid was refused

    @property
    def is_waiting_for_a_round(self) -> bool:
        """Whether it has observed every round that it has seen open."""
        return self._number > self.follower.newest

    def step(self) -> bool:
        with self._lock:
            now = self.ledger.chain.now()
            if (
                self.follower.refresh()
                or self.model.is_stale(now)
                or self._was_voided(now)
                or not self._number
            ):
                self._restart(now)
            if self.is_waiting_for_a_round:
                return False
            number = self._number
            opening = self.follower.openings.get(number) or self.ledger.opening(number)
            if self.model.takes(opening.terms):
                record = self.follower.record(number)
                if opening.terms.rule.traits.bilateral and record.phase is Phase.OPEN:
                    self._undecided = self._undecided or self.auction(record)
                if now < opening.gate_closes:
                    return self._bid(record, now)
                if record.phase is Phase.OPEN and now < opening.result_deadline:
                    return False
                self._observe(record)
                self.last_gate = max(self.last_gate, opening.gate_closes)
            self._move_to(number + 1)
            return True

    def trader(self, number: int, name: str) -> Trader | None:
        """Returns who answers for a party in a p2p round, if that is the round that it has come to."""
        with self._lock:
            if number != self._number or self._undecided is None:
                return None
            if name not in self._traders:
                self._traders[name] = self.model.trader(self._undecided, name)
            return self._traders[name]

    def reducer(self, name: str) -> Reducer | None:
        """Returns who answers for a party in the search for a flexibility price."""
        return self.model.reducer(name)

    def auction(self, record: RoundRecord) -> Auction:
        """Returns a round with the scenario's names in its book."""
        name = self.ledger.directory().name
        book = record.book(lambda account: self._names.get(account) or name(account))
        return replace(read_auction(self.ledger, record), book=book)

    def _was_voided(self, now: int) -> bool:
        phases = [self.ledger.round_state(number)["phase"] for number in self._voidable]
        self._voidable = {number: until for number, until in self._voidable.items() if now < until}
        return Phase.CANCELLED in phases

    def _restart(self, now: int) -> None:
        self._voidable = {}
        self._number = 0  # so that a failure below is tried again
        self.model.restart(now)
        recent = (n for n, (_, end) in self.follower.deliveries.items() if end > self.model.start_utc_s)
        self._move_to(min(recent, default=self.follower.newest + 1))

    def _move_to(self, number: int) -> None:
        self._number, self._undecided, self._traders, self._done = number, None, {}, set()
        self._retry_at = 0
        self.follower.keep(range(number, self.follower.newest + 1))

    def _bid(self, record: RoundRecord, now: int) -> bool:
        """Sends the grid's and the retailer's bids at once, and the players' near the gate."""
        waiting = [party for party in self.parties if party.account not in self._done]
        if not waiting or now < self._retry_at:
            return False
        registered = self.ledger.directory().registrations
        roles = {p: registered[p.account].member.role for p in waiting if self._may_bid(p, record)}
        due = [party for party, role in roles.items() if role is not Role.PLAYER]
        if self._is_players_turn(record, now) and (self._retry_at or not due):
            due = list(roles)
        if not due:
            return False
        bids = self._unsent(record, due)
        refusals = self._send(self.ledger, record, bids)
        self.follower.forget(record.number)
        tried = {party.account for party in due}
        self._done |= tried - refusals.keys()
        self.refusals = {
            account: r for account, r in self.refusals.items() if account not in tried
        } | refusals
        for account, reason in refusals.items():
            self._retry_at = now + _RETRY_S
            self.log("bid_failed", logging.WARNING, round=record.number, account=account, error=reason)
        if accounts := {party.account for party, _ in bids} - refusals.keys():
            self.log("bid", round=record.number, accounts=len(accounts))
        return True

    def _may_bid(self, party: Party, record: RoundRecord) -> bool:
        """An agent stops when its account is removed, revokes its key or leaves the tariff."""
        directory, start_utc_s = self.ledger.directory(), record.opening.terms.start_utc_s
        published = tariff_at(self.ledger, start_utc_s)
        membership = published and directory.memberships.get(published.number, {}).get(party.account)
        has_left = (
            published and membership and not membership.covers(published.tariff.day(start_utc_s).start_utc_s)
        )
        is_signer = party.key.address in directory.signers(party.account)
        return party.account in directory.registrations and is_signer and not has_left

    def _is_players_turn(self, record: RoundRecord, now: int) -> bool:
        """Players price against the grid's bid, so they wait for it during half of their time."""
        gate = record.opening.gate_closes
        since = max(gate - LEAD_S, self.ledger.chain.block_time(record.opened_block))
        has_grid = any(entry.role is Role.GRID for entry in record.standing)
        return now >= (since if has_grid else (since + gate) // 2)

    def _unsent(self, record: RoundRecord, parties: Sequence[Party]) -> list[tuple[Party, Bid]]:
        """Returns what is left to send. An account whose owner has bid by hand is left alone."""
        auction, by_name = self.auction(record), {party.name: party for party in parties}
        others = Book(tuple(bid for bid in auction.book.history if bid.participant not in by_name))
        planned = self.model.bids(record.number, replace(auction, book=others), by_name)
        unsent = set()
        for name, party in by_name.items():
            if party.account in record.commitments:
                continue
            sent = [entry.payload for entry in record.submissions if entry.account == party.account]
            places = [place for place, bid in enumerate(planned) if bid.participant == name]
            parts = [(place, payload) for place in places for payload in encode_payloads(planned[place])]
            if sent == [payload for _, payload in parts[: len(sent)]]:
                unsent |= {place for place, _ in parts[len(sent) :]}
        return [(by_name[planned[place].participant], planned[place]) for place in sorted(unsent)]

    def _observe(self, record: RoundRecord) -> None:
        try:
            auction = self.auction(record)
            accepted = record.accepted if record.phase is not Phase.CANCELLED else None
            result = read_result(self.ledger, record, auction.book, accepted) if accepted else None
            self.model.observe(auction, result)
            if result and record.opening.void_window_s and record.phase is Phase.CLEARED:
                self._voidable[record.number] = record.payable_at
        except (InputError, MarketError, UnreadableError) as error:
            self.log("round_skipped", logging.WARNING, round=record.number, error=str(error))
        else:
            self.log("observed", round=record.number)
