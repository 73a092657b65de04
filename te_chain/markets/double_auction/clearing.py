"""The result of a round, from a replay of its bids in order of arrival."""

from typing import Any

from te_chain.core.orders import Json
from te_chain.core.results import Fill, NodalPrice, Result
from te_chain.core.units import to_kwh, to_price
from te_chain.markets.auction import Auction
from te_chain.markets.double_auction.exchange import Entry, Exchange, Match


def clear(auction: Auction) -> Result:
    return result_of(replay(auction))


def replay(auction: Auction) -> Exchange:
    """The exchange once the gate has closed."""
    exchange = Exchange(auction)
    exchange.close()
    return exchange


def result_of(exchange: Exchange) -> Result:
    auction = exchange.auction
    averages_nano = [_average_nano(matches) for matches in exchange.matches]
    return Result(
        fills=tuple(_fill(entry) for bid in auction.book.bids for entry in exchange.entries[bid.participant]),
        losses_j=(0,) * auction.terms.periods,
        prices=tuple(
            NodalPrice(period, bus, price_nano)
            for period, price_nano in enumerate(averages_nano)
            for bus in range(len(auction.bus_names))
        ),
        evidence=_evidence(exchange),
        report={"trades": [_row(match) for matches in exchange.matches for match in matches]},
    )


def _fill(entry: Entry) -> Fill:
    """Rounds up for a buyer and down for a seller, so that the DSO never pays the dust."""
    if not entry.filled_j:
        return Fill(0, 0)
    sign = entry.order.side.sign
    return Fill(entry.filled_j, sign * (sign * entry.value // entry.filled_j))


def _average_nano(matches: list[Match]) -> int:
    volume_j = sum(match.quantity_j for match in matches)
    return sum(match.quantity_j * match.price_nano for match in matches) // volume_j if volume_j else 0


def _evidence(exchange: Exchange) -> Json:
    """The limits that cut a trade back."""
    evidence: dict[str, Any] = {"format": 1}
    for kind, key, label in (("line", "congested", "branch"), ("voltage", "voltage_limited", "bus")):
        evidence[key] = [
            {"period": capacity.period, label: place}
            for capacity in exchange.capacities
            for place in sorted({limit.place for limit in capacity.cutting if limit.kind == kind})
        ]
    return evidence


def _row(match: Match) -> Json:
    return {
        "period": match.buy.order.period + 1,
        "seller": match.sell.order.participant,
        "buyer": match.buy.order.participant,
        "quantity_kwh": to_kwh(match.quantity_j),
        "price": to_price(match.price_nano),
    }
