"""What agents know that the ledger does not: their equipment and their costs, from a scenario."""

from collections.abc import Collection

from te_chain.core.orders import Bid, Role
from te_chain.core.results import Result
from te_chain.core.terms import Terms
from te_chain.inputs.scenario import Scenario
from te_chain.markets.auction import Auction
from te_chain.markets.p2p.negotiation import Trader
from te_chain.pilot.negotiation.responder import Reducer


class Model:
    """The participants of a scenario, following live rounds. This base bids in no round."""

    names: Collection[str] = ()
    start_utc_s = 2**40  # rounds that end by this time do not concern it

    def restart(self, now: int) -> None:
        """Returns to the initial state, after which it observes its rounds again."""

    def is_stale(self, now: int) -> bool:
        """Returns whether its inputs have changed, so that it must restart."""
        return False

    def takes(self, terms: Terms) -> bool:
        """Returns whether it bids in a round with these terms."""
        return False

    def bids(self, number: int, auction: Auction, names: Collection[str]) -> list[Bid]:
        """Returns the bids of some participants, in order, given a book that holds none of theirs."""
        return []

    def observe(self, auction: Auction, result: Result | None) -> None:
        """Takes a round's outcome. A cancelled round's result is None."""

    def trader(self, auction: Auction, name: str) -> Trader | None:
        """Returns who answers for a participant in a p2p round that it has not yet observed."""
        return None

    def reducer(self, name: str) -> Reducer | None:
        """Returns who answers for a participant in the search for a flexibility price."""
        return None


class Buildings(Model):
    """The buildings of a flexibility scenario. They bid only what a coordinator's search arrives at."""

    def __init__(self, scenario: Scenario) -> None:
        from te_chain.scenarios import flexibility

        simulation = flexibility.simulation(scenario)
        assert isinstance(simulation, flexibility.Flexibility)
        self.names = self._agents = {agent.name: agent for agent in simulation.agents}

    def reducer(self, name: str) -> Reducer | None:
        return self._agents.get(name)


class Prosumers(Model):
    """The prosumers and the aggregator of a p2p scenario. Its profiles repeat from the scenario's start."""

    start_utc_s = 0

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.restart(0)
        self.names = [member.name for member in self._day.members]

    def restart(self, now: int) -> None:
        from te_chain.scenarios.p2p import ProsumerDay

        self._day = ProsumerDay(self._scenario)
        self._agents = {agent.name: agent for agent in self._day.agents}

    def takes(self, terms: Terms) -> bool:
        return terms.rule.traits.bilateral and (terms.periods, terms.period_s) == (
            1,
            self._day.terms.period_s,
        )

    def bids(self, number: int, auction: Auction, names: Collection[str]) -> list[Bid]:
        planned = self._day.auction(self._period(auction) % len(self._day.profiles.rows))
        return [bid for bid in planned.book.bids if bid.participant in names]

    def observe(self, auction: Auction, result: Result | None) -> None:
        exports_j = {name: 0 for name, role in auction.book.roles.items() if role is Role.PLAYER}
        for order, fill in zip(auction.book.orders, result.fills if result else (), strict=False):
            if order.participant in exports_j:
                exports_j[order.participant] += order.side.sign * fill.quantity_j
        for name in exports_j.keys() & self._agents.keys():
            self._agents[name].plan(self._period(auction))
            self._agents[name].deliver(exports_j[name] / (1000 * auction.terms.period_s))

    def trader(self, auction: Auction, name: str) -> Trader | None:
        if agent := self._agents.get(name):
            agent.plan(self._period(auction))
        return agent

    def _period(self, auction: Auction) -> int:
        return (auction.terms.start_utc_s - self._day.terms.start_utc_s) // auction.terms.period_s
