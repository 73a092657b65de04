"""What a bidding strategy sees and does, and the two baselines."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from random import Random

from te_chain.agents.needs import Need
from te_chain.core.orders import Side
from te_chain.core.terms import Terms


@dataclass(frozen=True, kw_only=True)
class View:
    """The public state of a round, as one agent sees it."""

    terms: Terms
    progress: float  # the part of the bidding time that has passed; 1 is the last call
    tariffs_nano: tuple[int, int] | None  # what the grid pays and asks, if it quotes both
    best_bid_nano: int | None
    best_ask_nano: int | None
    trades_nano: tuple[int, ...]  # this round's prices in order; after a nodal round, that of the agent's bus
    random: Random  # seeded by the agent, the round and the length of the book
    standing_nano: int | None = None  # the price already quoted for the need in question
    has_last_call: bool = True  # false if the scenario switches the last call off

    @property
    def sealed(self) -> bool:
        """Whether this is a nodal auction, with one bid each and no trade before the gate closes."""
        return not self.terms.rule.traits.continuous

    @property
    def last_call(self) -> bool:
        """Whether this is the last chance to quote in a continuous auction."""
        return self.progress >= 1 and self.has_last_call and not self.sealed

    @property
    def range_nano(self) -> tuple[int, int]:
        """The prices between which local trade makes sense."""
        return self.tariffs_nano or (self.terms.price_floor_nano, self.terms.price_cap_nano)

    def best_quotes_nano(self, side: Side) -> tuple[int, int]:
        """Returns the best price on `side` and the best on the other side, both held within the range."""
        low, high = self.range_nano
        bid = low if self.best_bid_nano is None else min(max(self.best_bid_nano, low), high)
        ask = high if self.best_ask_nano is None else min(max(self.best_ask_nano, low), high)
        return (bid, ask) if side is Side.BUY else (ask, bid)

    def closing_price_nano(self, need: Need) -> int:
        """Returns the grid's tariff, or the need's limit if a quote at the tariff has already failed."""
        tariff = self.range_nano[need.side is Side.BUY]
        tried = self.standing_nano is not None and need.side.sign * (tariff - self.standing_nano) >= 0
        return need.limit_nano if tried or self.sealed else need.bounded(tariff)


class Strategy(ABC):
    """The base class of a bidding strategy: implement `quote`, and `learn` if it keeps state.

    A strategy chooses prices, in billionths of the currency for one kWh. The agent chooses quantities, and
    holds every quote to the need's limit.
    """

    @abstractmethod
    def quote(self, need: Need, view: View) -> int | None:
        """Returns a price in billionths per kWh for what is left of a need, or None to wait.

        Keep state only in `learn`: a restarted agent replays results, not its calls to `quote`.

        Args:
            need: Energy that the agent wants to buy or sell, with its limit price.
            view: The round's public state now.
        """

    def learn(self, needs: Sequence[Need], view: View) -> None:  # noqa: B027 - many strategies keep no state
        """Updates the strategy's state. It is called once after each round.

        Args:
            needs: The agent's needs in that round.
            view: The round's final state, with its trades.
        """


class Truthful(Strategy):
    """Quotes the limit."""

    def quote(self, need: Need, view: View) -> int | None:
        return need.limit_nano


class ZeroIntelligence(Strategy):
    """Draws a price evenly between the best case and the limit, whatever the book shows."""

    def quote(self, need: Need, view: View) -> int | None:
        best_case = need.bounded(view.range_nano[need.side is Side.SELL])
        return view.random.randint(*sorted((best_case, need.limit_nano)))
