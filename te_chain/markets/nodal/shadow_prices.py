"""Adjusts the shadow prices of a dispatch that is already fixed. Prices are linear in them."""

from dataclasses import replace

import numpy as np

from te_chain.grid.linear import Floats
from te_chain.markets.nodal.conditions import Conditions
from te_chain.markets.nodal.prices import Multipliers


def least_multipliers(solved: Conditions) -> Conditions | None:
    """The least shadow prices that fit, where too few blocks are marginal to fix them."""
    lines, voltages = solved.claimed.lines_nano, solved.claimed.voltages_nano
    limits = len({end % solved.model.grid.branch_count for end in lines}) + len(voltages)
    if not limits or len(solved.marginal_buses) > limits:
        return None
    from scipy.optimize import linprog

    columns, sizes, present_nano = price_columns(solved)
    now, unit = solved.prices_nano.real, solved.blocks.typical_price_nano
    low, high = solved.bounds_nano
    bounds = np.concatenate([np.maximum(high, now), -np.minimum(low, now)]) / unit
    bounded, twins = np.isfinite(bounds), _twins(solved, present_nano)
    found = linprog(
        np.append(0, np.ones(len(sizes))),
        np.concatenate([columns, -columns])[bounded],
        bounds[bounded],
        twins,
        np.zeros(len(twins)),
        bounds=[(None, None)] + [(0, None)] * len(sizes),
    )
    if found.x is None or found.x[1:].sum() * unit > present_nano[1:].sum() - solved.tolerance_nano:
        return None
    return repriced(solved, found.x * unit, sizes)


def _twins(solved: Conditions, present_nano: Floats) -> Floats:
    """Returns equations that keep equal shadow prices equal, or one of three like phases would bear all."""
    if solved.model.flow.network.circuit is None:
        return np.zeros((0, len(present_nano)))
    ranked = 1 + np.argsort(present_nano[1:])
    are_equal = np.diff(present_nano[ranked]) < 1e-3 * present_nano[ranked[1:]]
    return np.diff(np.eye(len(present_nano))[ranked], axis=0)[are_equal]


def best_fit(solved: Conditions) -> Conditions:
    """Moves the multipliers so that the prices meet the marginal orders as nearly as the contract asks.

    Rounding the fills moves every marginal cost by up to a millionth of the largest, which can be much of a
    small one. Most dispatches need no such move.
    """
    if solved.is_provable(margin=0.5):
        return solved
    from scipy.optimize import linprog

    columns, sizes, present_nano = price_columns(solved)
    now, (low, high) = solved.prices_nano.real, solved.bounds_nano
    tolerances, unit = np.tile(solved.proof_tolerances_nano, 2), solved.proof_tolerances_nano.max()
    # The unknowns are each multiplier's change, and the largest share of a tolerance. The slack uses none.
    share = np.tile(np.arange(len(now)) != solved.model.flow.network.root, 2)
    rows = np.column_stack([np.concatenate([columns, -columns]) * unit / tolerances[:, None], -1.0 * share])
    room = np.concatenate([high - now, now - low]) / tolerances
    most = 100.0  # a change any larger would not be one of rounding
    changes = [(-most, most), *((max(-most, -value / unit), most) for value in present_nano[1:].tolist())]
    bounded = np.isfinite(room)
    found = linprog(np.eye(len(changes) + 1)[-1], rows[bounded], room[bounded], bounds=[*changes, (0, None)])
    if found.x is None:
        return solved
    fitted = repriced(solved, present_nano + found.x[:-1] * unit, sizes)
    is_better = fitted.proof_tolerance_used() < solved.proof_tolerance_used() and not fitted.faults()
    return fitted if is_better else solved


def price_columns(solved: Conditions) -> tuple[Floats, Floats, Floats]:
    """Returns what the energy price and each shadow price add to every bus's price, as columns.

    A shadow price is scaled so that the most it adds is itself. The scales, and the present energy price and
    scaled shadow prices, come second and third.
    """
    multipliers, sensitivity = solved.multipliers, solved.sensitivity
    lines, voltages = multipliers.lines_nano, multipliers.voltages_nano
    values = np.array([*lines.values(), *voltages.values()], float)
    slopes = np.concatenate([sensitivity.loadings([*lines]).by_p, sensitivity.magnitudes([*voltages]).by_p])
    sizes = np.sign(values) * np.maximum(np.abs(slopes).max(axis=1), 1e-300)
    columns = np.vstack([1 - sensitivity.losses().by_p, -slopes / sizes[:, None]]).T
    return columns, sizes, np.append(multipliers.energy_nano, values * sizes)


def repriced(solved: Conditions, scaled_nano: Floats, sizes: Floats) -> Conditions:
    """Returns the dispatch with another energy price and shadow prices, scaled as in `price_columns`."""
    lines, voltages = solved.claimed.lines_nano, solved.claimed.voltages_nano
    values = [round(value) for value in (scaled_nano[1:] / sizes).tolist()]
    multipliers = Multipliers(
        float(scaled_nano[0]),
        {end: value for end, value in zip(lines, values, strict=False) if value},
        {bus: value for bus, value in zip(voltages, values[len(lines) :], strict=True) if value},
    )
    return replace(solved, claimed=multipliers)
