"""How the explorer shows a day-ahead round."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from te_chain.core.results import Result
from te_chain.markets.auction import Auction
from te_chain.markets.day_ahead.evidence import Evidence
from te_chain.markets.day_ahead.periods import linearise
from te_chain.markets.day_ahead.problem import Problem, Schedule
from te_chain.markets.display import Chart, Description, Series, Table, Wording
from te_chain.markets.flows import line_rows
from te_chain.markets.operations import Operation, steady_operations

WORDING = Wording("Day-ahead market", prices="Each order is paid the price of its own bus.")
_MOST_SERIES = 6


def describe(auction: Auction, result: Result) -> Description:
    """Solves the posted schedule's power flows, for its voltages, line flows and reactive power."""
    problem, evidence = Problem(auction), Evidence.model_validate(result.evidence)
    schedule = _schedule(problem, result)
    states = [flow.state if flow.is_live else None for flow in linearise(problem, schedule)]
    times = [auction.terms.start_utc_s + period * auction.terms.period_s for period in range(len(states))]

    def chart(title: str, about: str, unit: str, series: Sequence[Series]) -> Chart:
        return Chart(title, about, "Time", unit, times, series, "steps", x_is_time=True)

    voltages = [
        Series(name, [round(float(pick(state.vm_pu)), 5) if state else None for state in states])
        for name, pick in (("Highest", np.max), ("Lowest", np.min))
    ]
    by_line = zip(*(line_rows(state) for state in states if state), strict=True)
    # Rated lines come first, the fullest of them at the top.
    ranks = [max((row["loading"] or 0, abs(row["flow_kw"])) for row in rows) for rows in by_line]
    flows = [
        Series(
            problem.network.branches[line].name,
            [round(float(state.from_kva[line].real), 3) if state else None for state in states],
        )
        for line in sorted(range(len(ranks)), key=ranks.__getitem__, reverse=True)[:_MOST_SERIES]
    ]
    kvar = {unit.name: problem.unit_kvar(unit, schedule) for unit in problem.units if unit.spec.max_kvar}
    largest = sorted(kvar, key=lambda name: -np.abs(kvar[name]).sum())[:_MOST_SERIES]
    charts = (
        chart("Voltages", "The highest and the lowest voltage of any bus.", "pu", voltages),
        chart("Line flows", "Real power into the fullest lines, at their first bus.", "kW", flows),
        chart(
            "Storage's reactive power",
            "What the largest units inject. It is not paid for.",
            "kvar",
            [Series(name, kvar[name].round(3).tolist()) for name in largest],
        ),
    )
    gaps = [("Other storage schedules", evidence.gap), ("Pricing reactive power", evidence.reactive_gap)]
    about = "The most welfare that each could add, in the network linearised at this schedule."
    table = Table("Gap to the optimum", about, ("Source", "At most"), [g for g in gaps if g[1] is not None])
    return Description(charts=[chart for chart in charts if chart.series], tables=[table])


def operations(auction: Auction, result: Result) -> Iterator[Operation]:
    """Yields each period's dispatch, with the reactive power of the suppliers and of the demand."""
    problem = Problem(auction)
    traded_kva = problem.traded_kva(_schedule(problem, result))
    for operation, sites_kvar in zip(steady_operations(auction, result), traded_kva.imag, strict=True):
        yield replace(operation, reactive_kvar=dict(zip(map(int, problem.sites), sites_kvar, strict=True)))


def _schedule(problem: Problem, result: Result) -> Schedule:
    fills_kw = np.array(problem.blocks_j(result.fills), float) / problem.j_per_kw
    return Schedule(fills_kw, Evidence.model_validate(result.evidence).reactive_kvar(problem))
