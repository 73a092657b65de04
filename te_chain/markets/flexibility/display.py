"""How the explorer shows a flexibility round."""

from te_chain.markets.display import Wording

WORDING = Wording(
    "Flexibility market",
    curves="Offers to reduce demand, cheapest first, against the request at its reward.",
    unfilled="the request was met by other offers, or this one did not fit",
    convergence="The price moves until the offers meet the request.",
)
