"""The contract rules that a round can run under, and the one table of what each implies.

Generic code asks `rule.traits`, and never compares a rule with a particular one.
"""

from dataclasses import dataclass
from enum import IntEnum


@dataclass(frozen=True, kw_only=True)
class RuleTraits:
    """What a rule implies for bids, results and settlement."""

    price_table: bool = False  # fills are paid from a posted table of prices, not at prices of their own
    losses: bool = False  # more may be sold than bought, within the terms' bound on losses
    by_phase: bool = False  # on a three-phase network it clears on the phases, not on a balanced equivalent
    retailer: bool = False  # a retailer bids the network's fixed load
    takers: bool = False  # players may bid as price takers
    storage: bool = False  # storage orders bind over the whole round, and an uplift makes them whole
    reactive: bool = False  # orders may be for reactive power, and bids carry slopes and steps
    continuous: bool = False  # orders trade on arrival, so a later bid amends the standing one
    bilateral: bool = False  # the result is trades that both parties sign, so no oracle can clear alone
    flexibility: bool = False  # a requester buys reductions from a baseline, not energy
    earn_split: bool = False  # the earn split is on unless the scenario turns it off
    agents: bool = False  # trading agents can bid in a round of one period


class Rule(IntEnum):
    """Which checks the contracts apply to a result. The values are the contracts'."""

    NODAL = 0
    CONTINUOUS = 1
    DAY_AHEAD = 2
    REAL_TIME = 3
    FLEX_UNIFORM = 4
    FLEX_PAY_AS_BID = 5
    BILATERAL = 6

    @property
    def traits(self) -> RuleTraits:
        """What this rule implies."""
        return _TRAITS[self]

    @property
    def is_flexibility(self) -> bool:
        """Short for `traits.flexibility`."""
        return self.traits.flexibility

    @property
    def uses_price_table(self) -> bool:
        """Short for `traits.price_table`."""
        return self.traits.price_table


_TRAITS = {
    Rule.NODAL: RuleTraits(
        price_table=True, losses=True, retailer=True, earn_split=True, agents=True, by_phase=True
    ),
    Rule.CONTINUOUS: RuleTraits(continuous=True, agents=True),
    Rule.DAY_AHEAD: RuleTraits(price_table=True, losses=True, retailer=True, takers=True, storage=True),
    Rule.REAL_TIME: RuleTraits(losses=True, reactive=True),
    Rule.FLEX_UNIFORM: RuleTraits(flexibility=True, price_table=True),
    Rule.FLEX_PAY_AS_BID: RuleTraits(flexibility=True),
    Rule.BILATERAL: RuleTraits(bilateral=True),
}
