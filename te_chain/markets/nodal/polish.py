"""Makes a rounded dispatch exact: its balance to the joule, and its energy price to the marginal block's."""

from dataclasses import replace

import numpy as np

from te_chain.core.terms import Terms
from te_chain.grid.linear import Complexes, total
from te_chain.grid.models import AnyState, sensitivity_at
from te_chain.grid.powerflow import PowerFlowError
from te_chain.markets.nodal.blocks import Blocks
from te_chain.markets.nodal.conditions import Conditions
from te_chain.markets.nodal.dispatch import Dispatch
from te_chain.markets.nodal.models import AnyModel
from te_chain.markets.nodal.shadow_prices import best_fit, least_multipliers
from te_chain.markets.physics import limit_faults, loss_faults

ROUNDING_J = 2  # for each bus, as in the clearing contract


def least_losses_j(terms: Terms, bus_count: int) -> int:
    """Returns the lowest losses that a period may declare. Below zero, they absorb the orders' rounding."""
    return -ROUNDING_J * bus_count if terms.negative_rounding else 0


def polished(
    model: AnyModel, terms: Terms, period: int, blocks: Blocks, background_kva: Complexes, dispatch: Dispatch
) -> Conditions | None:
    """The dispatch with its own power flow, or None if it fails a verifier's checks."""
    flow, j_per_kw, net_j = model.flow, 1000 * terms.period_s, list(dispatch.net_j)

    def solve() -> AnyState:
        injected_j = blocks.fixed_j + total(blocks.bus, np.array(net_j, float), len(background_kva))
        return flow.solve(background_kva + injected_j / j_per_kw)

    def misses_losses() -> bool:
        balance_j = blocks.balance_j(net_j)
        return balance_j < least_losses_j(terms, len(background_kva)) or bool(
            loss_faults(state, period, terms.period_s, balance_j)
        )

    try:
        state = solve()
        at_root = blocks.bus == flow.network.root
        # A marginal block at the root takes up what rounding left over, and the power flow stays the same.
        setter = next(iter(np.flatnonzero(blocks.is_marginal(net_j) & at_root)), None)
        for _ in range(3):
            short_j = round(max(state.losses_kw, 0) * j_per_kw) - blocks.balance_j(net_j)
            if setter is None and misses_losses():
                setter = _nearest_margin(blocks, net_j, dispatch, short_j)
            if setter is None:
                break
            lowest_j, highest_j = -int(blocks.bought_j[setter]), int(blocks.sold_j[setter])
            net_j[setter] = min(max(net_j[setter] + short_j, lowest_j), highest_j)
            state = state if at_root[setter] else solve()
            if not misses_losses():
                break
        sensitivity = sensitivity_at(flow, state)
    except PowerFlowError:
        return None
    if limit_faults(state, period) or loss_faults(state, period, terms.period_s, blocks.balance_j(net_j)):
        return None

    claimed = dispatch.multipliers
    if setter is not None and at_root[setter]:
        claimed = replace(claimed, energy_nano=float(blocks.price_nano[setter]))
    solved = Conditions(model, terms, period, blocks, blocks.stacked(net_j), sensitivity, claimed)
    if setter is not None and not at_root[setter]:
        bus = blocks.bus[setter]
        gap_nano = (blocks.price_nano[setter] - solved.prices_nano[bus].real) / (
            1 - sensitivity.losses().by_p[bus]
        )
        solved = replace(solved, claimed=replace(claimed, energy_nano=claimed.energy_nano + float(gap_nano)))
    least = least_multipliers(solved)
    valid = next((each for each in (least, solved) if each and not each.faults()), None)
    return valid and best_fit(valid)


def _nearest_margin(blocks: Blocks, net_j: list[int], dispatch: Dispatch, short_j: int) -> np.intp | None:
    """Of the blocks with room for this much more, the one whose price is nearest its bus's."""
    wanted_j = np.array(net_j, float) + short_j
    fits = np.flatnonzero((wanted_j >= -blocks.bought_j) & (wanted_j <= blocks.sold_j))
    return fits[dispatch.margins_nano[fits].argmin()] if len(fits) else None
