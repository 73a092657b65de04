"""Files each amount of a statement under its item and its local day of delivery."""

from collections import Counter
from collections.abc import Mapping
from datetime import date, datetime, tzinfo
from math import floor

from te_chain.audit.accounts import Run
from te_chain.audit.arithmetic import exact_units
from te_chain.audit.billing.bill import Correction, Day
from te_chain.audit.entries import FEES, PAYOUTS, RUNS, Entry, bill_change
from te_chain.audit.imbalance import Metered
from te_chain.audit.lines import Line
from te_chain.audit.periods import Periods
from te_chain.core.orders import Side
from te_chain.core.terms import Terms

_PRICE_PARTS = ("energy", "loss", "congestion", "voltage", "network_charge")


class Days:
    """An account's days. Add its entries in the order of the ledger, and then call `close`."""

    def __init__(self, zone: tzinfo, decimals: int) -> None:
        self.by_date: dict[date, Day] = {}
        self.unexplained: set[date] = set()
        self.newest_runs: dict[int, Metered] = {}  # by the start of the period
        self._zone, self._decimals = zone, decimals

    def date_of(self, utc_s: int) -> date:
        return datetime.fromtimestamp(utc_s, self._zone).date()

    def at(self, utc_s: int) -> Day:
        return self.by_date.setdefault(self.date_of(utc_s), Day(self.date_of(utc_s)))

    def add(self, entry: Entry) -> None:
        kind, amounts = entry.movement.kind, entry.amounts_units
        if kind not in (*PAYOUTS, *RUNS, "counterparty"):
            return
        day = self.at(entry.delivery_utc_s)
        # A charge counts in full on its day, even if it became a debt.
        cost_units = amounts["debt"] - entry.movement.units
        if amounts["unexplained"]:
            self.unexplained.add(day.date)
        elif entry.movement.run and entry.metered:
            self._add_run(entry, entry.movement.run, entry.metered, cost_units)
        elif kind != "trading":
            day.costs_units["operating"] += cost_units
        elif entry.line and entry.terms:
            self._add_round(entry, entry.line, entry.terms)

    def close(self, periods: Periods, now_utc_s: int) -> None:
        """Adds each settlement period's bill, on its newest readings."""
        for start_utc_s, metered in self.newest_runs.items():
            period, day = periods.at(start_utc_s), self.at(start_utc_s)
            self._add_meter(metered)
            day.costs_units["flexibility"] -= sum(reduction.charge_units for reduction in metered.reductions)
            fees_units = {
                line: -units for line, units in bill_change(metered.lines_units).items() if line in FEES
            }
            day.costs_units.update(fees_units)
            if metered.member:
                self._add_tariff_alone(metered, sum(fees_units.values()))
            if not metered.readings_actual and not any(interval.billed for interval in metered.intervals):
                day.lower_status("estimated")  # It has only flexibility.
            if now_utc_s < period.final_utc_s and (period.tariff or not metered.readings_actual):
                day.lower_status("metered")

    def _add_run(self, entry: Entry, run: Run, metered: Metered, cost_units: int) -> None:
        if earlier := self.newest_runs.get(run.period_utc_s):
            change_j = sum(i.imbalance_j for i in metered.intervals) - sum(
                i.imbalance_j for i in earlier.intervals
            )
            correction = Correction(entry.time_utc_s, entry.transaction, change_j, cost_units)
            self.at(run.period_utc_s).corrections += [correction] if change_j or cost_units else []
        self.newest_runs[run.period_utc_s] = metered

    def _add_round(self, entry: Entry, line: Line, terms: Terms) -> None:
        first = self.at(terms.start_utc_s)
        if terms.rule.is_flexibility:
            first.costs_units["flexibility"] -= line.net_units
            first.energies_j["flexibility"] += line.sold_j
            first.lower_status("estimated" if line.metered and not line.metered.readings_actual else "final")
            return
        values = Counter[tuple[date, str]]()
        for order, fill in ((filled.order, filled.fill) for filled in entry.orders):
            if fill.quantity_j and not order.reactive:
                day = self.at(terms.start_utc_s + order.period * terms.period_s)
                item = "sold_locally" if order.side is Side.SELL else "bought_locally"
                day.energies_j[item] += fill.quantity_j
                values[day.date, item] += order.side.sign * fill.quantity_j * fill.price_nano
        self._file(sum(line.amounts_units[part] for part in _PRICE_PARTS), values)
        for item in ("reactive", "uplift", "earn_split"):
            first.costs_units[item] -= line.amounts_units[item]
        if line.metered:
            self._add_meter(line.metered)

    def _add_meter(self, metered: Metered) -> None:
        values = Counter[tuple[date, str]]()
        for interval in (interval for interval in metered.intervals if interval.billed):
            day = self.at(interval.start_utc_s)
            if interval.metered_j is None or interval.estimated:
                day.lower_status("estimated")
            day.imported_j += max(-(interval.metered_j or 0), 0)
            day.exported_j += max(interval.metered_j or 0, 0)
            if interval.imbalance_j:
                item = "sold_at_tariff" if interval.imbalance_j > 0 else "bought_at_tariff"
                day.energies_j[item] += abs(interval.imbalance_j)
                values[day.date, item] += interval.tariff_value
            if interval.value != interval.tariff_value:
                day.energies_j["not_delivered"] += interval.undelivered_j
                values[day.date, "not_delivered"] += interval.value - interval.tariff_value
        self._file(metered.imbalance_units, values)

    def _add_tariff_alone(self, metered: Metered, fees_units: int) -> None:
        """Prices the same readings with no trades. A missing one counts as the position, as in the bill."""
        values = Counter[date]()
        for interval in metered.intervals:
            net_j = interval.position_j + interval.imbalance_j
            price_nano = interval.import_price_nano if net_j < 0 else interval.export_price_nano
            values[self.date_of(interval.start_utc_s)] += net_j * price_nano
        for place, (day, value) in enumerate(values.items()):
            cost_units = (0 if place else fees_units) - floor(exact_units(value, self._decimals))
            self.by_date[day].tariff_alone_units = (self.by_date[day].tariff_alone_units or 0) + cost_units

    def _file(self, received_units: int, values: Mapping[tuple[date, str], int]) -> None:
        """Files an amount that the ledger rounded once, by the exact values of its parts.

        Each part is rounded down, and the largest takes what is left, so that they sum to the amount.
        """
        parts = {key: floor(exact_units(value, self._decimals)) for key, value in values.items()}
        if parts:
            parts[max(values, key=lambda key: abs(values[key]))] += received_units - sum(parts.values())
        for (day, item), units in parts.items():
            self.by_date[day].costs_units[item] -= units
