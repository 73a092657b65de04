"""A building that can reduce its demand, at a cost that only it knows."""

from dataclasses import dataclass

from te_chain.core.orders import Order
from te_chain.core.units import to_j, to_nano, to_price
from te_chain.markets.flexibility.negotiation import Reply, offer_orders


@dataclass(frozen=True, slots=True)
class DemandResponder:
    """Reducing by f kWh costs alpha f^2 / 2 + beta f. It reduces by nothing, or by min_kwh to max_kwh."""

    name: str
    alpha: float
    beta: float
    max_kwh: float
    min_kwh: float = 0.0

    def cost(self, reduction_kwh: float) -> float:
        return (self.alpha * reduction_kwh / 2 + self.beta) * reduction_kwh

    def asking_nano(self, floor_nano: int) -> int:
        """Returns the marginal cost of its last kWh."""
        return max(floor_nano, to_nano(self.alpha * self.max_kwh + self.beta))

    def offer(self, floor_nano: int, reward_nano: int) -> list[Order]:
        """Returns its bid in an auction: its whole reduction at its asking price, if the reward covers it."""
        price_nano = self.asking_nano(floor_nano)
        if price_nano > reward_nano:
            return []
        return offer_orders(self.name, Reply(to_j(self.max_kwh), to_j(self.min_kwh)), price_nano)

    def reply(self, price_nano: int) -> Reply:
        """Returns the reduction that earns it the most at this price, for distributed pricing."""
        margin = to_price(price_nano) - self.beta
        # It acts only at a price that covers the average cost of its minimum.
        if margin < self.alpha * self.min_kwh / 2:
            return Reply(0)
        wanted_kwh = margin / self.alpha if self.alpha else self.max_kwh
        return Reply(to_j(min(max(wanted_kwh, self.min_kwh), self.max_kwh)), to_j(self.min_kwh))
