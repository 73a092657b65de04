"""How the explorer shows a peer-to-peer round."""

from te_chain.markets.display import Wording

WORDING = Wording(
    "Peer-to-peer market",
    prices="Prices are averages of the trades at each bus. Money follows the trades.",
    curves="The most that each peer would trade, at its worst price. "
    "The trades were negotiated within these.",
    unfilled="you offered up to this much, and agreed on less",
    convergence="Peers revise their offers until sellers and buyers want the same trades.",
)
