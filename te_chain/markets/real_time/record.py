"""The published record of a window: written while it clears, and checked step by step when it is replayed.

A replay does not solve the programs again, since a tie or a last digit could lead another machine to another
answer, and every later cycle would differ. It builds each program itself, reads the published answer, and
checks the conditions that prove it optimal. Powers are whole watts, so it then stands at the same state.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any, Literal, Protocol

import numpy as np
from pydantic import BaseModel, Field, StrictInt, ValidationError

from te_chain.core.orders import Json
from te_chain.core.results import Fault
from te_chain.grid.linear import Floats
from te_chain.markets.published import evidence_fault
from te_chain.markets.real_time.dispatch import CycleModel
from te_chain.markets.real_time.program import CycleSolver, Program, Solution

RECORD_FORMAT = 1
_MARGIN = 0.01  # around a threshold, either decision stands

_Count = Annotated[StrictInt, Field(ge=0, le=2**53)]
_Dual = Annotated[float, Field(strict=True, ge=-1e60, le=1e60)]
# An answer lists (row, dual) and (order, watts). An order that is not listed runs at its most if it is in
# the money, and otherwise not at all. None says that the program has no answer.
_Answer = tuple[list[tuple[_Count, _Dual]], list[tuple[_Count, _Count]]] | None


class _Record(BaseModel):
    format: Literal[1]
    cycles: list[list[_Answer]]


class Decisions(Protocol):
    """Where a window gets the decisions that depend on floating point."""

    def begin_cycle(self) -> None: ...

    def answer(self, program: Program) -> Solution | None: ...

    def is_accurate(self, errors: Floats) -> bool:
        """Whether the last answer stands, given how far the exact power flow puts it past each limit."""


class Recorder:
    def __init__(self) -> None:
        self._solver = CycleSolver()
        self.cycles: list[list[Any]] = []

    def begin_cycle(self) -> None:
        self.cycles.append([])

    def answer(self, program: Program) -> Solution | None:
        solution = self._solver.solve(program)
        if solution is None:
            self.cycles[-1].append(None)
            return None
        rows, power_w = solution.duals.nonzero()[0], solution.power_w
        duals = np.zeros(len(solution.duals))
        priced = [[row, float(f"{solution.duals[row]:.12g}")] for row in rows.tolist()]
        duals[rows] = [dual for _, dual in priced]
        gains_nano = program.gains_nano(duals)
        is_close = (abs(gains_nano) <= 10 * program.price_tolerance_nano(duals)) & (program.most_w > 0)
        listed = (is_close | (power_w != program.most_w * (gains_nano > 0))).nonzero()[0].tolist()
        self.cycles[-1].append([priced, [[i, int(power_w[i])] for i in listed]])
        return Solution(power_w, duals)

    def is_accurate(self, errors: Floats) -> bool:
        return bool(errors.max() <= 1)


class ReplayError(Exception):
    """The record is wrong, and nothing after this point can be replayed."""

    def __init__(self, fault: Fault) -> None:
        super().__init__(fault.message)
        self.fault = fault


class Replay:
    def __init__(self, evidence: Json, model: CycleModel) -> None:
        try:
            self._cycles: Iterator[list[_Answer]] = iter(_Record.model_validate(evidence).cycles)
        except ValidationError as error:
            raise ReplayError(evidence_fault(error)) from error
        self._model = model
        self._answers: list[_Answer] = []
        self._cycle = 0

    def begin_cycle(self) -> None:
        if self._answers:
            raise self._error("evidence", "the record has more answers than the cycle has programs")
        self._answers = next(self._cycles, [])[::-1]
        self._cycle += 1

    def finish(self) -> None:
        if self._answers or next(self._cycles, None) is not None:
            raise self._error("evidence", "the record goes on after the window's last trade")

    def answer(self, program: Program) -> Solution | None:
        if not self._answers:
            raise self._error("evidence", "the record ends too soon")
        answer = self._answers.pop()
        if answer is None:
            self._check_infeasible(program)
            return None
        duals = self._spread(answer[0], np.zeros(len(program.matrix)))
        power_w = self._spread(answer[1], program.most_w * (program.gains_nano(duals) > 0))
        self._check_rows(program, power_w, duals)
        self._check_orders(program, power_w, duals)
        return Solution(power_w, duals)

    def is_accurate(self, errors: Floats) -> bool:
        stands, worst = not self._answers, errors.max()
        if stands and not worst <= 1 + _MARGIN:
            rule, name = self._model.describe(int(errors.argmax()))
            raise self._error(rule, f"the AC power flow of the dispatch breaks {name}")
        if not stands and worst < 1 - _MARGIN:
            raise self._error("dispatch", "a valid dispatch was set aside")
        return stands

    def _spread(self, pairs: list[tuple[int, float]] | list[tuple[int, int]], values: Floats) -> Floats:
        for index, value in pairs:
            if index >= len(values):
                raise self._error("evidence", "the record names an order or a limit that does not exist")
            values[index] = value
        return values

    def _check_rows(self, program: Program, power_w: Floats, duals: Floats) -> None:
        values, allowed = program.matrix @ power_w, program.rounding + 2 * program.noise
        room_below, room_above = values - program.lower, program.upper - values
        is_slack = np.where(duals > 0, room_below, room_above) > allowed
        for row in np.flatnonzero(is_slack & (duals != 0)).tolist():
            if row > 0:
                name = self._model.describe(row)[1]
                raise self._error("invented-congestion", f"{name} is priced, but not reached")
        for row in np.flatnonzero(np.minimum(room_below, room_above) < -allowed).tolist()[::-1]:
            rule, name = self._model.describe(row)
            raise self._error(rule, f"the dispatch breaks {name}")

    def _check_orders(self, program: Program, power_w: Floats, duals: Floats) -> None:
        gains_nano, tolerance_nano = program.gains_nano(duals), program.price_tolerance_nano(duals)
        for wrong, reason in (
            (power_w > program.most_w, "runs beyond its step, its power or its energy"),
            ((gains_nano < -tolerance_nano) & (power_w > 0), "runs at a price worse than its bid"),
            ((gains_nano > tolerance_nano) & (power_w < program.most_w), "is in the money, but is held back"),
        ):
            if wrong.any():
                name = self._model.traders.names[wrong.argmax()]
                raise self._error("dispatch", f"{name} {reason}", name)

    def _check_infeasible(self, program: Program) -> None:
        """A false claim would restart every ramp. It is false if the rows can be kept with room to spare."""
        noise = 2 * program.noise
        # A row that stopping keeps needs no margin.
        lower = program.lower + noise * (program.lower > 0)
        upper = program.upper - noise * (program.upper < 0)
        solver = CycleSolver()
        for shift in (-noise[0], noise[0]):
            lower[0] = upper[0] = program.lower[0] + shift * (program.lower[0] != 0)
            if solver.solve(replace(program, lower=lower, upper=upper)) is None:
                return
        raise self._error("dispatch", "the record says that no dispatch is feasible, but one is")

    def _error(self, rule: str, message: str, participant: str | None = None) -> ReplayError:
        return ReplayError(Fault(rule, f"in cycle {self._cycle}, {message}", participant))
