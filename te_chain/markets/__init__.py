"""The markets. Each turns an auction into a result and verifies one, with no chain and no files."""

from collections.abc import Iterable
from importlib import import_module
from typing import TYPE_CHECKING, Protocol, cast

from te_chain.core.errors import InputError
from te_chain.core.terms import Rule

if TYPE_CHECKING:
    from te_chain.core.results import Result, Verdict
    from te_chain.markets.auction import Auction

# By a market's name: its module, both here and in `te_chain.scenarios`, and the rules that it runs under.
MARKETS = {
    "dlmp": ("nodal", [Rule.NODAL]),
    "double-auction": ("double_auction", [Rule.CONTINUOUS]),
    "day-ahead": ("day_ahead", [Rule.DAY_AHEAD]),
    "real-time": ("real_time", [Rule.REAL_TIME]),
    "flexibility": ("flexibility", [Rule.FLEX_UNIFORM, Rule.FLEX_PAY_AS_BID]),
    "p2p": ("p2p", [Rule.BILATERAL]),
}


class Market(Protocol):
    def clear(self, auction: "Auction") -> "Result":
        """The result, or a `MarketError` that says why there is none."""

    def verify(self, auction: "Auction", result: "Result") -> "Verdict":
        """Checks what the contracts cannot: the physics, and that the prices and the dispatch are right."""


class NegotiatedMarket(Market, Protocol):
    """A market under a bilateral rule."""

    def without_parties(self, auction: "Auction", result: "Result", names: Iterable[str]) -> "Result":
        """Returns what is left of the result when those parties do not sign."""


def module_name(name: str) -> str:
    if name not in MARKETS:
        raise InputError(f"there is no market {name!r}; choose one of {', '.join(MARKETS)}")
    return MARKETS[name][0]


def runs_under(name: str, rule: Rule) -> bool:
    """Under another rule the contracts would not enforce what the market's own check relies on."""
    return rule in MARKETS[name][1]


def market(name: str) -> Market:
    """Imports the market on first use, since solvers are slow to load."""
    return cast(Market, import_module(f"{__name__}.{module_name(name)}"))


def negotiated_market(name: str) -> NegotiatedMarket:
    """Returns a market whose rule is bilateral."""
    return cast(NegotiatedMarket, market(name))
