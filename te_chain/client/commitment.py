"""Whether the verifier contract serves a round, and the network that the round commits it to."""

from te_chain.core.terms import Rule
from te_chain.ledger.proving import network_hash
from te_chain.markets.auction import Auction

GAS_PER_PRICE = 6_000  # for one bus in one period
MOST_GAS = 200_000_000  # for a round, unless its scenario asks for the proof


def commitment(auction: Auction) -> tuple[bytes | None, str | None]:
    """Returns the `networkHash` of a round that is to be proven, or else None and why it cannot be.

    There is no reason for a round that is not nodal, or whose scenario has switched the proof off.
    """
    wanted = auction.terms.wants_proof
    if auction.terms.rule is not Rule.NODAL or wanted is False:
        return None, None
    from te_chain.markets.nodal.proof import UnprovableError, pack_network

    try:
        packed = pack_network(auction)
    except UnprovableError as error:
        return None, str(error)
    gas = GAS_PER_PRICE * len(auction.bus_names) * auction.terms.periods
    if gas > MOST_GAS and wanted is None:
        return None, (
            f"a proof would take about {gas / 1e6:,.0f} million gas. Use shorter rounds, or set "
            "`proof: true` in the scenario to pay for it"
        )
    return network_hash(packed), None


def is_published_network(auction: Auction, committed_hash: bytes) -> bool:
    """Tests whether a round's `networkHash` is that of the network and the fixed load that it published."""
    from te_chain.markets.nodal.proof import UnprovableError, pack_network

    try:
        return network_hash(pack_network(auction)) == committed_hash
    except UnprovableError:
        return False
