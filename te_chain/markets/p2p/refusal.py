"""What is left of a result when some parties do not sign."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from te_chain.core.errors import MarketError
from te_chain.core.orders import Side
from te_chain.core.results import Result, Trade, bilateral_fills
from te_chain.grid.limits import violations
from te_chain.grid.powerflow import State
from te_chain.markets.auction import Auction
from te_chain.markets.p2p.evidence import Evidence
from te_chain.markets.p2p.matching import MAX_TRADES_OF_PARTY
from te_chain.markets.p2p.outcome import priced, result_of
from te_chain.markets.p2p.parties import Parties
from te_chain.markets.p2p.tariff import Tariff

_MOST_REPAIRS = 20
_CUT_COST = 10  # a signed trade is cut only where a new one with the aggregator cannot do as well
_OVERRUN_COST = 1e5


def without_parties(auction: Auction, result: Result, names: Iterable[str]) -> Result:
    """Drops some parties' trades from a negotiated result.

    Another trade changes only if it must: it paid for a limit that is no longer reached, its loss charge
    is now outside the published tolerance, or it would break a limit that the dropped trades relieved.

    Args:
        auction: The closed round, from `Market.auction`.
        result: What `negotiate` returned.
        names: The parties that will not sign.

    Returns:
        The new result. Any trade that has changed must be signed again.

    Raises:
        MarketError: Without those parties, no trades fit the network's limits.
    """
    tariff, evidence, refusing = Tariff(auction), Evidence.model_validate(result.evidence), set(names)
    unsigned = {index for index, order in enumerate(tariff.orders) if order.participant in refusing}
    unsigned.update(evidence.unsigned)
    trades = [trade for trade in result.trades if not {trade.sell_order, trade.buy_order} & unsigned]
    if len(trades) == len(result.trades):
        return result
    for _ in range(_MOST_REPAIRS + len(trades)):
        state = tariff.solve(tariff.exports_kw(trades))
        if violations(state):
            trades = _relieved(tariff, trades, _stand_ins(tariff, result, trades, unsigned), state)
            continue
        reached = tariff.tree.reached(state)
        limits_nano = {limit: nano for limit, nano in evidence.limits_nano.items() if limit in reached}
        # Trades that are new or cut back need new signatures anyway, so they get the exact charge.
        signed = set(result.trades)
        kept = [trade for trade in trades if trade in signed]
        charged = priced(tariff, kept, state, limits_nano, tariff.parameters.loss_tolerance_nano)
        charged += priced(tariff, [trade for trade in trades if trade not in signed], state, limits_nano)
        if len(charged) == len(trades):
            facts = {**result.evidence, "unsigned": sorted(unsigned)}
            final = result_of(tariff, charged, state, limits_nano, facts)
            return replace(final, report={**result.report, **final.report})
        trades = charged
    raise MarketError(f"without {', '.join(sorted(refusing))}, no trades were found within the limits")


def _stand_ins(tariff: Tariff, result: Result, trades: list[Trade], unsigned: Collection[int]) -> list[Trade]:
    """The trades with the aggregator that would give a party back the quantity that it has lost."""
    orders, root = tariff.orders, tariff.tree.network.root
    parties = Parties(tariff, tariff.auction.book.roles)
    accounts = [one for one in parties.aggregators if one.orders[Side.BUY] not in unsigned]
    counts = Counter(orders[i].participant for trade in trades for i in (trade.sell_order, trade.buy_order))
    filled_j = [fill.quantity_j for fill in bilateral_fills(orders, trades)]
    found = []
    for player in parties.players if accounts else ():
        for side, index in player.orders.items():
            account = min(accounts, key=lambda one: counts[one.name])
            other = account.orders[Side.BUY if side is Side.SELL else Side.SELL]
            lost_j = result.fills[index].quantity_j - filled_j[index]
            lost_j = min(lost_j, orders[other].quantity_j - filled_j[other])
            has_room = max(counts[account.name], counts[player.name]) < MAX_TRADES_OF_PARTY
            if lost_j > 0 and has_room and index not in unsigned and tariff.island[player.bus] == root:
                sell, buy = (index, other) if side is Side.SELL else (other, index)
                found.append(Trade(sell, buy, lost_j, 0, 0))
                counts[account.name] += 1
                filled_j[other] += lost_j
    return found


def _relieved(tariff: Tariff, trades: list[Trade], stand_ins: list[Trade], state: State) -> list[Trade]:
    """The least change, to first order, that brings the network within its limits."""
    from scipy.optimize import linprog

    tree, moves = tariff.tree, [*trades, *stand_ins]
    rooms_kw = tree.room_kw(state, tree.reached(state))
    pressure = np.array([tree.paths @ tree.weights(limit) for limit in rooms_kw])
    changed = trades
    if moves and rooms_kw:
        # The variables are the share of each trade that is cut, the share of each stand-in that is made,
        # and each limit's overrun, since a first-order step may seem to fall short when it does not.
        effects = np.column_stack([pressure @ tariff.exports_kw([move]) for move in moves])
        effects[:, : len(trades)] *= -1
        sizes_kw = np.array([move.quantity_j / tariff.j_per_kw for move in moves])
        sizes_kw[: len(trades)] *= _CUT_COST
        solution = linprog(
            np.concatenate([sizes_kw, np.full(len(rooms_kw), _OVERRUN_COST)]),
            A_ub=np.hstack([effects, -np.eye(len(rooms_kw))]),
            b_ub=list(rooms_kw.values()),
            bounds=[(0, 1)] * len(moves) + [(0, None)] * len(rooms_kw),
        )
        if solution.x is not None:
            shares = [*(1 - solution.x[: len(trades)]), *solution.x[len(trades) : len(moves)]]
            sized = [
                round(t.quantity_j * min(max(float(s), 0), 1)) for t, s in zip(moves, shares, strict=True)
            ]
            changed = [replace(t, quantity_j=j) for t, j in zip(moves, sized, strict=True) if j]
    if changed == trades:
        raise MarketError(
            f"without the unsigned trades, {violations(state)[0]}, and no other trade can relieve it"
        )
    return changed
