"""The retailer's bid for the network's fixed load."""

from te_chain.core.orders import Bid, Order, Role, Side
from te_chain.core.results import Fault
from te_chain.core.units import to_kwh
from te_chain.markets.auction import Auction


def fixed_load_bid(auction: Auction, retailer: str) -> Bid:
    """A price-taking order for each loaded bus and period. A bus with net generation sells."""
    cap_nano, floor_nano = auction.terms.price_cap_nano, auction.terms.price_floor_nano
    orders = (
        Order(retailer, bus, Side.BUY, load_j, cap_nano, period, taker=True)
        if load_j > 0
        else Order(retailer, bus, Side.SELL, -load_j, floor_nano, period, taker=True)
        for (period, bus), load_j in _loads_j(auction).items()
    )
    return Bid(retailer, tuple(orders), Role.RETAILER)


def fixed_load_faults(auction: Auction) -> list[Fault]:
    """Where the retailers' orders differ from the published network's load."""
    gaps_j = {place: -load_j for place, load_j in _loads_j(auction).items()}
    retailer = Role.RETAILER
    for order in (order for bid in auction.book.bids if bid.role is retailer for order in bid.orders):
        place = (order.period, order.bus)
        gaps_j[place] = gaps_j.get(place, 0) - order.side.sign * order.quantity_j
    return [
        Fault(
            "fixed-load",
            f"the retailer's orders at bus {auction.bus_names[bus]} in period {period + 1} differ from the "
            f"network's fixed load by {to_kwh(gap_j):+.3f} kWh",
            amount=to_kwh(gap_j),
            unit="kWh",
        )
        for (period, bus), gap_j in gaps_j.items()
        if gap_j
    ]


def _loads_j(auction: Auction) -> dict[tuple[int, int], int]:
    """By period and bus, where there is any."""
    scales = [auction.load_scale(period) for period in range(auction.terms.periods)]
    extras_kw = [auction.extra_load_kw(period) for period in range(auction.terms.periods)]
    # Bus by bus, as the price table is, so that each part of a long bid needs few of its pages.
    return {
        (period, index): load_j
        for index, bus in enumerate(auction.network.buses if auction.network else ())
        for period, scale in enumerate(scales)
        if (load_j := round((bus.load_kw * scale + extras_kw[period][index]) * 1000 * auction.terms.period_s))
    }
