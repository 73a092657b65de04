"""Pairs net positions into as few trades as there are parties."""

from collections import Counter, deque
from dataclasses import dataclass

from te_chain.core.errors import MarketError
from te_chain.core.orders import Side
from te_chain.core.results import Trade
from te_chain.core.units import to_nano
from te_chain.grid.linear import Floats
from te_chain.markets.p2p.parties import Parties
from te_chain.markets.p2p.tariff import Tariff

MAX_TRADES_OF_PARTY = 256  # the contracts' limit
_DUST = 1e-5  # a trade under this share of the smaller envelope is not worth two signatures


@dataclass
class _Position:
    order: int
    left_j: int


def match(tariff: Tariff, parties: Parties, export_kw: Floats, bus_price: Floats) -> list[Trade]:
    """Trades at the seller's price, not yet charged.

    Neighbours pair first, from the leaves to the slack bus, so no two trades cross a line in opposite
    directions and the fixed charges are the least possible. Each trade uses up one of its parties.
    """
    tree, orders = tariff.tree, tariff.orders
    waiting = [{side: deque[_Position]() for side in Side} for _ in range(tree.size)]
    for player, own_kw in zip(parties.players, export_kw.tolist(), strict=True):
        side = Side.SELL if own_kw > 0 else Side.BUY
        if quantity_j := int(abs(own_kw) * tariff.j_per_kw):
            order = player.orders[side]
            waiting[player.bus][side].append(_Position(order, min(quantity_j, orders[order].quantity_j)))
    trades = []

    def pair(sellers: deque[_Position], buyers: deque[_Position]) -> None:
        while sellers and buyers:
            sell, buy = sellers[0].order, buyers[0].order
            quantity_j = min(sellers[0].left_j, buyers[0].left_j)
            if quantity_j > _DUST * min(orders[sell].quantity_j, orders[buy].quantity_j):
                trades.append(Trade(sell, buy, quantity_j, to_nano(float(bus_price[orders[sell].bus])), 0))
            for queue in (sellers, buyers):
                queue[0].left_j -= quantity_j
                if not queue[0].left_j:
                    queue.popleft()

    for bus in reversed(tree.order):
        pair(waiting[bus][Side.SELL], waiting[bus][Side.BUY])
        if tariff.island[bus] != bus:
            for side in Side:
                waiting[tree.parent[bus]][side] += waiting[bus][side]
    for side, other in ((Side.SELL, Side.BUY), (Side.BUY, Side.SELL)):
        rest = waiting[tree.network.root][side]
        for aggregator in parties.aggregators:
            batch = deque(rest.popleft() for _ in range(min(len(rest), MAX_TRADES_OF_PARTY)))
            order = aggregator.orders[other]
            grid = deque([_Position(order, orders[order].quantity_j)])
            pair(*((batch, grid) if side is Side.SELL else (grid, batch)))
            rest.extendleft(batch)
        if parties.aggregators and rest:
            raise MarketError(
                f"the aggregator cannot take what {len(rest)} parties want to {side}: it needs larger "
                f"orders, or an account for every {MAX_TRADES_OF_PARTY} parties"
            )
    counts = Counter(orders[order].participant for t in trades for order in (t.sell_order, t.buy_order))
    for name, count in counts.most_common(1):
        if count > MAX_TRADES_OF_PARTY:
            raise MarketError(
                f"{name} would have {count} trades, and an account may have {MAX_TRADES_OF_PARTY} in a "
                "round: split it into several agents"
            )
    return trades
