"""How a market shows itself in the explorer and the report.

A market's package may have a module `display`, with a `WORDING` and a `describe(auction, result)`. Both are
optional. The pages draw whatever they give, and know nothing else about any market.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Literal

from te_chain.core.orders import Json
from te_chain.core.results import Result, Trade
from te_chain.markets import MARKETS, module_name
from te_chain.markets.auction import Auction


@dataclass(frozen=True)
class Wording:
    """The sentences that differ between markets."""

    title: str = "Unknown market"
    prices: str = ""  # which price an order is paid
    curves: str = (
        "All orders by their limits. What traded can differ from where they cross, "
        "because of the network and the market's rules."
    )
    unfilled: str = "the price was at your limit, and no more was needed"  # why an order was cut short
    step: str = "Iteration"  # what one row of the convergence is called
    convergence: str = ""


@dataclass(frozen=True)
class Series:
    """One line or set of bars, with a value for each x. None leaves a gap."""

    name: str
    y: Sequence[float | None]


@dataclass(frozen=True)
class Chart:
    """A chart of a round. In a label, "{price}" stands for the unit of prices, such as EUR/kWh."""

    title: str
    about: str
    x_label: str
    y_label: str
    x: Sequence[float] | Sequence[str]
    series: Sequence[Series]
    style: Literal["lines", "steps", "bars"] = "lines"
    x_is_time: bool = False  # then x is in seconds since 1970, UTC
    period: int | None = None  # shown only while that period is chosen


@dataclass(frozen=True)
class Table:
    """A table of a round. Its headings may hold "{price}", as a chart's labels may."""

    title: str
    about: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str | float | None]]
    period: int | None = None


@dataclass(frozen=True)
class Description:
    """What a market adds to the pages of a round."""

    charts: Sequence[Chart] = ()
    tables: Sequence[Table] = ()
    trades: Sequence[Trade] | None = None  # by default, the result's
    convergence: Sequence[Json] | None = None  # by default, the rows under that key of the evidence


def wording(market: str) -> Wording:
    """Returns a market's sentences, or plain defaults for a market that is unknown or has none."""
    return getattr(display_module(market), "WORDING", Wording())


def describe(auction: Auction, result: Result) -> Description:
    """Returns what the market shows of a published result. Dishonest evidence can make this raise."""
    market_describe = getattr(display_module(auction.market), "describe", None)
    return market_describe(auction, result) if market_describe else Description()


def display_module(market: str) -> ModuleType | None:
    """Returns the market's module `display`, if it is a known market and has one."""
    if market not in MARKETS:
        return None
    name = f"{__package__}.{module_name(market)}.display"
    return import_module(name) if find_spec(name) else None
