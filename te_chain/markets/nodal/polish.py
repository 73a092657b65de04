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
from te_chain.markets.nodal.prices import Multipliers
from te_chain.markets.physics import limit_faults, loss_faults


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
        return balance_j < 0 or bool(loss_faults(state, period, terms.period_s, balance_j))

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
    least = _least_multipliers(solved)
    return next((each for each in (least, solved) if each and not each.faults()), None)


def _least_multipliers(solved: Conditions) -> Conditions | None:
    """The least shadow prices that fit, where too few blocks are marginal to fix them."""
    claimed, sensitivity = solved.claimed, solved.sensitivity
    lines, voltages = claimed.lines_nano, claimed.voltages_nano
    limits = len({end % solved.model.grid.branch_count for end in lines}) + len(voltages)
    if not limits or len(solved.marginal_buses) > limits:
        return None
    from scipy.optimize import linprog

    # Each column is what one multiplier adds to the prices, scaled so that the most it adds is one.
    values = np.array([*lines.values(), *voltages.values()], float)
    slopes = np.concatenate([sensitivity.loadings([*lines]).by_p, sensitivity.magnitudes([*voltages]).by_p])
    sizes = np.sign(values) * np.maximum(np.abs(slopes).max(axis=1), 1e-300)
    columns = np.vstack([1 - sensitivity.losses().by_p, -slopes / sizes[:, None]]).T
    now, unit = solved.prices_nano.real, solved.blocks.typical_price_nano
    low, high = solved.bounds_nano
    bounds = np.concatenate([np.maximum(high, now), -np.minimum(low, now)]) / unit
    bounded = np.isfinite(bounds)
    found = linprog(
        np.append(0, np.ones(len(values))),
        np.concatenate([columns, -columns])[bounded],
        bounds[bounded],
        bounds=[(None, None)] + [(0, None)] * len(values),
    )
    if found.x is None or found.x[1:].sum() * unit > values @ sizes - solved.tolerance_nano:
        return None
    least = [round(value) for value in (found.x[1:] * unit / sizes).tolist()]
    multipliers = Multipliers(
        float(found.x[0]) * unit,
        {end: value for end, value in zip(lines, least, strict=False) if value},
        {bus: value for bus, value in zip(voltages, least[len(lines) :], strict=True) if value},
    )
    return replace(solved, claimed=multipliers)


def _nearest_margin(blocks: Blocks, net_j: list[int], dispatch: Dispatch, short_j: int) -> np.intp | None:
    """Of the blocks with room for this much more, the one whose price is nearest its bus's."""
    wanted_j = np.array(net_j, float) + short_j
    fits = np.flatnonzero((wanted_j >= -blocks.bought_j) & (wanted_j <= blocks.sold_j))
    return fits[dispatch.margins_nano[fits].argmin()] if len(fits) else None
