"""A round's orders and payouts, summed for the charts. Their size does not grow with the round's."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

from te_chain.audit import Line
from te_chain.core.orders import Order, Side
from te_chain.core.terms import NO_SPLIT, TIERS, Terms

MOST_STEPS = 200
_MOST_NAMED = 6  # players on each side of the flow of money
_THINNEST = 100  # in a crowd, a player with less than one part in this many is not named


def curve(orders: Iterable[Order], side: Side) -> list[tuple[int, int | None]]:
    """Returns the steps in merit order: the energy so far, and the limit, which is None for "any price"."""
    taken_j, by_price = 0, Counter[int]()
    for order in orders:
        if order.side is side and order.taker:
            taken_j += order.quantity_j
        elif order.side is side:
            by_price[order.price_nano] += order.quantity_j
    prices = sorted(by_price, reverse=side is Side.BUY)
    ends_j = (taken_j + end_j for end_j in accumulate(by_price[price] for price in prices))
    steps: list[tuple[int, int | None]] = list(zip(ends_j, prices, strict=True))
    if len(steps) > MOST_STEPS:
        # Half are evenly spread. The rest keep both corners of the widest steps, such as the grid's.
        widest = sorted(range(len(prices)), key=lambda at: -by_price[prices[at]])[: MOST_STEPS // 4 - 1]
        spread = range(0, len(steps), len(steps) // (MOST_STEPS // 2) + 1)
        kept = {*spread, *widest, *(max(at - 1, 0) for at in widest), len(steps) - 1}
        steps = [steps[at] for at in sorted(kept)]
    return [(taken_j, None), *steps] if taken_j else steps


def flows(lines: Sequence[Line]) -> list[dict[str, Any]]:
    """Returns who paid and who received, largest first. The smaller players on each side are one item."""
    found = []
    for sign in (-1, 1):
        side = sorted((line for line in lines if sign * line.net_units > 0), key=lambda x: -abs(x.net_units))
        players = [line for line in side if line.role == "player"]
        least_units = abs(sum(line.net_units for line in side)) // _THINNEST
        named = sum(abs(line.net_units) >= least_units for line in players[:_MOST_NAMED])
        rest = players[named:] if len(players) > _MOST_NAMED + 1 else []
        merged = {line.account for line in rest}
        found += [
            _flow(line.account, line.name, line.role, [line])
            for line in side
            if line.role != "player" or line.account not in merged
        ]
        found += [_flow(None, None, "player", rest)] if rest else []
    return found


def _flow(account: str | None, name: str | None, role: str, lines: Sequence[Line]) -> dict[str, Any]:
    net_units = str(sum(line.net_units for line in lines))
    return {"account": account, "name": name, "role": role, "accounts": len(lines), "net_units": net_units}


def earn_split(lines: Sequence[Line], terms: Terms) -> dict[str, Any] | None:
    if not any(line.tier for line in lines) or not has_split(terms):
        return None
    tiers = []
    for tier, keep_bps in zip(TIERS, terms.earn.keep_bps, strict=True):
        in_tier = [line for line in lines if line.tier == tier]
        tiers.append(
            {
                "tier": tier,
                "keep_bps": keep_bps,
                "accounts": len(in_tier),
                "earning_units": str(sum(line.earning_units for line in in_tier)),
                "given_up_units": str(-sum(line.earn_split_units for line in in_tier)),
            }
        )
    shares = {
        f"{role}_units": str(sum(line.earn_split_units for line in lines if line.role == role))
        for role in ("dso", "provider")
    }
    return {"tiers": tiers, **shares}


def has_split(terms: Terms) -> bool:
    return terms.earn.keep_bps != NO_SPLIT.keep_bps
