"""A simulation's days under a tariff: what each connection has traded, what its meter reads, and its bill."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Sequence

from te_chain.client.readings import DayReadings, actual, corrected, day_readings
from te_chain.core import settlement
from te_chain.core.errors import InputError, MarketError
from te_chain.core.orders import Role
from te_chain.core.results import Result
from te_chain.core.settlement import Position, Reading
from te_chain.core.terms import Terms
from te_chain.inputs.messages import warn
from te_chain.inputs.times import show_time, zone_named
from te_chain.markets.auction import Auction
from te_chain.scenarios.simulation import Plan, Simulation
from te_chain.scenarios.tariffs import TariffDay, TariffPlan


class Days:
    """Collects positions as rounds clear, and hands out each day once no later round can deliver in it."""

    def __init__(self, simulation: Simulation, tariff: TariffPlan, decimals: int) -> None:
        self._simulation, self._tariff, self._decimals = simulation, tariff, decimals
        self.players = {member.name: member for member in simulation.members if member.role is Role.PLAYER}
        self._pending = deque(tariff.days)
        # Both by the start of the day.
        self._positions: defaultdict[int, defaultdict[str, list[Position]]] = defaultdict(
            lambda: defaultdict(list)
        )
        self._plans: defaultdict[int, list[Plan]] = defaultdict(list)
        self._costs_units: Counter[str] = Counter(dict.fromkeys(self.players, 0))

    @property
    def bills(self) -> dict[str, float]:
        """Each connection's cost over the days that `bill` has settled, in the market's currency."""
        return {name: units / 10**self._decimals for name, units in self._costs_units.items()}

    def day_of(self, terms: Terms) -> TariffDay:
        """Returns the day in which a round delivers. Raises InputError if it reaches into the next."""
        day = next(day for day in self._pending if terms.start_utc_s < day.end_utc_s)
        if terms.end_utc_s > day.end_utc_s:
            start = show_time(terms.start_utc_s, zone_named(self._tariff.timezone))
            raise InputError(
                f"the round from {start} runs past midnight, and under a tariff each local day is settled "
                "apart. Change the scenario's start, timezone or periods"
            )
        return day

    def add(self, number: int, plan: Plan, auction: Auction, result: Result) -> None:
        """Takes a cleared round's positions."""
        start_utc_s = self.day_of(auction.terms).start_utc_s
        found = settlement.positions(number, auction.terms, auction.book, result, self._decimals)
        for name in found.keys() & self.players.keys():
            self._positions[start_utc_s][name].append(found[name])
        if plan.readings_j:
            self._plans[start_utc_s].append(plan)

    def cancelled(self, auction: Auction, error: MarketError) -> None:
        """Reports a round with no result. Its energy is left to the tariff."""
        start = show_time(auction.terms.start_utc_s, zone_named(self._tariff.timezone))
        warn(f"the {auction.market} round from {start} is cancelled, and billed at the tariff: {error}")
        self._simulation.cancelled(auction)

    def ended(self, utc_s: int | None = None) -> Iterator[TariffDay]:
        """Yields each day that has ended by a time, or else all that are left, and then forgets it."""
        while self._pending and (utc_s is None or self._pending[0].end_utc_s <= utc_s):
            yield (day := self._pending.popleft())
            self._positions.pop(day.start_utc_s, None)
            self._plans.pop(day.start_utc_s, None)

    def runs(self, day: TariffDay) -> list[DayReadings]:
        """Returns the readings of each settlement run: one for each meter file, or else the simulation's."""
        if files := self._simulation.meter_files:
            return [day_readings(data, day.span, self.players) for data in files]
        given_j = self._simulation.readings_j(day)
        return [actual({name: given_j.get(name) or self._expected_j(day, name) for name in self.players})]

    def bill(self, day: TariffDay) -> None:
        """Settles a day with the contracts' arithmetic, and no chain."""
        runs, prices = self.runs(day), day.prices
        for name, member in self.players.items():
            readings: Sequence[Reading | None] = runs[0][name]
            for run in runs[1:]:
                readings = corrected(readings, run[name])
            held = self._positions[day.start_utc_s][name]
            bill = settlement.bill(
                day.span,
                prices,
                held,
                readings,
                import_w=member.import_w,
                export_w=member.export_w,
                member=True,
                fees=self._tariff.fees,
                decimals=self._decimals,
            )
            self._costs_units[name] -= bill.total_units + sum(position.gain_units for position in held)

    def _expected_j(self, day: TariffDay, name: str) -> list[int | None]:
        """Returns a player's position in each interval, or what a round's plan says that it delivered."""
        span, held = day.span, self._positions[day.start_utc_s][name]
        expected_j: list[int | None] = [each.position_j for each in settlement.traded_intervals(span, held)]

        def intervals(start_utc_s: int, length_s: int) -> range:
            first = (start_utc_s - span.start_utc_s) // span.interval_s
            return range(first, first + length_s // span.interval_s)

        # A missing reading counts as delivery of a promised reduction.
        for terms in (position.terms for position in held if position.terms.rule.is_flexibility):
            for index in intervals(terms.start_utc_s, terms.period_s):
                expected_j[index] = None
        for plan in self._plans[day.start_utc_s]:
            terms = plan.auction.terms
            for period, total_j in enumerate(plan.readings_j.get(name, ())):
                indices = intervals(terms.start_utc_s + period * terms.period_s, terms.period_s)
                for place, index in enumerate(indices):
                    expected_j[index] = total_j * (place + 1) // len(indices) - total_j * place // len(
                        indices
                    )
        return expected_j
