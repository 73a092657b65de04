"""The parties' side of a negotiation: it answers prices, and signs only trades that a party wants."""

import logging
import time
from collections.abc import Sequence
from typing import Any, Protocol
from urllib.parse import urlsplit

import requests

from te_chain.chain.values import to_hex
from te_chain.client.published import read_auction
from te_chain.client.service import Service, describe
from te_chain.client.trades import sign_trades
from te_chain.core.errors import InputError, MarketError, TeChainError
from te_chain.core.orders import Bid, Role
from te_chain.core.results import Result, Trade
from te_chain.core.units import to_price
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.posting import trade_terms
from te_chain.ledger.records import RoundRecord
from te_chain.ledger.signatures import TradeTerms
from te_chain.markets.auction import Auction
from te_chain.markets.flexibility.negotiation import Reply, agreed_orders
from te_chain.markets.p2p.negotiation import Trader
from te_chain.pilot.negotiation.messages import FORMAT, PATH, Body, Channel
from te_chain.pilot.parties import Party, send_bids

_TIMEOUT_S = 30
_PAUSE_S = 0.05  # between calls, when the coordinator is too busy to hold one until its next question
# The negotiation stops a little short of exact agreement. These shares of a price and of a quantity cover it.
_PRICE_TOLERANCE, _QUANTITY_TOLERANCE = 0.02, 0.01


class Reducer(Protocol):
    """A participant in the flexibility market."""

    def reply(self, price_nano: int) -> Reply:
        """Returns the reduction that it would make at a price."""


class Preferences(Protocol):
    """Where the parties' private costs are. Each method returns None for a party that stays out."""

    def trader(self, number: int, name: str) -> Trader | None:
        """Returns who answers for a party in a p2p round."""

    def reducer(self, name: str) -> Reducer | None:
        """Returns who answers for a party in a flexibility round."""


