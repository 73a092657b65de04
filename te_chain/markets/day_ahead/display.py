"""How the explorer shows a day-ahead round."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from te_chain.core.results import Result
from te_chain.markets.auction import Auction
from te_chain.markets.day_ahead.evidence import Evidence
from te_chain.markets.day_ahead.problem import Problem, Schedule
from te_chain.markets.display import Wording
from te_chain.markets.operations import Operation, steady_operations

WORDING = Wording("Day-ahead market", prices="Each order is paid the price of its own bus.")


def operations(auction: Auction, result: Result) -> Iterator[Operation]:
    """Yields each period's dispatch, with the reactive power of the generators and of the demand."""
    problem = Problem(auction)
    blocks_j = [sum(result.fills[index].quantity_j for index in members) for members in problem.members]
    reactive_kvar = Evidence.model_validate(result.evidence).reactive_kvar(problem)
    traded_kva = problem.traded_kva(Schedule(np.array(blocks_j, float) / problem.j_per_kw, reactive_kvar))
    for operation, sites_kvar in zip(steady_operations(auction, result), traded_kva.imag, strict=True):
        yield replace(operation, reactive_kvar=dict(zip(map(int, problem.sites), sites_kvar, strict=True)))
