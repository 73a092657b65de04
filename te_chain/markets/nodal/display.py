"""How the explorer shows a nodal auction."""

from te_chain.markets.display import Wording

WORDING = Wording("Nodal auction", prices="Each order is paid the price of its own bus.")
