"""Compares a balanced equivalent with OpenDSS's own solution, at the power that the engine's loads draw."""

from collections.abc import Collection, Mapping

import numpy as np

from te_chain.core.errors import InputError
from te_chain.grid.network import Network
from te_chain.grid.powerflow import PowerFlow, PowerFlowError
from te_chain.inputs.messages import warn
from te_chain.inputs.networks.opendss_solved import Load, Solved
from te_chain.inputs.networks.phase_draft import Wiring

# The gaps at which to warn, and to refuse.
_VOLTAGE_GAPS_PU = (0.01, 0.06)
_LOSS_GAPS = (0.1, 0.6)  # of the greater of the two losses
_LEAST_LOSS_GAPS = (0.001, 0.02)  # of the load
_FALSE_OVERLOAD = 1.5  # times the flow that the engine finds
_ADVICE = "set `phases: 3` in a scenario to clear on the feeder as it is"


def check_agreement(
    network: Network,
    solved: Solved,
    wiring: Wiring,
    loads: list[Load],
    names: list[str],
    assumed_kva: Mapping[str, float],
    sources: Collection[str],
) -> None:
    """Warns of a modest gap in voltages or losses, and raises `InputError` on a large one.

    `names` gives each of the engine's buses its name in the network. `assumed_kva` is the engine's flow in
    each branch whose rating is only assumed, and `sources` are the branches that stand for a source.
    """
    drawn_kva = np.zeros(len(network.buses), complex)
    for load in loads:
        if names[load.bus] in network.bus_index:
            drawn_kva[network.bus_index[names[load.bus]]] += load.solved_kva
    try:
        state = PowerFlow(network).solve(-drawn_kva)
    except PowerFlowError as error:
        raise InputError(
            f"{solved.path}: its balanced equivalent has no power flow, though OpenDSS finds one; {_ADVICE}"
        ) from error

    gaps: list[tuple[int, str]] = []  # each one's severity, and what it is
    voltage_pu = solved.node_voltage_pu[[*wiring.node_index, -1]].tolist()
    compared = []
    for bus in (bus for bus in wiring.live_buses if names[bus] in network.bus_index):
        phases = [
            abs(voltage_pu[a] - voltage_pu[b]) / wiring.nominal_pu((a, b)) for _, (a, b) in wiring.phases(bus)
        ]
        ours, theirs = float(state.vm_pu[network.bus_index[names[bus]]]), sum(phases) / len(phases)
        compared.append((abs(ours - theirs), names[bus], ours, theirs))
    gap, name, ours, theirs = max(compared)
    severity = sum(gap > most for most in _VOLTAGE_GAPS_PU)
    gaps.append((severity, f"has bus {name} at {ours:.3f} pu where OpenDSS has {theirs:.3f}"))

    lost_kw = (state.from_kva + state.to_kva).real
    ours = state.losses_kw - sum(
        lost_kw[at] for at, each in enumerate(network.branches) if each.name in sources
    )
    supplied_kw = -sum(sum(solved.element.Powers()[::2]) for _ in solved.each("vsource"))
    theirs, load_kva = supplied_kw - drawn_kva.real.sum(), np.abs(drawn_kva).sum() + 1
    severity = sum(
        abs(ours - theirs) > max(share * max(ours, theirs), least * load_kva)
        for share, least in zip(_LOSS_GAPS, _LEAST_LOSS_GAPS, strict=True)
    )
    gaps.append((severity, f"loses {ours:.4g} kW where OpenDSS loses {theirs:.4g}"))

    # An assumed rating is about to be widened to fit the flow, so that flow had better be real.
    for branch, flow_kva in zip(network.branches, np.abs(state.from_kva).tolist(), strict=True):
        real_kva = assumed_kva.get(branch.name, np.inf)
        if flow_kva > max(branch.limit_from_kva or np.inf, _FALSE_OVERLOAD * real_kva):
            gaps.append(
                (2, f"puts {flow_kva:.4g} kVA through {branch.name} where OpenDSS has {real_kva:.4g}")
            )
            break

    if told := " and ".join(text for severity, text in gaps if severity):
        message = f"{solved.path}: its balanced equivalent {told}"
        if max(gaps)[0] > 1:
            raise InputError(f"{message}, which is too far off to clear on; {_ADVICE}")
        warn(f"{message}; {_ADVICE}")
