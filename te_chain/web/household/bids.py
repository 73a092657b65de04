"""A household's bid in one round: what stands, and the proposal to change it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from te_chain.chain.values import to_hex
from te_chain.client.funds import withdrawable_units
from te_chain.client.members import member_of
from te_chain.client.orders import Orders, bid_of, check_bid
from te_chain.client.published import read_auction
from te_chain.core.errors import InputError
from te_chain.core.money import collateral_units, lock_unit
from te_chain.core.orders import Bid, Order, Role, Side
from te_chain.ledger.bidding import bid_txs
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.signatures import BID, typed_data
from te_chain.ledger.wire import decode_payload, encode_payloads
from te_chain.web.household.proposals import READINGS_ARE_PUBLIC, Proposal, text_field, whole_field
from te_chain.web.household.words import Words, kwh

MOST_ORDERS = 200
_SIDES = {"buy": Orders.buy, "sell": Orders.sell}


class HouseholdBid:
    """Reads a round for one member. Raises InputError unless the account is a registered player."""

    def __init__(self, ledger: Ledger, account: str, round_number: int, words: Words) -> None:
        self._ledger, self._account, self._words = ledger, account, words
        self._member = member_of(ledger, account)
        if self._member.role is not Role.PLAYER:
            raise InputError(f"Only a player bids here, and this is a {self._member.role.name.lower()}.")
        self._record = record = ledger.round(round_number)
        self._terms, self._traits = record.opening.terms, record.opening.terms.rule.traits
        self._entry = next((entry for entry in record.standing if entry.account == account), None)
        self._locked_units = self._entry.lock_micro * lock_unit(ledger.decimals) if self._entry else 0
        payload = self._entry.payload if self._entry else b""
        orders, details = decode_payload(payload, self._member.name)
        self._standing = Bid(self._member.name, orders, details=details)
        # In a continuous auction the standing orders may have traded, so each later bid repeats them.
        self._previous = payload if self._traits.continuous else b""

    def to_json(self) -> dict[str, Any]:
        """Returns the round's terms that a bid must fit, and the orders that stand."""
        terms, member = self._terms, self._member
        return {
            "round": self._record.number,
            "gate_closes_utc_s": self._record.opening.gate_closes,
            "start_utc_s": terms.start_utc_s,
            "periods": terms.periods,
            "period_s": terms.period_s,
            "price_floor_nano": terms.price_floor_nano,
            "price_cap_nano": terms.price_cap_nano,
            "flexibility": terms.rule.is_flexibility,
            "downward": terms.downward,
            "continuous": self._traits.continuous,
            "bilateral": self._traits.bilateral,
            "bus_index": member.bus,
            "locked_units": str(self._locked_units),
            "orders": [
                {
                    "side": order.side.value,
                    "period": order.period,
                    "quantity_j": order.quantity_j,
                    "limit_nano": order.price_nano,
                    "withdrawn": order.withdrawn,
                    "text": self._sentence(order),
                }
                for order in self._standing.orders
            ],
        }

    def bid(self, fields: Mapping[str, Any]) -> Proposal:
        """Proposes the request's orders. They replace the bid, or in a continuous auction join it."""
        ledger, terms, words, member = self._ledger, self._terms, self._words, self._member
        if self._traits.bilateral:
            raise InputError("This round's trades are negotiated by agents. Name your agent's bidding key.")
        auction = read_auction(ledger, self._record)
        added = bid_of(_orders(fields, terms.periods), member, auction)
        bid = (
            replace(self._standing, orders=self._standing.orders + added.orders) if self._previous else added
        )
        check_bid(bid, member, auction)
        sentences = [self._sentence(order) for order in added.orders]
        if self._entry:
            sentences.append(
                f"This {'is added to' if self._previous else 'replaces'} your bid in this round."
            )
        if needed_units := collateral_units(bid, terms, ledger.decimals):
            needed = words.money(needed_units)
            if needed_units > (most_units := withdrawable_units(ledger, self._account) + self._locked_units):
                raise InputError(
                    f"This bid would lock {needed}, and you have {words.money(most_units)} for it. "
                    "Deposit more, or bid less."
                )
            sentences.append(f"In all, your bid locks {needed} of your balance until it is settled.")
        if terms.rule.is_flexibility:
            baseline_j = auction.parameters.get("baselines_j", {}).get(member.name, 0)
            baseline = f"{kwh(abs(baseline_j))} of {'export' if baseline_j > 0 else 'use'}"
            sentences.append(
                f"The change is measured from {baseline}. What you do not deliver earns nothing, "
                f"and costs up to {words.price(terms.shortfall_price_nano)} a kWh."
            )
        else:
            sentences.append(
                "If your meter then differs from your trades, you are billed for the difference."
            )
        closes = words.time(self._record.opening.gate_closes)
        sentences.append(
            "The bid is public. It can trade at once, and what has traded cannot be cancelled."
            if self._traits.continuous
            else f"The bid is public. You can change or cancel it until {closes}."
        )
        proposal = self._proposal(f"Bid in round {self._record.number}", sentences, bid)
        # A bidder's meter is read even if it has joined no tariff, and so has not been told yet.
        has_joined = any(self._account in joined for joined in ledger.directory().memberships.values())
        return replace(proposal, notice=None if has_joined else READINGS_ARE_PUBLIC)

    def cancel(self, _: Mapping[str, Any]) -> Proposal:
        """Proposes to cancel the standing bid, or in a continuous auction what has not traded of it."""
        title = f"Cancel your bid in round {self._record.number}"
        if not self._entry:
            raise InputError(f"You have no bid in round {self._record.number}.")
        if not self._previous:
            sentence = (
                "All your orders in this round are taken back, and the money that they locked is freed."
            )
            return self._proposal(title, [sentence], Bid(self._member.name, ()))
        orders = tuple(replace(order, withdrawn=True) for order in self._standing.orders)
        sentence = "What has not traded yet is taken back. The money stays locked until the round ends."
        return self._proposal(title, [sentence], replace(self._standing, orders=orders))

    def _proposal(self, title: str, sentences: list[str], bid: Bid) -> Proposal:
        ledger, number, account = self._ledger, self._record.number, self._account
        (tx,) = bid_txs(ledger, number, bid, self._previous)
        ledger.rehearse(account, tx)
        (payload,) = encode_payloads(bid) or [b""]
        revision = ledger.exchange.call("nextRevision", number, account, 0)
        data = typed_data(ledger.bidding, BID, (number, account, revision, to_hex(payload)))
        return Proposal(title, sentences, data, [tx], self._previous)

    def _sentence(self, order: Order) -> str:
        terms, amount, price = self._terms, kwh(order.quantity_j), self._words.price(order.price_nano)
        when = self._words.interval(terms.start_utc_s + order.period * terms.period_s, terms.period_s)
        if terms.rule.is_flexibility:
            return f"Use {amount} {'more' if terms.downward else 'less'} {when}, for at least {price} a kWh."
        if order.reactive:
            return f"{order.side.value.capitalize()} reactive energy {when}."
        if order.side is Side.BUY:
            return f"Buy up to {amount} {when}, for at most {price} a kWh."
        return f"Sell up to {amount} {when}, for at least {price} a kWh."


def _orders(fields: Mapping[str, Any], periods: int) -> Orders:
    rows, orders = fields.get("orders"), Orders()
    if (
        not isinstance(rows, list)
        or not 0 < len(rows) <= MOST_ORDERS
        or not all(type(r) is dict for r in rows)
    ):
        raise InputError(f"The request needs orders, as a list of 1 to {MOST_ORDERS} objects.")
    for row in rows:
        if (side := text_field(row, "side")) not in _SIDES:
            raise InputError("An order's side is buy or sell.")
        if (period := whole_field(row, "period")) >= periods:
            raise InputError(f"This round's periods are 0 to {periods - 1}.")
        orders += _SIDES[side](text_field(row, "kwh"), text_field(row, "price"), period + 1)
    return orders
