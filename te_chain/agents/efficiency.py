"""How much of the possible gain from local trade a round achieved, at the agents' private limits."""

from collections.abc import Sequence

from te_chain.agents.agent import AgentOutcome
from te_chain.agents.needs import Need, share_out
from te_chain.core.orders import Side


def private_value(outcome: AgentOutcome) -> int:
    """Returns the worth of what an agent bought less the cost of what it sold, in joules times price."""
    return sum(-need.side.sign * need.limit_nano * part_j for need, part_j in _filled(outcome))


def gains(
    outcomes: Sequence[AgentOutcome], tariffs_nano: tuple[int, int] | None, grid_value: int = 0
) -> tuple[int, int]:
    """Returns the gain achieved, and the most possible with no network limits, in joules times price.

    `tariffs_nano` are the grid's export and import prices. `grid_value` is what the grid received in the
    round's trades less what it paid. Energy left untraded is settled at the tariff where its owner gains by
    that. Both gains are counted beyond what the agents get from the tariff alone. Otherwise the great worth
    of critical demand, which any strategy serves, would make every round look efficient.
    """
    needs = [need for outcome in outcomes for need in outcome.needs]
    achieved = sum(map(private_value, outcomes)) - grid_value
    # By duality the greatest welfare is the least total surplus at any one price.
    prices = {need.limit_nano for need in needs}
    alone = 0
    if tariffs_nano:
        low, high = tariffs_nano
        prices = {low, high, *(price for price in prices if low < price < high)}
        for need, part_j in (pair for outcome in outcomes for pair in _filled(outcome)):
            margin_nano = _margin_nano(need, high if need.side is Side.BUY else low)
            achieved += margin_nano * (need.quantity_j - part_j)
            alone += margin_nano * need.quantity_j
    totals = (sum(_margin_nano(need, price) * need.quantity_j for need in needs) for price in prices)
    return achieved - alone, min(totals, default=0) - alone


def _filled(outcome: AgentOutcome) -> list[tuple[Need, int]]:
    """Returns each need with the energy that the round's trades gave it."""
    bought_j = share_out(outcome.needs, Side.BUY, outcome.bought_j)
    sold_j = share_out(outcome.needs, Side.SELL, outcome.sold_j)
    return [(need, a + b) for need, a, b in zip(outcome.needs, bought_j, sold_j, strict=True)]


def _margin_nano(need: Need, price_nano: int) -> int:
    return max(need.side.sign * (price_nano - need.limit_nano), 0)
