"""A tariff, and the local days that it is settled by."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo
from itertools import pairwise

DAY_S = 86_400


@dataclass(frozen=True, slots=True)
class Span:
    """The metering intervals of one settlement period."""

    start_utc_s: int
    interval_s: int
    intervals: int

    @property
    def end_utc_s(self) -> int:
        return self.start_utc_s + self.intervals * self.interval_s

    def touched(self, from_utc_s: int, until_utc_s: int) -> range:
        """Returns the intervals that overlap a stretch of time within the span."""
        first, last = (
            (time_s - self.start_utc_s) // self.interval_s for time_s in (from_utc_s, until_utc_s - 1)
        )
        return range(first, last + 1)


@dataclass(frozen=True, slots=True)
class Prices:
    """What a shortfall costs and a surplus earns, in each interval of a settlement period."""

    import_nano: tuple[int, ...]
    export_nano: tuple[int, ...]

    @classmethod
    def flat(cls, import_nano: int, export_nano: int, intervals: int) -> "Prices":
        return cls((import_nano,) * intervals, (export_nano,) * intervals)


@dataclass(frozen=True, slots=True)
class Fees:
    """What a connection pays besides energy. The fee and the tax are for each kWh that its meter imports."""

    standing_charge_nano: int = 0  # for each day
    network_fee_nano: int = 0
    tax_nano: int = 0


NO_FEES = Fees()


@dataclass(frozen=True, kw_only=True)
class Tariff:
    """The terms that a member accepts. It starts and ends at a local midnight."""

    start_utc_s: int
    end_utc_s: int
    interval_s: int
    import_price_nano: int  # these two hold on a day for which no prices are published
    export_price_nano: int
    import_bounds_nano: tuple[int, int]  # the lowest and the highest price that a day may have
    export_bounds_nano: tuple[int, int]
    # The start and end of each day on which the clocks change, from `odd_days`. Contracts know no time zone.
    odd_days: tuple[tuple[int, int], ...] = ()
    fees: Fees = NO_FEES
    cover_micro: int = 0  # millionths of a token that stay in a member's balance
    metering_s: int = 3 * DAY_S  # after a day ends; then anyone may pay out its trades without readings
    final_s: int = 35 * DAY_S  # after a day ends; then no reading is taken any more

    def day(self, utc_s: int) -> Span:
        """Returns the local day that contains a time."""
        midnight = self.start_utc_s
        for start, end in self.odd_days:
            if utc_s < start:
                break
            if utc_s < end:
                return Span(start, self.interval_s, (end - start) // self.interval_s)
            midnight = end
        return Span(utc_s - (utc_s - midnight) % DAY_S, self.interval_s, DAY_S // self.interval_s)

    def days(self, from_utc_s: int, until_utc_s: int) -> Iterator[Span]:
        """Yields each day of the tariff that overlaps a stretch of time."""
        moment = max(from_utc_s, self.start_utc_s)
        while moment < min(until_utc_s, self.end_utc_s):
            yield (day := self.day(moment))
            moment = day.end_utc_s

    def default_prices(self, day: Span) -> Prices:
        return Prices.flat(self.import_price_nano, self.export_price_nano, day.intervals)


def midnight_utc_s(day: date, zone: tzinfo) -> int:
    """Returns the first moment of a local date."""
    return int(datetime.combine(day, time(), zone).timestamp())


def odd_days(first: date, until: date, zone: tzinfo) -> tuple[tuple[int, int], ...]:
    """Returns the start and end of each local day from `first` to before `until` that is not 24 hours."""
    midnights = [midnight_utc_s(first + timedelta(day), zone) for day in range((until - first).days + 1)]
    return tuple((start, end) for start, end in pairwise(midnights) if end - start != DAY_S)