class Responder(Service):
    """Calls a coordinator for the questions of one or more parties, and answers them."""

    def __init__(self, ledger: Ledger, url: str, parties: Sequence[Party], preferences: Preferences) -> None:
        super().__init__()
        address = urlsplit(url)
        if address.scheme not in ("http", "https") or not address.hostname:
            raise InputError("a coordinator's address starts with http:// or https://")
        self._ledger, self._channel, self._preferences = ledger, Channel.of(ledger), preferences
        self._url, self._parties = url.rstrip("/") + PATH, {party.account: party for party in parties}
        self._http = requests.Session()
        self._session = ""
        self._answers: dict[str, Body] = {}  # by account, until the coordinator has them
        self._rounds: dict[int, tuple[RoundRecord, Auction, tuple[str, ...]]] = {}  # each with its oracles

    def step(self) -> bool:
        """Delivers the last answers, and works out the next. False if no negotiation concerns its parties."""
        session, taking_part, questions = self._call()
        is_new, self._session, self._answers = session != self._session, session, {}
        if is_new:
            self._rounds.clear()
        for signer, question in questions:
            if party := self._parties.get(str(question.get("account"))):
                answer = self._try_answer(party, signer, question)
                self._answers[party.account] = {"question": question.get("question"), "answer": answer}
        if taking_part and not questions:
            time.sleep(_PAUSE_S)
        return taking_part or (is_new and bool(session))

    def _call(self) -> tuple[str, bool, list[tuple[str, Body]]]:
        messages = [
            self._channel.sign(
                party.key, {"session": self._session, "account": account, **self._answers.get(account, {})}
            )
            for account, party in self._parties.items()
            if self._session
        ]
        try:
            request = {"format": FORMAT, "messages": messages}
            response = self._http.post(self._url, json=request, timeout=_TIMEOUT_S, allow_redirects=False)
            response.raise_for_status()
            document = response.json()
            questions = [self._channel.read(message) for message in document["questions"]]
            return str(document["session"]), bool(document["taking_part"]), questions
        except (requests.RequestException, ValueError, KeyError, TypeError) as error:
            host = urlsplit(self._url).netloc.rpartition("@")[2]
            raise TeChainError(f"no coordinator answers at {host} ({type(error).__name__})") from None

    def _try_answer(self, party: Party, signer: str, question: Body) -> Any:
        try:
            return self._answer(party, signer, question)
        except (TeChainError, ValueError, LookupError, TypeError, ArithmeticError) as error:
            fields = {"round": question.get("round"), "account": party.account, "error": describe(error)}
            self.log("declined", logging.WARNING, **fields)
            return None

    def _answer(self, party: Party, signer: str, question: Body) -> Any:
        number, kind = int(question["round"]), question["kind"]
        if number not in self._rounds:
            record = self._ledger.round(number)
            oracles = self._ledger.committee(record).oracles
            self._rounds[number] = (record, read_auction(self._ledger, record), oracles)
        record, auction, oracles = self._rounds[number]
        if signer not in oracles or question["session"] != self._session:
            raise MarketError("the question is not from one of the round's oracles")
        if auction.terms.rule.is_flexibility:
            return self._offer(party, record, question)
        trader = self._preferences.trader(number, party.name)
        if kind == "export":
            return trader and trader.reply(*(float(question[key]) for key in ("price", "request_kw", "rate")))
        trades = tuple(Trade(*map(int, values)) for values in question["trades"])
        deals = trade_terms(record, auction.book, Result(fills=(), losses_j=(), prices=(), trades=trades))
        deals = [deal for deal in deals if party.account in (deal.seller, deal.buyer)]
        # The grid's limits are its true prices, and the contract holds every trade to them.
        if auction.book.roles[self._ledger.directory().name(party.account)] is Role.PLAYER:
            if trader is None:
                return None
            check_wanted(trader, party.account, deals, auction.terms.period_s)
        signatures = sign_trades(self._ledger, {party.account: party.key}, deals)
        return {index: to_hex(signature) for (index, _), signature in signatures.items()}

    def _offer(self, party: Party, record: RoundRecord, question: Body) -> Any:
        if (reducer := self._preferences.reducer(party.name)) is None:
            return None
        price_nano = int(question["price_nano"])
        if question["kind"] == "reduction":
            return list(reducer.reply(price_nano))
        # It bids its own replies, so a wrong price can cost it the round but never make it sell below cost.
        below_nano = None if question["below_nano"] is None else min(int(question["below_nano"]), price_nano)
        orders = agreed_orders(party.name, reducer.reply, price_nano, below_nano)
        if orders and not any(entry.account == party.account for entry in record.standing):
            for reason in send_bids(self._ledger, record, [(party, Bid(party.name, tuple(orders)))]).values():
                raise MarketError(reason)
            self.log("bid", round=record.number, orders=len(orders))
        return True


def check_wanted(trader: Trader, account: str, deals: Sequence[TradeTerms], period_s: int) -> None:
    """Raises MarketError if trades sell or buy more than a party wants at their average price."""
    for sign, verb in ((1, "sell"), (-1, "buy")):
        side = [deal for deal in deals if account == (deal.seller if sign > 0 else deal.buyer)]
        if not (quantity_j := sum(deal.quantity_j for deal in side)):
            continue
        value = sum(deal.quantity_j * (deal.price_nano + (sign < 0) * deal.charge_nano) for deal in side)
        price, power_kw = to_price(value // quantity_j), quantity_j / (1000 * period_s)
        generous_price = price + sign * max(_PRICE_TOLERANCE * abs(price), 1e-4)
        wanted_kw = max(sign * trader.reply(generous_price, 0, 0), 0)
        if power_kw > wanted_kw * (1 + _QUANTITY_TOLERANCE) + 0.001:
            raise MarketError(
                f"the trades {verb} {power_kw:.3f} kW at {price:.4g}, where it wants {wanted_kw:.3f} kW"
            )
