"""A scenario's `tariffs`, as the import and export prices of each interval of each local day."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo
from math import gcd

from te_chain.core.errors import InputError
from te_chain.core.money import LOCK_DECIMALS
from te_chain.core.tariff import DAY_S, Fees, Prices, Span, Tariff, midnight_utc_s, odd_days
from te_chain.core.units import to_nano, to_price
from te_chain.inputs.scenario import Scenario
from te_chain.inputs.settings import PriceFile, Settings, Tariffs
from te_chain.inputs.times import show_time, zone_named

_HOUR_S, _DAY_MINUTES = 3600, 1440


@dataclass(frozen=True)
class TariffDay:
    """One local day's prices, for each metering interval."""

    start_utc_s: int
    interval_s: int
    import_nano: tuple[int, ...]
    export_nano: tuple[int, ...]

    @property
    def intervals(self) -> int:
        return len(self.import_nano)

    @property
    def end_utc_s(self) -> int:
        return self.span.end_utc_s

    @property
    def span(self) -> Span:
        return Span(self.start_utc_s, self.interval_s, self.intervals)

    @property
    def prices(self) -> Prices:
        return Prices(self.import_nano, self.export_nano)


@dataclass(frozen=True)
class TariffPlan:
    """A scenario's tariff, with the prices of consecutive days."""

    settings: Tariffs
    timezone: str
    interval_s: int
    days: tuple[TariffDay, ...]

    @property
    def highest_import_nano(self) -> int:
        return max(max(day.import_nano) for day in self.days)

    @property
    def lowest_export_nano(self) -> int:
        return min(min(day.export_nano) for day in self.days)

    @property
    def fees(self) -> Fees:
        settings = self.settings
        return Fees(*map(to_nano, (settings.standing_charge, settings.network_fee, settings.tax)))

    @property
    def import_bounds_nano(self) -> tuple[int, int]:
        return self._bounds_nano([price for day in self.days for price in day.import_nano])

    @property
    def export_bounds_nano(self) -> tuple[int, int]:
        return self._bounds_nano([price for day in self.days for price in day.export_nano])

    def tariff(self, until: date | None = None) -> Tariff:
        """Returns the terms that members accept, from the first day until the last or else a given date.

        A day whose prices are not published has the first day's mean prices.
        """
        zone, settings, first = zone_named(self.timezone), self.settings, self.days[0]
        since = datetime.fromtimestamp(first.start_utc_s, zone).date()
        until = until or datetime.fromtimestamp(self.days[-1].end_utc_s, zone).date()
        import_nano, export_nano = self.prices_nano(first.start_utc_s, first.end_utc_s)
        return Tariff(
            start_utc_s=first.start_utc_s,
            end_utc_s=midnight_utc_s(until, zone),
            interval_s=self.interval_s,
            import_price_nano=import_nano,
            export_price_nano=export_nano,
            import_bounds_nano=self.import_bounds_nano,
            export_bounds_nano=self.export_bounds_nano,
            odd_days=odd_days(since, until, zone),
            fees=self.fees,
            cover_micro=round(settings.cover * 10**LOCK_DECIMALS),
            metering_s=min(settings.metering_days, settings.final_days) * DAY_S,
            final_s=settings.final_days * DAY_S,
        )

    def _bounds_nano(self, prices_nano: Sequence[int]) -> tuple[int, int]:
        lowest, highest = self.settings.lowest_price, self.settings.highest_price
        return (
            min(prices_nano) if lowest is None else to_nano(lowest),
            max(prices_nano) if highest is None else to_nano(highest),
        )

    def prices_nano(self, start_utc_s: int, end_utc_s: int) -> tuple[int, int]:
        """Returns the mean import and export price over the intervals that a span touches."""
        pairs = [
            (day.import_nano[index], day.export_nano[index])
            for day in self.days
            if day.start_utc_s < end_utc_s and start_utc_s < day.end_utc_s
            for index in range(day.intervals)
            if start_utc_s - self.interval_s < day.start_utc_s + index * self.interval_s < end_utc_s
        ]
        import_nano, export_nano = (round(sum(column) / len(pairs)) for column in zip(*pairs, strict=True))
        return import_nano, export_nano


