"""The results of a scenario's rounds, in the units that users think in."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from te_chain.client.text import iso_time
from te_chain.core.orders import Json, Order, Role
from te_chain.core.results import Result
from te_chain.core.units import VALUE_SCALE, to_kwh, to_price
from te_chain.inputs.messages import warn
from te_chain.markets.auction import Auction
from te_chain.markets.phase_check import broken_phase_limits
from te_chain.scenarios.simulation import Plan
from te_chain.simulation.tables import Table

_BROKEN = "broken_phase_limits"


class Summary:
    """Periods count from 1, and go on counting from one round to the next."""

    def __init__(self, market: str, currency: str | None, round_count: int) -> None:
        self.tables: defaultdict[str, Table] = defaultdict(Table, prices=Table(), fills=Table())
        self._figures: dict[str, Any] = {"market": market, "currency": currency}
        self._several = round_count > 1
        self._rounds = self._periods = self._welfare_value = self._losses_j = 0

    def add(self, plan: Plan, auction: Auction, result: Result) -> None:
        self._rounds += 1
        rows = plan.rows
        if rows is None:
            roles = auction.book.roles
            orders = enumerate(auction.book.orders)
            rows = [place for place, order in orders if roles[order.participant] is not Role.RETAILER]
        welfare_value = 0
        fills = []
        for row in rows:
            places = () if isinstance(row, Order) else row if isinstance(row, tuple) else (row,)
            pairs = [(auction.book.orders[place], result.fills[place]) for place in places]
            welfare_value -= sum(
                order.side.sign * order.price_nano * fill.quantity_j for order, fill in pairs
            )
            fills.append(self._fill(row if isinstance(row, Order) else pairs[0][0], places, auction, result))
        self.tables["fills"].extend(fills)
        self.tables["prices"].extend(
            self._prices(auction, result, [row for row in rows if isinstance(row, Order)])
        )
        totals = {"welfare": welfare_value / VALUE_SCALE, "losses_kwh": to_kwh(sum(result.losses_j))}
        others = self.add_tables(result.report)
        if (broken := broken_phase_limits(auction, result)) is not None:
            self.tables[_BROKEN].extend({**row, "period": self._periods + row["period"]} for row in broken)
        if self._several:
            start = iso_time(auction.terms.start_utc_s)
            flat = {key: value for key, value in others.items() if not isinstance(value, list | dict)}
            self.tables["by_round"].extend([{"round": self._rounds, "start": start, **totals, **flat}])
        else:
            self._figures |= others
        self._welfare_value += welfare_value
        self._losses_j += sum(result.losses_j)
        self._periods += auction.terms.periods

    def add_cancelled(self, auction: Auction) -> None:
        """Counts a round that had no result."""
        self._rounds += 1
        self._periods += auction.terms.periods
        row = {"round": self._rounds, "market": auction.market, "start": iso_time(auction.terms.start_utc_s)}
        self.tables["cancelled_rounds"].extend([row])

    def add_tables(self, report: Json, number: int | None = None) -> dict[str, Any]:
        """Takes a round's tables, by default the last one's, from a report, and returns the rest."""
        mark = {"round": number or self._rounds} if self._several else {}
        for name, rows in report.items():
            if _is_table(rows):
                self.tables[name].extend({**mark, **row} for row in rows)
        return {name: value for name, value in report.items() if not _is_table(value)}

    def document(self, report: Json) -> dict[str, Any]:
        """`report` is the simulation's own, over all rounds."""
        if broken := len(self.tables.get(_BROKEN, ())):
            warn(
                f"the dispatch breaks the limit of a single phase {broken:,} times, as {_BROKEN} lists; "
                "only the nodal auction clears on the phases"
            )
        totals = {"welfare": self._welfare_value / VALUE_SCALE, "losses_kwh": to_kwh(self._losses_j)}
        overall = {name: Table(value) if _is_table(value) else value for name, value in report.items()}
        return {**self._figures, **totals, **self.tables, **overall}

    def _prices(self, auction: Auction, result: Result, unplaced: list[Order]) -> Iterator[dict[str, Any]]:
        names = [[name] for name in auction.bus_names]
        if network := auction.network:
            for name in network.joined:
                names[network.aliases[name]].append(name)
            listed = network.listed_places(order.bus for order in (*auction.book.orders, *unplaced))
            names = [each if index in listed else [] for index, each in enumerate(names)]
        for price, name in ((each, name) for each in result.prices for name in names[each.bus]):
            yield {
                "period": self._periods + price.period + 1,
                "bus": name,
                "price": to_price(price.price_nano),
                "energy": to_price(price.energy_nano),
                "loss": to_price(price.loss_nano),
                "congestion": to_price(price.congestion_nano),
                "voltage": to_price(price.voltage_nano),
            }

    def _fill(
        self, order: Order, places: tuple[int, ...], auction: Auction, result: Result
    ) -> dict[str, Any]:
        fills = [result.fills[place] for place in places]
        quantity_j = sum(fill.quantity_j for fill in fills)
        if quantity_j:
            price_nano = sum(fill.quantity_j * fill.price_nano for fill in fills) // quantity_j
        else:
            price_nano = result.prices[order.period * len(auction.bus_names) + order.bus].price_nano
        return {
            "participant": order.participant,
            "period": self._periods + order.period + 1,
            "bus": auction.bus_names[order.bus],
            "side": order.side.value,
            "quantity_kwh": to_kwh(quantity_j),
            "price": to_price(price_nano),
            "limit_price": to_price(order.price_nano),
            **({"product": "reactive"} if order.reactive else {}),
        }


def _is_table(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(row, Mapping) for row in value)
