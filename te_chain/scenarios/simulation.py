"""A scenario as its participants, its rounds and its tariff."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

from te_chain.core.orders import Json, Member, Order
from te_chain.core.results import Result
from te_chain.inputs.readings import MeterData
from te_chain.markets import market
from te_chain.markets.auction import Auction
from te_chain.scenarios.tariffs import TariffDay, TariffPlan


@dataclass(frozen=True)
class Plan:
    """One round to run. Each bid in the book's history becomes a transaction, in that order."""

    auction: Auction
    # For each bid row of the user's file, in file order, its place in `auction.book.orders`: several if it
    # was split, and an order of no quantity if it made none. By default, every order but the retailer's.
    rows: Sequence[int | tuple[int, ...] | Order] | None = None
    # Players' net export in each period, where it is not what the result schedules.
    readings_j: Mapping[str, Sequence[int]] = field(default_factory=dict)
    # Parties that will not sign their bilateral trades.
    refusing: frozenset[str] = frozenset()


class Simulation(ABC):
    """Simulates the participants' side of a scenario, the same with a chain as without."""

    members: tuple[Member, ...]
    # With a tariff, every player among the members is settled by day, whether or not it bids.
    tariff: TariffPlan | None = None
    # Under a tariff, each file is a settlement run that corrects the one before. They replace `readings_j`.
    meter_files: Sequence[MeterData] = ()

    @abstractmethod
    def plans(self) -> Iterator[Plan]:
        """Yields the rounds in the order of their gates. Each is observed before the next is asked for.

        Under a tariff, several rounds may deliver in the same hours, and there may be no round at all.
        """

    def auction(self, index: int) -> Auction:
        """Returns one round, counted from zero, without clearing those before it."""
        return next(islice(self.plans(), index, None)).auction

    def readings_j(self, day: TariffDay) -> Mapping[str, Sequence[int | None]]:
        """Returns players' net export in each interval of a day, once all its rounds have been observed.

        A player that is left out delivers exactly its position.
        """
        return {}

    def clear(self, auction: Auction) -> Result:
        """The result of the current round. A market whose participants negotiate overrides this."""
        return market(auction.market).clear(auction)

    def observe(self, auction: Auction, result: Result) -> None:  # noqa: B027 - most scenarios keep no state
        """Lets participants learn from a round."""

    def cancelled(self, auction: Auction) -> None:  # noqa: B027 - likewise
        """Takes the place of `observe` for a round with no result. Under a tariff the run goes on."""

    def require_real_meters(self) -> None:  # noqa: B027 - most scenarios can
        """Raises `InputError` if the rounds cannot be settled on real meters' readings of net export."""

    def report(self) -> Json:
        """Figures over all rounds. They join the command's JSON, and a list of rows becomes a table."""
        return {}

    @property
    def round_count(self) -> int:
        return 1