def local_days(zone: tzinfo, start_utc_s: int, end_utc_s: int) -> Iterator[tuple[int, int]]:
    """Yields the start and end of each local day that a span touches."""
    day = datetime.fromtimestamp(start_utc_s, zone).date()
    while midnight_utc_s(day, zone) < end_utc_s:
        yield midnight_utc_s(day, zone), midnight_utc_s(day + timedelta(days=1), zone)
        day += timedelta(days=1)


def tariff_plan(scenario: Scenario, settings: Settings, start_utc_s: int, end_utc_s: int) -> TariffPlan:
    """Reads the prices of every local day that a span touches."""
    if (tariffs := settings.tariffs) is None:
        raise scenario.error("tariffs", "is missing; give the import_price and the export_price")
    interval_s = (
        60 * tariffs.interval_minutes if tariffs.interval_minutes else gcd(settings.period_s, _HOUR_S)
    )
    interval_s = interval_s if interval_s >= 300 else 900
    spans = list(local_days(settings.zone, start_utc_s, end_utc_s))
    if _HOUR_S % interval_s or any((end - start) % interval_s for start, end in spans):
        raise scenario.error("tariffs", "needs an interval_minutes that divides an hour, and every local day")
    starts = range(spans[0][0], spans[-1][1], interval_s)
    imports, exports = (
        _prices_nano(scenario, settings, source, starts)
        for source in (tariffs.import_price, tariffs.export_price)
    )
    lowest, highest = tariffs.lowest_price, tariffs.highest_price
    for start, import_nano, export_nano in zip(starts, imports, exports, strict=True):
        if export_nano > import_nano:
            problem = f"pay more than they ask, {to_price(export_nano):g} against {to_price(import_nano):g},"
            sources = [tariffs.import_price, tariffs.export_price]
        elif highest is not None and import_nano > to_nano(highest):
            problem = f"ask {to_price(import_nano):g}, above their highest_price,"
            sources = [tariffs.import_price]
        elif lowest is not None and export_nano < to_nano(lowest):
            problem = f"pay {to_price(export_nano):g}, below their lowest_price,"
            sources = [tariffs.export_price]
        else:
            continue
        problem += f" at {show_time(start, settings.zone)}"
        if files := {str(scenario.path(each.file)) for each in sources if isinstance(each, PriceFile)}:
            raise InputError(f"{' and '.join(sorted(files))}: at these prices, the tariffs {problem}")
        raise scenario.error("tariffs", problem)
    days = []
    for start, end in spans:
        day = slice((start - starts[0]) // interval_s, (end - starts[0]) // interval_s)
        days.append(TariffDay(start, interval_s, tuple(imports[day]), tuple(exports[day])))
    return TariffPlan(tariffs, settings.timezone, interval_s, tuple(days))


def _prices_nano(
    scenario: Scenario, settings: Settings, source: Sequence[float] | PriceFile, starts: range
) -> list[int]:
    if isinstance(source, PriceFile):
        start = datetime.fromtimestamp(starts[0], UTC).isoformat()
        by_interval = settings.model_copy(update={"start": start, "period_minutes": starts.step // 60})
        return list(scenario.prices(by_interval, source, len(starts)))
    by_minute = [source[minute * len(source) // _DAY_MINUTES] for minute in range(_DAY_MINUTES)]
    minutes, zone = starts.step // 60, settings.zone
    firsts = (
        60 * moment.hour + moment.minute for moment in (datetime.fromtimestamp(s, zone) for s in starts)
    )
    return [to_nano(sum(by_minute[first : first + minutes]) / minutes) for first in firsts]
