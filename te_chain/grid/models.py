"""The most exact physics that a network has: by phase if it has a circuit, and otherwise balanced."""

from typing import TypeAlias

from te_chain.grid.admittance import Admittance
from te_chain.grid.network import Network
from te_chain.grid.powerflow import PowerFlow, State
from te_chain.grid.sensitivity import Sensitivity
from te_chain.grid.three_phase.admittance import PhaseAdmittance
from te_chain.grid.three_phase.powerflow import PhaseFlow, PhaseState
from te_chain.grid.three_phase.sensitivity import PhaseSensitivity

AnyAdmittance: TypeAlias = Admittance | PhaseAdmittance
AnyFlow: TypeAlias = PowerFlow | PhaseFlow
AnyState: TypeAlias = State | PhaseState
AnySensitivity: TypeAlias = Sensitivity | PhaseSensitivity


def power_flow(network: Network) -> AnyFlow:
    """Returns the network's exact power flow. `PowerFlow` would solve a circuit's balanced equivalent."""
    return PhaseFlow(network) if network.circuit else PowerFlow(network)


def sensitivity_at(flow: AnyFlow, state: AnyState) -> AnySensitivity:
    """Returns the derivatives at a state that `flow` solved."""
    if isinstance(flow, PhaseFlow) and isinstance(state, PhaseState):
        return PhaseSensitivity(flow, state)
    if isinstance(flow, PowerFlow) and isinstance(state, State):
        return Sensitivity(flow, state)
    raise TypeError("the state is not one of this power flow's")
