"""What a result publishes so that anyone can check it."""

from typing import Literal

import numpy as np
from pydantic import Field

from te_chain.grid.constraints import SIDES, Limit
from te_chain.grid.linear import Floats
from te_chain.markets.day_ahead.prices import Multipliers
from te_chain.markets.day_ahead.problem import Problem, Schedule
from te_chain.markets.published import Checked

_LARGEST = 1e18


class Congested(Checked):
    period: int = Field(ge=0)
    branch: int = Field(ge=0)
    end: Literal["from", "to"]
    side: int = Field(ge=0, lt=SIDES)
    worth: float = Field(ge=0, le=_LARGEST)


class HeldVoltage(Checked):
    period: int = Field(ge=0)
    bus: int = Field(ge=0)
    side: Literal[-1, 1]
    worth: float = Field(ge=0, le=_LARGEST)


class Reactive(Checked):
    bus: int
    kvar: list[float]


class Evidence(Checked):
    format: Literal[1]
    gap: float = Field(ge=0)  # what other storage modes could add
    reactive_gap: float | None = Field(None, ge=0)  # what pricing the reactive ties could add to that
    congested: list[Congested]
    voltage_limited: list[HeldVoltage]
    reactive: list[Reactive]
    storage: dict[str, list[float]]

    @classmethod
    def of(
        cls, problem: Problem, schedule: Schedule, multipliers: Multipliers, gap: float, reactive_gap: float
    ) -> "Evidence":
        congested, voltage, count = [], [], len(problem.network.branches)
        for (period, limit), exact in multipliers.limits.items():
            side, worth = limit.side, float(f"{exact:.9g}")
            if limit.kind == "voltage":
                voltage.append(
                    HeldVoltage(period=period, bus=limit.place, side=1 if side > 0 else -1, worth=worth)
                )
            else:
                end: Literal["from", "to"] = "from" if limit.place < count else "to"
                congested.append(
                    Congested(period=period, branch=limit.place % count, end=end, side=side, worth=worth)
                )
        by_site = zip(problem.sites.tolist(), schedule.reactive_kvar.T, strict=True)
        return cls(
            format=1,
            gap=float(f"{gap:.6g}"),
            reactive_gap=float(f"{reactive_gap:.6g}") if problem.has_ties else None,
            congested=congested,
            voltage_limited=voltage,
            reactive=[Reactive(bus=bus, kvar=kvar.tolist()) for bus, kvar in by_site if kvar.any()],
            storage={
                u.name: (u.stored_kwh(schedule.fills_kw).round(3) + 0.0).tolist() for u in problem.units
            },
        )

    def reactive_kvar(self, problem: Problem) -> Floats:
        """By period and site. A `ValueError` says what does not fit the auction."""
        kvar, sites = np.zeros(problem.shape), problem.sites.tolist()
        for entry in self.reactive:
            if entry.bus not in sites or len(entry.kvar) != problem.periods:
                raise ValueError(f"the reactive power of bus index {entry.bus} does not fit the round")
            kvar[:, sites.index(entry.bus)] = entry.kvar
        return kvar

    def limits(self, problem: Problem) -> dict[tuple[int, Limit], float]:
        """The multipliers. A `ValueError` says which is of no limit in the auction."""
        grid, found = problem.flow.admittance, {}
        for line in self.congested:
            end = line.branch + grid.branch_count * (line.end == "to")
            if (
                line.period >= problem.periods
                or line.branch >= grid.branch_count
                or np.isinf(grid.limit_kva[end])
            ):
                raise ValueError(f"branch index {line.branch} has no limit in period {line.period + 1}")
            found[line.period, Limit("line", end, line.side)] = line.worth
        for held in self.voltage_limited:
            if held.period >= problem.periods or held.bus >= grid.bus_count or grid.holds_voltage[held.bus]:
                raise ValueError(f"bus index {held.bus} has no voltage limit in period {held.period + 1}")
            found[held.period, Limit("voltage", held.bus, held.side)] = held.worth
        return found
