"""An oracle that also coordinates negotiations. It learns only each party's replies to prices."""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import astuple
from functools import cache, partial
from math import isfinite
from typing import Any, TypeVar

from te_chain.chain import Key
from te_chain.chain.values import from_hex
from te_chain.client.oracle import Oracle
from te_chain.client.published import read_auction
from te_chain.client.trades import signed_result
from te_chain.core.orders import Role
from te_chain.core.results import Result
from te_chain.core.units import MAX_ENERGY_J, to_price
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.posting import TradeSignatures, trade_terms
from te_chain.ledger.records import Phase, RoundRecord
from te_chain.markets.auction import Auction
from te_chain.markets.flexibility import negotiation as flexibility
from te_chain.markets.p2p import negotiation as p2p
from te_chain.pilot.negotiation.messages import Channel
from te_chain.pilot.negotiation.switchboard import PATIENCE_S, Switchboard

_Found = TypeVar("_Found")


class _SilenceError(Exception):
    """Some parties gave no usable answer, so the search starts again without them."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = frozenset(names)


class Coordinator(Oracle):
    """Negotiates p2p rounds once their book closes, and distributed flexibility prices before the gate.

    Serve its `switchboard` over HTTP. The other oracles verify what it posts, as they would any result.
    """

    def __init__(self, ledger: Ledger, key: Key, turn_s: int = 0, patience_s: float = PATIENCE_S) -> None:
        super().__init__(ledger, key, turn_s)
        self.switchboard = Switchboard(Channel.of(ledger), key, patience_s)
        self._negotiated: set[int] = set()

    def step(self) -> bool:
        if super().step():
            return True
        self._negotiated.intersection_update(self.follower.openings)
        for number, opening in list(self.follower.openings.items()):
            rule, task = opening.terms.rule, None
            if rule.traits.bilateral and opening.book_closes <= self._now < opening.result_deadline:
                task = self._negotiate_trades
            elif rule.is_flexibility and self._now < opening.gate_closes and number not in self._negotiated:
                task = self._negotiate_price
            if task and self._try("negotiate", number, partial(task, number)):
                return True
        return False

    def _negotiate_trades(self, number: int) -> bool:
        record = self.follower.record(number)
        is_posted = any(p.checked and p.oracle == self.key.address for p in record.proposals.values())
        if record.phase is not Phase.OPEN or is_posted or not self._serves(record):
            return False
        auction = read_auction(self.ledger, record)
        addresses = {self.ledger.directory().name(entry.account): entry.account for entry in record.standing}

        def ask(questions: Mapping[str, p2p.Question]) -> Mapping[str, float]:
            bodies = {name: {"kind": "export", **each._asdict()} for name, each in questions.items()}
            return self._ask_everyone(addresses, bodies, _power_kw)

        players = [name for name in addresses if auction.book.roles[name] is Role.PLAYER]
        with self.switchboard.session(number, self._signers(addresses.values())):
            result = self._without_the_silent(
                number, players, lambda names: p2p.negotiate_together(auction, names, ask)
            )
            collect = partial(self._collect_signatures, record, auction)
            result, signatures = signed_result(self.ledger, record, auction, result, collect)
        self.log("negotiated", round=number, trades=len(result.trades))
        self.propose(number, result, signatures)
        return True

    def _collect_signatures(self, record: RoundRecord, auction: Auction, result: Result) -> TradeSignatures:
        deals = trade_terms(record, auction.book, result)
        question = {"kind": "sign", "trades": [astuple(trade) for trade in result.trades]}
        parties = dict.fromkeys((party for deal in deals for party in (deal.seller, deal.buyer)), question)
        return {
            (index, party): signature
            for party, signatures in self.switchboard.ask(parties, _signatures).items()
            for index, signature in signatures.items()
        }

    def _negotiate_price(self, number: int) -> bool:
        record = self.follower.record(number)
        auction, terms = read_auction(self.ledger, record), record.opening.terms
        if auction.parameters.get("pricing") != "distributed" or not self._serves(record):
            self._negotiated.add(number)
            return False
        addresses = {
            each.member.name: address
            for address, each in self.ledger.directory().registrations.items()
            if each.member.role is Role.PLAYER
        }

        def search(names: list[str]) -> flexibility.Agreement:
            @cache
            def replies(price_nano: int) -> dict[str, flexibility.Reply]:
                question = {"kind": "reduction", "price_nano": price_nano}
                return self._ask_everyone(addresses, dict.fromkeys(names, question), _reduction)

            def reply(name: str, price_nano: int) -> flexibility.Reply:
                return replies(price_nano)[name]

            agents = {name: partial(reply, name) for name in names}
            return flexibility.negotiate(
                agents, terms.request_j, terms.price_floor_nano, terms.price_cap_nano
            )

        with self.switchboard.session(number, self._signers(addresses.values())):
            agreement = self._without_the_silent(number, list(addresses), search)
            agreed = {"kind": "bid", "price_nano": agreement.price_nano, "below_nano": agreement.below_nano}
            self.switchboard.ask({addresses[name]: agreed for name in agreement.orders}, bool)
        if not agreement.orders:
            return False  # Nobody was there, so it asks again while the gate is open.
        self._negotiated.add(number)
        self.log(
            "negotiated", round=number, price=to_price(agreement.price_nano), parties=len(agreement.orders)
        )
        return True

    def _without_the_silent(
        self, number: int, names: list[str], search: Callable[[list[str]], _Found]
    ) -> _Found:
        while True:
            try:
                return search(names)
            except _SilenceError as silence:
                self.log("left_out", logging.WARNING, round=number, parties=sorted(silence.names))
                names = [name for name in names if name not in silence.names]

    def _ask_everyone(
        self, addresses: Mapping[str, str], questions: Mapping[str, Any], parse: Callable[[Any], _Found]
    ) -> dict[str, _Found]:
        answers = self.switchboard.ask({addresses[name]: body for name, body in questions.items()}, parse)
        if silent := [name for name in questions if addresses[name] not in answers]:
            raise _SilenceError(silent)
        return {name: answers[addresses[name]] for name in questions}

    def _serves(self, record: RoundRecord) -> bool:
        return self.key.address in self._committee(record).oracles

    def _signers(self, accounts: Iterable[str]) -> dict[str, set[str]]:
        directory = self.ledger.directory()
        return {account: directory.signers(account) for account in accounts}


def _power_kw(answer: Any) -> float:
    if not isfinite(answer):
        raise ValueError("a power is a finite number")
    return float(answer)


def _reduction(answer: Any) -> flexibility.Reply:
    quantity_j, least_j = answer
    if not all(type(each) is int and 0 <= each <= MAX_ENERGY_J for each in answer):
        raise ValueError("a reduction is a whole number of joules")
    return flexibility.Reply(quantity_j, least_j)


def _signatures(answer: Any) -> dict[int, bytes]:
    return {int(index): from_hex(signature) for index, signature in answer.items()}
