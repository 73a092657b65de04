"""How the explorer shows a peer-to-peer round."""

from collections import Counter

from te_chain.core.orders import Role
from te_chain.core.results import Result
from te_chain.core.units import to_kwh
from te_chain.markets.auction import Auction
from te_chain.markets.display import Chart, Description, Series, Wording
from te_chain.markets.flows import line_rows
from te_chain.markets.p2p.tariff import Tariff

WORDING = Wording(
    "Peer-to-peer market",
    prices="Prices are averages of the trades at each bus. Money follows the trades.",
    curves="The most that each peer would trade, at its worst price. "
    "The trades were negotiated within these.",
    unfilled="you offered up to this much, and agreed on less",
    convergence="Peers revise their offers until sellers and buyers want the same trades.",
)
_MOST_BARS = 40


def describe(auction: Auction, result: Result) -> Description:
    """Charts what each agent trades, what each line carries, and how the sellers' prices moved."""
    charts = (_schedules(auction, result), _line_flows(auction, result), _seller_prices(auction, result))
    return Description(charts=[chart for chart in charts if chart.x and chart.series])


def _schedules(auction: Auction, result: Result) -> Chart:
    net_j: Counter[str] = Counter()
    for order, fill in zip(auction.book.orders, result.fills, strict=True):
        if fill.quantity_j and auction.book.roles[order.participant] is Role.PLAYER:
            net_j[order.participant] += order.side.sign * fill.quantity_j
    names = sorted(net_j, key=lambda name: -abs(net_j[name]))[:_MOST_BARS]
    about = "Sales less purchases, the largest first. An agent's load and storage are private."
    series = Series("Net sales", [to_kwh(net_j[name]) for name in names])
    return Chart("Agents' schedules", about, "Agent", "kWh", names, [series], "bars")


def _line_flows(auction: Auction, result: Result) -> Chart:
    tariff = Tariff(auction)
    rows = line_rows(tariff.solve(tariff.exports_kw(result.trades)))
    rows = sorted(rows, key=lambda row: (row["loading"] or 0, abs(row["flow_kw"])), reverse=True)[:_MOST_BARS]
    series = Series("Flow", [row["flow_kw"] for row in rows])
    about = "Real power into each line at its first bus, the fullest line first."
    return Chart("Line flows", about, "Line", "kW", [row["line"] for row in rows], [series], "bars")


def _seller_prices(auction: Auction, result: Result) -> Chart:
    iterations = [row["iteration"] for row in result.evidence.get("convergence", ())]
    series = [
        Series(auction.book.orders[seller["order"]].participant, seller["prices"])
        for seller in result.evidence.get("seller_prices", ())
    ]
    about = "The largest sellers' prices, as the coordinator reports them. The audit does not check this."
    return Chart("Sellers' prices", about, "Iteration", "{price}", iterations, series)
