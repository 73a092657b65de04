"""Publishes each day's tariff prices, from the files that arrive or else from the scenario."""

from dataclasses import replace
from pathlib import Path

from te_chain.chain import Key
from te_chain.client.tariffs import local_date, published_tariffs
from te_chain.core.errors import InputError
from te_chain.core.tariff import DAY_S, Prices, Span
from te_chain.core.units import to_price
from te_chain.inputs.prices import read_price_series
from te_chain.inputs.scenario import Scenario
from te_chain.inputs.settings import PriceFile, Settings
from te_chain.inputs.times import Clock
from te_chain.ledger import tariffs
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.tariffs import PublishedTariff
from te_chain.pilot.inbox import FolderService, Inbox
from te_chain.scenarios.tariffs import tariff_plan

# Day-ahead prices come out in the early afternoon. Until this long before a day, only a new file counts.
PRICES_LEAD_S = 8 * 3600
_MOST_DAYS_AHEAD = 370
_KEYS = ("import_price", "export_price")


class PriceFolder(FolderService):
    """The operator's service for prices. A file is read as the scenario's own file of prices is."""

    def __init__(
        self, inbox: Inbox, ledger: Ledger, key: Key, scenario: Scenario, settings: Settings
    ) -> None:
        super().__init__(inbox)
        self._ledger, self._key, self._scenario, self._settings = ledger, key, scenario, settings
        self._priced: dict[int, bool] = {}  # by the day's start, once the scenario has been tried for it

    def step(self) -> bool:
        if super().step():
            return True
        now = self._ledger.chain.now()
        for published, day in self._days(now, now + PRICES_LEAD_S + 1):
            if day.start_utc_s not in self._priced:
                self._priced[day.start_utc_s] = self._publish_from_scenario(published, day)
                return True
        return False

    def has_prices(self, utc_s: int) -> bool:
        """Returns whether the day that holds a time has prices of its own, and not only the default ones."""
        published = tariffs.tariff_at(self._ledger, utc_s)
        return not published or self._priced.get(published.tariff.day(utc_s).start_utc_s, False)

    def take(self, path: Path) -> str:
        ledger, now = self._ledger, self._ledger.chain.now()
        settings, source = self._reading(path)
        days = self._whole_days(path, source, self._days(now, now + _MOST_DAYS_AHEAD * DAY_S))
        due = []
        for published, day in days:
            prices, date = self._prices(published, day, settings), local_date(published, day.start_utc_s)
            standing = tariffs.published_prices(ledger, published, day.start_utc_s)
            if standing not in (None, prices):
                raise InputError(
                    f"{path}: other prices have been published for {date}, and cannot be changed"
                )
            if standing is None and not self._is_billed(day):
                due.append((published, day, prices))
        for published, day, prices in due:
            self._publish(published, day, prices)
        return ""

    def _days(self, now: int, until_utc_s: int) -> list[tuple[PublishedTariff, Span]]:
        """Returns the tariffs' days, from the first that may still be without its first bill."""
        return [
            (published, day)
            for published in published_tariffs(self._ledger)
            for day in published.tariff.days(now - published.tariff.metering_s, until_utc_s)
        ]

    def _reading(self, path: Path) -> tuple[Settings, PriceFile]:
        """Returns the settings with a new file in place of the scenario's file of prices, and its source."""
        terms = self._settings.tariffs
        assert terms
        sources = {key: source for key in _KEYS if isinstance(source := getattr(terms, key), PriceFile)}
        if not sources:
            raise InputError(f"{path}: the scenario's tariffs take no price from a file")
        first = next(iter(sources.values()))
        moved = {
            key: source.model_copy(update={"file": str(path.absolute())})
            for key, source in sources.items()
            if source.file == first.file
        }
        return self._settings.model_copy(update={"tariffs": terms.model_copy(update=moved)}), first

    def _whole_days(
        self, path: Path, source: PriceFile, days: list[tuple[PublishedTariff, Span]]
    ) -> list[tuple[PublishedTariff, Span]]:
        """Returns the days that a file covers. It may begin or end within a day, but have no hole."""
        if not days:
            raise InputError(f"{path}: no tariff is in force")
        start, step_s = days[0][1].start_utc_s, days[0][1].interval_s
        clock, count = Clock(start, step_s, self._settings.zone), (days[-1][1].end_utc_s - start) // step_s
        found, _ = read_price_series(path, source, clock, count, self._settings.currency, range(0))
        known = [start + index * step_s for index, price in enumerate(found) if price is not None] or [0]
        whole = [
            (p, day) for p, day in days if known[0] <= day.start_utc_s < day.end_utc_s <= known[-1] + step_s
        ]
        if not whole:
            first = local_date(days[0][0], start)
            raise InputError(
                f"{path}: it has no whole local day from {first} on; check its dates and time zone"
            )
        return whole

    def _prices(self, published: PublishedTariff, day: Span, settings: Settings) -> Prices:
        """Reads a day's prices. Raises InputError if they are missing or outside what members accepted."""
        scenario = replace(self._scenario, series_read={})
        prices, tariff = (
            tariff_plan(scenario, settings, day.start_utc_s, day.end_utc_s).days[0].prices,
            published.tariff,
        )
        for prices_nano, (lowest, highest) in (
            (prices.import_nano, tariff.import_bounds_nano),
            (prices.export_nano, tariff.export_bounds_nano),
        ):
            for price_nano in (price for price in prices_nano if not lowest <= price <= highest):
                raise InputError(
                    f"a price of {to_price(price_nano):g} on {local_date(published, day.start_utc_s)} "
                    f"is outside the {to_price(lowest):g} to {to_price(highest):g} that members accepted"
                )
        return prices

    def _publish_from_scenario(self, published: PublishedTariff, day: Span) -> bool:
        if tariffs.published_prices(self._ledger, published, day.start_utc_s) or self._is_billed(day):
            return True
        try:
            prices = self._prices(published, day, self._settings)
        except InputError:
            return False
        self._publish(published, day, prices)
        return True

    def _is_billed(self, day: Span) -> bool:
        return bool(self._ledger.periods.call("getPeriod", day.start_utc_s)["closed"])

    def _publish(self, published: PublishedTariff, day: Span, prices: Prices) -> None:
        self._ledger.send(self._key, tariffs.prices_tx(self._ledger, day.start_utc_s, prices))
        self._priced[day.start_utc_s] = True
        self.log("prices_published", day=str(local_date(published, day.start_utc_s)))
