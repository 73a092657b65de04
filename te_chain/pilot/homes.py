"""The homes of a community as live agents, with the set points that they publish."""

import json
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from random import Random
from typing import Any

from te_chain.agents.trading import trade
from te_chain.core.orders import Bid, Book
from te_chain.core.results import Result
from te_chain.core.terms import Terms
from te_chain.ledger import tariffs
from te_chain.ledger.ledger import Ledger
from te_chain.markets.auction import Auction
from te_chain.markets.p2p.negotiation import Trader
from te_chain.pilot.folder import write_atomically
from te_chain.pilot.forecasts import Outlook
from te_chain.pilot.models import Model
from te_chain.scenarios.community import Community, CommunityRounds
from te_chain.scenarios.tariffs import TariffDay

SET_POINTS_FORMAT = "te-chain-set-points/1"


class Homes(Model):
    """A community's homes, grid and retailer. They take the tariff's prices from the ledger.

    With an `outlook` the community follows the clock. Without one it keeps to the scenario's own days.
    `set_point_files` says, by name, which homes publish their set points, and where.
    """

    def __init__(
        self,
        ledger: Ledger,
        community: Community,
        outlook: Outlook | None = None,
        set_point_files: Mapping[str, Path] | None = None,
    ) -> None:
        self._ledger, self._community, self.outlook = ledger, community, outlook
        self._files = set_point_files or {}
        self.rounds = CommunityRounds(community, community.markets)
        self.names = [member.name for member in self.rounds.members]
        self._version: object = None
        self._set_points: dict[str, dict[str, dict[str, Any]]] = {}  # by name and start

    def restart(self, now: int) -> None:
        version = self.outlook and self.outlook.version(now)
        community = self.outlook.at(now) if self.outlook else self._community
        self._tariffs_nano = list(community.conditions.tariffs_nano)
        self._priced_days: set[int] = set()
        conditions = replace(community.conditions, tariffs_nano=self._tariffs_nano)
        self.rounds = CommunityRounds(replace(community, conditions=conditions), community.markets)
        self._homes = {home.name: home for home in self.rounds.homes}
        self.start_utc_s, self._version = community.timeline.start_utc_s, version

    def is_stale(self, now: int) -> bool:
        return self.outlook is not None and self.outlook.version(now) != self._version

    def takes(self, terms: Terms) -> bool:
        timeline, traits = self.rounds.community.timeline, terms.rule.traits
        return (
            not (traits.flexibility or traits.reactive)
            and terms.period_s == timeline.period_s
            and timeline.start_utc_s <= terms.start_utc_s < terms.end_utc_s <= timeline.end_utc_s
        )

    def bids(self, number: int, auction: Auction, names: Collection[str]) -> list[Bid]:
        self.read_prices(auction.terms.end_utc_s)
        settings, known = self._community.settings, len(auction.book.history)
        supply = (bid for bid in self.rounds.supply_bids(auction) if bid.participant in names)
        auction = replace(auction, book=Book((*auction.book.history, *supply)))
        if homes := [home for home in self.rounds.homes if home.bids and home.name in names]:
            random = Random(f"{settings.seed}/{number - 1}")  # as in a simulation
            auction = trade(auction, homes, settings.turns, random, settings.last_call)
        return list(auction.book.history[known:])

    def observe(self, auction: Auction, result: Result | None) -> None:
        self.read_prices(auction.terms.end_utc_s)
        if result:
            self.rounds.observe(auction, result)
        else:
            self.rounds.cancelled(auction)
        if self._files and auction.terms.end_utc_s > (now := self._ledger.chain.now()):
            for name in self._files:
                self._publish(name, auction.terms.end_utc_s, now)

    def trader(self, auction: Auction, name: str) -> Trader | None:
        if home := self._homes.get(name):
            home.next_bid(auction)  # This works out the supply curve, which a restart has lost.
        return home

    def read_prices(self, until_utc_s: int) -> None:
        """Takes from the ledger the tariff's prices of each day that starts before a time."""
        community = self.rounds.community
        timeline = community.timeline
        for periods in timeline.days:
            start = timeline.utc_s(periods.start)
            if start >= until_utc_s or start in self._priced_days:
                continue
            if not (published := tariffs.tariff_at(self._ledger, start)):
                continue
            span = published.tariff.day(start)
            prices = tariffs.published_prices(self._ledger, published, span.start_utc_s)
            if prices or span.end_utc_s <= self._ledger.chain.now():
                self._priced_days.add(start)
            prices = prices or published.tariff.default_prices(span)
            day = TariffDay(span.start_utc_s, span.interval_s, prices.import_nano, prices.export_nano)
            plan = replace(community.tariff, interval_s=span.interval_s, days=(day,))
            for period in periods:
                import_nano, export_nano = plan.prices_nano(
                    timeline.utc_s(period), timeline.utc_s(period + 1)
                )
                self._tariffs_nano[period] = (export_nano, import_nano)

    def _publish(self, name: str, end_utc_s: int, now: int) -> None:
        """Writes a home's set points, from the period that is being delivered to the last that is traded."""

        def start_utc_s(row: Mapping[str, Any]) -> float:
            return datetime.fromisoformat(row["start"]).timestamp()

        rows = self._set_points.get(name, {}) | {
            r["start"]: r for r in self._homes[name].set_points(end_utc_s)
        }
        rows = {start: row for start, row in rows.items() if start_utc_s(row) + 60 * row["minutes"] > now}
        self._set_points[name] = rows
        document = {
            "format": SET_POINTS_FORMAT,
            "name": name,
            "periods": sorted(rows.values(), key=start_utc_s),
        }
        write_atomically(self._files[name], json.dumps(document, indent=1) + "\n")
