"""Each agent's result over many rounds, beside what the same energy would have made at the grid's tariffs."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from te_chain.agents.agent import Agent, AgentOutcome
from te_chain.agents.efficiency import gains, private_value
from te_chain.core.money import earn_split
from te_chain.core.orders import Json
from te_chain.core.results import Result
from te_chain.core.units import VALUE_SCALE, to_kwh
from te_chain.markets.auction import Auction


class Scoreboard:
    """Money is in the market's currency, and positive when received."""

    def __init__(self, agents: Sequence[Agent], token_decimals: int) -> None:
        self._agents = {agent.name: agent for agent in agents}
        self._decimals = token_decimals
        self._totals: dict[str, Counter[str]] = {name: Counter() for name in self._agents}
        self._deadlines: list[Json] = []
        self._achieved = self._possible = 0

    def add(
        self,
        auction: Auction,
        result: Result,
        outcomes: Mapping[str, AgentOutcome],
        tariffs_nano: tuple[int, int],
    ) -> None:
        """Adds one round. `tariffs_nano` are its export and import prices."""
        grid_value = 0
        for order, fill in zip(auction.book.orders, result.fills, strict=True):
            value = order.side.sign * fill.quantity_j * fill.price_nano
            if order.participant in self._totals:
                self._totals[order.participant]["market"] += value
            else:
                grid_value += value
        for earning in earn_split(auction.book, result.fills, auction.terms.earn, self._decimals):
            if earning.participant in self._totals:
                self._totals[earning.participant]["split_units"] += earning.earning_units - earning.kept_units
        export_nano, import_nano = tariffs_nano
        for name, outcome in outcomes.items():
            # The grid would bill the meter, which sees only the net.
            net_j = outcome.net_export_j
            self._totals[name].update(
                bought_j=outcome.bought_j,
                sold_j=outcome.sold_j,
                unserved_j=outcome.unserved_j,
                grid=net_j * (export_nano if net_j > 0 else import_nano),
                private=private_value(outcome),
                leftover=outcome.exported_j * export_nano - outcome.imported_j * import_nano,
            )
            self._deadlines += [
                {
                    "agent": name,
                    "device": deadline.device,
                    "deadline": f"{datetime.fromtimestamp(deadline.utc_s, self._agents[name].zone):%F %H:%M}",
                    "met": not deadline.missing_j,
                    "missing_kwh": to_kwh(deadline.missing_j),
                }
                for deadline in outcome.deadlines
            ]
        achieved, possible = gains(list(outcomes.values()), tariffs_nano, grid_value)
        self._achieved += achieved
        self._possible += possible

    @property
    def efficiency(self) -> float | None:
        """The share of the possible gain over the grid that the double auction found."""
        return self._achieved / self._possible if self._possible else None

    def surplus(self, name: str) -> float:
        """Returns an agent's money, plus the worth of its purchases, less the cost of its sales."""
        return self._money(name) + self._totals[name]["private"] / VALUE_SCALE

    def report(self) -> dict[str, Any]:
        rows = [
            {
                "agent": name,
                "bought_kwh": to_kwh(totals["bought_j"]),
                "sold_kwh": to_kwh(totals["sold_j"]),
                "unserved_kwh": to_kwh(totals["unserved_j"]),
                "market": self._money(name),
                "grid_tariffs": totals["grid"] / VALUE_SCALE,
                "gain": self._money(name) + (totals["leftover"] - totals["grid"]) / VALUE_SCALE,
            }
            for name, totals in self._totals.items()
        ]
        return {"agents": rows, "deadlines": self._deadlines}

    def _money(self, name: str) -> float:
        totals = self._totals[name]
        return totals["market"] / VALUE_SCALE - totals["split_units"] / 10.0**self._decimals
