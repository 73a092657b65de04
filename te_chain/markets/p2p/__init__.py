"""Bilateral trades on a radial feeder, with the DSO's charges along each trade's path."""

from te_chain.core.errors import MarketError
from te_chain.core.results import Result
from te_chain.markets.auction import Auction
from te_chain.markets.p2p.refusal import without_parties
from te_chain.markets.p2p.verification import verify

__all__ = ["clear", "verify", "without_parties"]


def clear(auction: Auction) -> Result:
    raise MarketError(
        "a p2p round cannot be cleared from the ledger, which holds only the most that each party could "
        "trade. The parties negotiate off-chain with a coordinator and sign their trades, and the oracles "
        "verify and post those. `te-chain run` does all of this for a scenario. Live, give an oracle "
        "--negotiate-port; in Python, start from te_chain.negotiate"
    )
