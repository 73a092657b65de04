"""Opens a community's rounds by the local clock."""

from collections.abc import Iterator
from typing import NamedTuple

from te_chain.chain import Key
from te_chain.client.opening import Draft, Timetable, opening_for
from te_chain.client.published import ample_bond_units
from te_chain.client.service import Service
from te_chain.ledger import tariffs
from te_chain.pilot.agents import LEAD_S, Agents
from te_chain.pilot.homes import Homes
from te_chain.pilot.prices import PRICES_LEAD_S, PriceFolder
from te_chain.scenarios.community import Community, CommunityRounds

_LONGEST_STEP_S = 900
_VOID_S = 3600
_LEAST_BIDDING_S = 30


class Slot(NamedTuple):
    """When one of a community's rounds closes and delivers."""

    gate_utc_s: int
    start_utc_s: int


def step_s(community: Community) -> int:
    """Returns the time to clear a round, and the least to bid. All markets must fit into one period."""
    return min(_LONGEST_STEP_S, community.timeline.period_s // (2 * len(community.markets)))


def lead_s(community: Community) -> int:
    """Returns how long before delivery the bidding for the first market must have begun."""
    return 2 * len(community.markets) * step_s(community)


def slots(rounds: CommunityRounds) -> Iterator[Slot]:
    """Yields the times of each round. The markets for a period close in turn, before it starts."""
    community, stage, previous = rounds.community, 0, None
    for _, periods, is_later in rounds.schedule:
        stage = 0 if not is_later else stage + 1 if periods.start == previous else 1
        start, previous = community.timeline.utc_s(periods.start), periods.start
        yield Slot(start - lead_s(community) + (2 * stage + 1) * step_s(community), start)


class Opener(Service):
    """Opens each round once the one before is decided and its day has prices, or can wait no longer."""

    def __init__(self, key: Key, agents: Agents, homes: Homes, prices: PriceFolder) -> None:
        super().__init__()
        self._key, self._agents, self._homes, self._prices = key, agents, homes, prices

    def step(self) -> bool:
        ledger, rounds = self._agents.ledger, self._homes.rounds
        if not self._agents.is_waiting_for_a_round or ledger.round_count() != self._agents.follower.newest:
            return False
        now = ledger.chain.now()
        after = max(now + _LEAST_BIDDING_S, self._agents.last_gate)
        index, slot = next(((i, s) for i, s in enumerate(slots(rounds)) if s.gate_utc_s > after), (0, None))
        if slot is None or now < slot.start_utc_s - PRICES_LEAD_S:
            return False
        if not tariffs.tariff_at(ledger, slot.start_utc_s):
            return False
        if not self._prices.has_prices(slot.start_utc_s) and now < slot.gate_utc_s - LEAD_S:
            return False
        community = rounds.community
        self._homes.read_prices(slot.start_utc_s + 1)
        auction = rounds.opened(index)
        timetable = Timetable(
            start_utc_s=slot.start_utc_s,
            gate_utc_s=slot.gate_utc_s,
            clearing_s=step_s(community),
            void_s=_VOID_S,
        )
        opening = opening_for(auction, timetable, now, ample_bond_units(auction, ledger.decimals))
        number, _ = Draft(auction, opening, community.settings.currency).open(ledger, self._key)
        self.log("opened", round=number, market=auction.market)
        return True
