"""Runs a community under one design with no chain, and measures its money, energy and network."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from te_chain.core import settlement
from te_chain.core.errors import MarketError
from te_chain.core.orders import Role
from te_chain.core.results import Result
from te_chain.core.units import J_PER_KWH, NANO, VALUE_SCALE
from te_chain.grid.limits import violations
from te_chain.grid.linear import Floats
from te_chain.grid.models import power_flow
from te_chain.grid.powerflow import PowerFlowError
from te_chain.inputs.messages import warn
from te_chain.markets.auction import Auction
from te_chain.scenarios.community import Community, CommunityRounds
from te_chain.scenarios.tariffs import TariffDay

NO_MARKET = "no-market"
STACK = "+"  # joins the markets of a design that runs several in turn


def run_design(
    community: Community, design: str, day_done: Callable[[], None] = lambda: None
) -> dict[str, Any]:
    """Returns one design's figures as JSON. `day_done` is called as each day is billed."""
    simulation = CommunityRounds(community, () if design == NO_MARKET else design.split(STACK))
    accounts, days = _Accounts(simulation), deque(community.tariff.days)
    failures = []
    for number, plan in enumerate(simulation.plans(), start=1):
        auction = plan.auction
        while days[0].end_utc_s <= auction.terms.start_utc_s:
            accounts.bill(days.popleft())
            day_done()
        try:
            result = simulation.clear(auction)
        except MarketError as error:
            failures.append((community.timeline.period_at(auction.terms.start_utc_s), error))
            simulation.cancelled(auction)
        else:
            simulation.observe(auction, result)
            accounts.add(number, auction, result)
    for day in days:
        accounts.bill(day)
        day_done()
    if failures:
        period, error_text = failures[0][0], str(failures[0][1])
        warn(
            f"{design}: {len(failures)} of {simulation.round_count} rounds were cancelled, and billed at the "
            f"tariff. The first, from {community.timeline.local(period):%Y-%m-%d %H:%M}: {error_text}"
        )
    metered_j = np.array([home.household.metered_j for home in simulation.homes], dtype=float)
    return {
        "design": design,
        **accounts.figures(),
        **_energy_figures(simulation, metered_j),
        **_network_figures(simulation, metered_j),
        "rounds": simulation.round_count,
        "cancelled_rounds": len(failures),
    }


class _Accounts:
    """Everyone's money, in token units, by the contracts' arithmetic."""

    def __init__(self, simulation: CommunityRounds) -> None:
        self._simulation, self._decimals = simulation, simulation.community.settings.token_decimals
        self._positions: defaultdict[str, list[settlement.Position]] = defaultdict(list)  # of the present day
        self._costs_units = {home.name: 0 for home in simulation.homes}
        self._income_units: Counter[str] = Counter()
        # By period: the energy that homes bought or sold, and its value.
        self._traded_j, self._traded_value = np.zeros((2, simulation.community.timeline.periods))

    def add(self, number: int, auction: Auction, result: Result) -> None:
        first = self._simulation.community.timeline.period_at(auction.terms.start_utc_s)
        roles = auction.book.roles
        for name, held in settlement.positions(
            number, auction.terms, auction.book, result, self._decimals
        ).items():
            self._income_units["dso"] -= held.gain_units + held.provider_units
            self._income_units["provider"] += held.provider_units
            if roles[name] is Role.PLAYER:
                self._positions[name].append(held)
            else:
                self._income_units["supplier"] += held.gain_units
        for order, fill in zip(auction.book.orders, result.fills, strict=True):
            if fill.quantity_j and roles[order.participant] is Role.PLAYER:
                self._traded_j[first + order.period] += fill.quantity_j
                self._traded_value[first + order.period] += fill.quantity_j * fill.price_nano

    def bill(self, day: TariffDay) -> None:
        readings_j, fees = self._simulation.readings_j(day), self._simulation.tariff.fees
        for member in (home.member for home in self._simulation.homes):
            held = self._positions.pop(member.name, [])
            bill = settlement.bill(
                day.span,
                day.prices,
                held,
                [settlement.Reading(reading_j) for reading_j in readings_j[member.name]],
                import_w=member.import_w,
                export_w=member.export_w,
                member=True,
                fees=fees,
                decimals=self._decimals,
            )
            self._costs_units[member.name] -= bill.total_units + sum(each.gain_units for each in held)
            self._income_units["supplier"] -= bill.imbalance_units + bill.standing_charge_units
            self._income_units["dso"] -= bill.network_fee_units
            self._income_units["tax"] -= bill.tax_units

    def figures(self) -> dict[str, Any]:
        unit = 10**self._decimals
        traded = zip(self._traded_value.tolist(), self._traded_j.tolist(), strict=True)
        return {
            "bills": {name: units / unit for name, units in self._costs_units.items()},
            "total_cost": sum(self._costs_units.values()) / unit,
            **{name: self._income_units[name] / unit for name in ("supplier", "dso", "provider", "tax")},
            "prices": [round(value / energy_j / NANO, 6) if energy_j else None for value, energy_j in traded],
        }


