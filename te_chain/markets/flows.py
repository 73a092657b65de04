"""A power flow's voltages and line flows, as the rows of a report."""

import numpy as np

from te_chain.core.orders import Json
from te_chain.grid.limits import loading_kva
from te_chain.grid.powerflow import State


def voltage_rows(state: State) -> list[Json]:
    buses = state.admittance.network.buses
    return [
        {"bus": bus.name, "vm_pu": vm_pu}
        for bus, vm_pu in zip(buses, state.vm_pu.round(6).tolist(), strict=True)
    ]


def line_rows(state: State) -> list[Json]:
    """Returns the power into each line at its `from` bus, and the share of its rating at the fuller end."""
    grid = state.admittance
    network, is_rated = grid.network, np.isfinite(grid.limit_kva.reshape(2, -1).min(axis=0))
    loadings = (loading_kva(state) / grid.limit_kva.clip(1e-9)).reshape(2, -1).max(axis=0)
    columns = (state.from_kva.round(3).tolist(), loadings.round(5).tolist(), is_rated.tolist())
    return [
        {
            "line": branch.name,
            "from_bus": network.buses[branch.from_bus].name,
            "flow_kw": kva.real + 0.0,
            "flow_kvar": kva.imag + 0.0,
            "loading": loading if rated else None,
        }
        for branch, kva, loading, rated in zip(network.branches, *columns, strict=True)
    ]
