"""The two models of the network that the auction's search, polish and checks can work on."""

from typing import TypeAlias

from te_chain.markets.nodal.model import Model
from te_chain.markets.nodal.phase_model import PhaseModel

AnyModel: TypeAlias = Model | PhaseModel
