"""What a market works from."""

from dataclasses import dataclass, field
from functools import cached_property
from math import isfinite

from te_chain.core.errors import MarketError
from te_chain.core.orders import Book, Json
from te_chain.core.terms import Terms
from te_chain.grid.network import Network


@dataclass(frozen=True, kw_only=True)
class Auction:
    """One round as the ledger holds it, so that anyone can clear or verify it with no other file."""

    market: str
    terms: Terms
    network: Network | None
    parameters: Json = field(default_factory=dict)
    book: Book = field(default_factory=lambda: Book(()))

    @cached_property
    def bus_names(self) -> tuple[str, ...]:
        """A market with no network has one bus."""
        return tuple(bus.name for bus in self.network.buses) if self.network else ("1",)

    def load_scale(self, period: int) -> float:
        """The factor on the network's fixed load, real and reactive, in a period."""
        scales = self.parameters.get("load_scale")
        return float(scales[period]) if scales else 1.0

    def extra_load_kw(self, period: int) -> list[float]:
        """Returns each bus's further fixed load in a period, at unity power factor.

        The parameter `extra_load_kw` lists it by bus name and period, for flows that are not in the book.
        """
        loads_kw = [0.0] * len(self.bus_names)
        try:
            for name, by_period_kw in self.parameters.get("extra_load_kw", {}).items():
                loads_kw[self.network.bus_index[name] if self.network else 0] += float(by_period_kw[period])
            if not all(isfinite(load_kw) and abs(load_kw) < 1e9 for load_kw in loads_kw):
                raise ValueError("a load is out of range")
        except (AttributeError, LookupError, TypeError, ValueError, OverflowError) as error:
            raise MarketError(f"the round's extra_load_kw cannot be read: {error!r:.200}") from error
        return loads_kw
