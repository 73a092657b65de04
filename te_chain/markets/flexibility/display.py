"""How the explorer shows a flexibility round."""

from collections import Counter

from te_chain.core.results import Result
from te_chain.core.units import to_kwh
from te_chain.markets.auction import Auction
from te_chain.markets.display import Chart, Description, Series, Wording
from te_chain.markets.flexibility.services import DEFAULT_SERVICE, SERVICES

WORDING = Wording(
    "Flexibility market",
    curves="Offers of flexibility, cheapest first, against the request at its reward.",
    unfilled="the request was met by other offers, or this one did not fit",
    convergence="The price moves until the offers meet the request.",
)
_MOST_BARS = 40


def describe(auction: Auction, result: Result) -> Description:
    """Charts what each participant offered of the round's service, and what it is committed to."""
    service = SERVICES[auction.parameters.get("service", DEFAULT_SERVICE)]
    offered_j: Counter[str] = Counter()
    committed_j: Counter[str] = Counter()
    for order, fill in zip(auction.book.orders, result.fills, strict=True):
        offered_j[order.participant] += order.quantity_j
        committed_j[order.participant] += fill.quantity_j
    names = [name for name, _ in committed_j.most_common(_MOST_BARS)]
    series = [
        Series(label, [to_kwh(energy_j[name]) for name in names])
        for label, energy_j in (("Offered", offered_j), ("Committed", committed_j))
    ]
    about = "Measured from each participant's baseline. The largest commitments come first."
    chart = Chart(service.action, about, "Participant", service.unit, names, series, "bars")
    return Description(charts=[chart] if names else [])