def _energy_figures(simulation: CommunityRounds, metered_j: Floats) -> dict[str, Any]:
    """Returns the energy of the community and of each home. `metered_j` has a row for each home."""
    households = [home.household for home in simulation.homes]
    position_j = np.array([household.position_j for household in households])
    generated_j = np.array([household.generated_j for household in households])
    consumed_j = generated_j - metered_j.sum(axis=1)
    # The supplier is the other side of every imbalance, and of the homes' net position in the market.
    supplied_j = np.vstack([position_j - metered_j, -position_j.sum(axis=0)])
    imports_j, exports_j = (-metered_j).clip(0), metered_j.clip(0)
    spreads_nano = np.diff(np.array(simulation.community.conditions.tariffs_nano, float)).ravel()
    shared_j = np.minimum(imports_j.sum(axis=0), exports_j.sum(axis=0))
    homes = {
        home.name: {
            "import_kwh": _kwh(imports_j[row].sum()),
            "export_kwh": _kwh(exports_j[row].sum()),
            "bought_kwh": _kwh((-position_j[row]).clip(0).sum()),
            "sold_kwh": _kwh(position_j[row].clip(0).sum()),
            "self_consumption": _kept(exports_j[row].sum(), generated_j[row]),
            "self_sufficiency": _kept(imports_j[row].sum(), consumed_j[row]),
        }
        for row, home in enumerate(simulation.homes)
    }
    return {
        "local_kwh": _kwh(
            np.minimum(position_j.clip(0).sum(axis=0), (-position_j).clip(0).sum(axis=0)).sum()
        ),
        "self_consumption": _kept((-supplied_j).clip(0).sum(), generated_j.sum()),
        "self_sufficiency": _kept(supplied_j.clip(0).sum(), consumed_j.sum()),
        "stored_kwh": _kwh(sum(household.stored_j for household in households)),
        "sharing_saving": float(shared_j @ spreads_nano) / VALUE_SCALE,
        "homes": homes,
    }


def _network_figures(simulation: CommunityRounds, metered_j: Floats) -> dict[str, Any]:
    """Returns what the AC power flow makes of all meters and the network's own load."""
    community = simulation.community
    timeline, flow = community.timeline, power_flow(community.network)
    injections_kva = -np.outer(community.load_scales(), flow.load_kva)
    for home, row_j in zip(simulation.homes, metered_j, strict=True):
        injections_kva[:, home.member.bus] += row_j / (1000 * timeline.period_s)
    losses_kw = np.zeros(timeline.periods)
    broken: defaultdict[tuple[str, str], list[tuple[int, float | None, float | None]]] = defaultdict(list)
    for period, injection_kva in enumerate(injections_kva):
        try:
            state = flow.solve(injection_kva)
        except PowerFlowError:
            broken["voltage-collapse", ""].append((period, None, None))
            continue
        losses_kw[period] = state.losses_kw
        for violation in violations(state):
            broken[violation.kind, violation.name].append((period, violation.value, violation.limit))
    import_kw = losses_kw - injections_kva.real.sum(axis=1)
    return {
        "peak_import_kw": max(float(import_kw.max()), 0.0),
        "peak_export_kw": max(float(-import_kw.min()), 0.0),
        "losses_kwh": float(losses_kw.sum()) * timeline.period_s / 3600,
        "limit_periods": len({case[0] for cases in broken.values() for case in cases}),
        "limits": [_limit_row(community, *key, cases) for key, cases in broken.items()],
        "import_kw": import_kw.round(3).tolist(),
    }


def _limit_row(
    community: Community, kind: str, name: str, cases: Sequence[tuple[int, float | None, float | None]]
) -> Mapping[str, Any]:
    period, value, limit = max(cases, key=lambda case: abs((case[1] or 0) - (case[2] or 0)))
    return {
        "kind": kind,
        "place": name,
        "periods": len(cases),
        "worst": value,
        "limit": limit,
        "unit": "" if value is None else "kVA" if kind == "line-limit" else "pu",
        "worst_at": community.timeline.local(period).isoformat(" ", "minutes"),
    }


def _kwh(energy_j: float) -> float:
    return float(energy_j) / J_PER_KWH


def _kept(lost_j: float, total_j: float) -> float | None:
    """Returns the share of a total that is not lost, or None if there is no total."""
    return max(1 - float(lost_j / total_j), 0.0) if total_j > 0 else None
