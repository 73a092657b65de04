"""What an oracle checks before it signs a result, and an auditor afterwards."""

from te_chain.core.results import Fault, Optimality, Result, Verdict
from te_chain.markets import market, runs_under
from te_chain.markets.auction import Auction


def rule_mismatch(auction: Auction) -> Fault | None:
    """Returns a fault if the round's market cannot run under its contract rule."""
    name, rule = auction.market, auction.terms.rule
    if runs_under(name, rule):
        return None
    return Fault("market", f"the round names the market {name}, which cannot run under its rule {rule.name}")


def verdict_on(auction: Auction, result: Result) -> Verdict:
    """Runs the market's own verification. One that crashes counts as a fault."""
    verify = market(auction.market).verify
    try:
        return verify(auction, result)
    except MemoryError:
        raise
    except Exception as error:  # Whatever a dishonest result provokes, it has not been shown to be right.
        message = f"the market's check could not finish: {type(error).__name__}: {error}"
        return Verdict((Fault("unverifiable", message),), Optimality.UNPROVEN)


def faults_of(auction: Auction, result: Result) -> tuple[Fault, ...]:
    """Returns all that is wrong with a result. A valid one has no faults."""
    fault = rule_mismatch(auction)
    return (fault,) if fault else verdict_on(auction, result).faults
