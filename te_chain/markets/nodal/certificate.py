"""How far a dispatch that meets the first-order conditions is proven to be the best."""

from typing import Any, cast

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from te_chain.core.results import Optimality
from te_chain.grid.linear import Complexes, Indices, total
from te_chain.grid.models import AnySensitivity
from te_chain.grid.sensitivity import Sensitivity
from te_chain.markets.nodal.models import AnyModel
from te_chain.markets.nodal.prices import Multipliers


def optimality(
    model: AnyModel,
    sensitivity: AnySensitivity,
    multipliers: Multipliers,
    prices: Complexes,
    marginal: Indices,
) -> Optimality:
    """`prices` are real + j reactive, and `marginal` lists the buses with a partly filled block."""
    # A port between two nodes has no such bound, so a three-phase result is at best locally optimal.
    if isinstance(sensitivity, Sensitivity) and _is_global(sensitivity, multipliers, prices):
        return Optimality.GLOBAL
    if is_local(model, sensitivity, multipliers, prices, marginal):
        return Optimality.LOCAL
    return Optimality.UNPROVEN


def _is_global(sensitivity: Sensitivity, multipliers: Multipliers, prices: Complexes) -> bool:
    """Whether these voltages minimise the Lagrangian over all voltages, which closes the duality gap.

    Powers, squared magnitudes and squared currents are Hermitian forms in the voltages, and an apparent
    power is at least its projection on its present direction. So one such form bounds the Lagrangian below.
    In voltages relative to the present ones, stationarity makes its rows sum to zero. That gives the
    diagonal, and the form is positive semidefinite if it is so with the root left out.
    """
    state = sensitivity.state
    grid, voltage = state.admittance, state.voltage_pu
    weights = prices[grid.near]
    for end, value in multipliers.lines_nano.items():
        direction = np.exp(1j * np.angle(state.end_kva[end]))
        if grid.limit_is_current[end]:
            current_pu = abs(state.end_kva[end]) / state.vm_pu[grid.near[end]] / grid.network.base_kva
            direction = grid.y_self[end].conjugate() / max(current_pu, 1e-300)
        weights[end] += float(value) * direction
    half = weights * voltage[grid.near].conj() * grid.y_mutual * voltage[grid.far] / 2
    coupling = half + np.roll(half, grid.branch_count).conj()
    diagonal = -total(grid.near, coupling.real, grid.bus_count)
    # The shift admits lossless branches. It could hide a billionth of the value of the energy moved.
    moved_pu = np.abs(state.injection_kva).mean() / grid.network.base_kva
    diagonal += max(np.abs(prices).max(), 1.0) * (1e-9 * moved_pu + grid.noise_pu) + 1e-300
    values = np.concatenate([coupling, diagonal])
    root = grid.network.root
    values[(grid.rows == root) | (grid.columns == root)] = 0
    values[len(coupling) + root] = 1
    form = csc_array((values, (grid.rows, grid.columns)), shape=(grid.bus_count, grid.bus_count))
    try:
        factors = splu(form, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=1, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal().real > 0).all())


def is_local(
    model: AnyModel,
    sensitivity: AnySensitivity,
    multipliers: Multipliers,
    prices: Complexes,
    marginal: Indices,
) -> bool:
    """Whether welfare curves down along every shift among marginal blocks that keeps the binding limits."""
    flow, state = model.flow, sensitivity.state
    remote = marginal[marginal != flow.network.root]
    if not len(remote):
        return True
    kept = [
        sensitivity.loadings(list(multipliers.lines_nano)).by_p,
        sensitivity.magnitudes(list(multipliers.voltages_nano)).by_p,
    ]
    if len(remote) == len(marginal):
        kept.append(1 - sensitivity.losses().by_p[None])
    rows = np.concatenate(kept)[:, remote]
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    shifts = null_space(rows, rcond=1e-9) if len(rows) else np.eye(len(remote))
    if not shifts.size:
        return True
    lines = np.array([multipliers.lines_nano.get(end, 0) for end in model.ends.tolist()], float)
    voltages = np.array([multipliers.voltages_nano.get(bus, 0) for bus in model.free_buses.tolist()], float)
    voltages /= flow.network.base_kva
    limits = np.concatenate([voltages.clip(0), (-voltages).clip(0), lines / model.line_slopes_pu()])
    hessian = model.reduced_hessian(cast(Any, sensitivity), prices, limits, remote, shifts)
    lowest = np.linalg.eigvalsh(hessian)[0]
    # Flat enough if shifting all the power that flows would move a price by under a millionth.
    moved_pu = np.abs(state.injection_kva).sum() / flow.network.base_kva
    return bool(lowest * moved_pu >= -1e-6 * max(np.abs(prices).max(), 1e6))
