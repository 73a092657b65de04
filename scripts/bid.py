"""Places a bid of plain blocks, which replaces the account's earlier one in the round."""

import re
from decimal import Decimal

from scripts.market import Market, script, sender
from te_chain.core.errors import InputError
from te_chain.core.orders import Bid, Order, Side
from te_chain.core.units import to_j, to_nano
from te_chain.ledger.wire import encode_payloads

_NUMBER = r"\d{1,12}(?:\.\d{1,9})?"
_ORDER = re.compile(rf"(buy|sell):({_NUMBER})@(-?{_NUMBER})(?::([1-9]\d{{0,2}}))?", re.ASCII)


@script
def main(number, first, *others):
    """a round, and orders as SIDE:KWH@PRICE or SIDE:KWH@PRICE:PERIOD."""
    market, account = Market(), sender()
    number, exchange = market.round_number(number), market.exchange
    bus = exchange.member(account)["bus"]
    orders = tuple(
        _order(place, text, account.address, bus) for place, text in enumerate((first, *others), 1)
    )
    (payload,) = encode_payloads(Bid(account.address, orders))
    tx = market.send(account, exchange, "bid", number, payload)
    locked = market.tokens(exchange.balances(account)["locked"])
    print(f"The bid stands in round {number}. The account has {locked} tokens locked.")
    return tx


def _order(place, text, account, bus):
    if not (found := _ORDER.fullmatch(text)):
        raise InputError(f"order {place} is not like sell:96@3.5, or sell:96@3.5:2 for period 2")
    side, kwh, price, period = found.groups("1")
    return Order(account, bus, Side(side), to_j(Decimal(kwh)), to_nano(Decimal(price)), int(period) - 1)
