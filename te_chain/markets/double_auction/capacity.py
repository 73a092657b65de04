"""How much of a trade the network can carry on top of the trades before it."""

import numpy as np

from te_chain.core.errors import MarketError
from te_chain.grid.constraints import Limit, NetworkLimits
from te_chain.grid.powerflow import PowerFlow, PowerFlowError, State
from te_chain.markets.auction import Auction
from te_chain.markets.physics import background_kva

# A trade is cut to a whole number of these, far above the rounding in which two machines differ.
STEP_W = 10
# Lets a trade through that leaves an already broken limit as it was.
_NOISE = 1e-9


class SpareCapacity:
    """One period's power flow, as it stands after every trade so far."""

    def __init__(self, auction: Auction, period: int, flow: PowerFlow) -> None:
        self.auction, self.period, self.flow = auction, period, flow
        self.cutting: set[Limit] = set()  # the limits that have cut a trade back
        self._background_kva = background_kva(auction, flow, period, retailer=False)
        self._traded_j = [0] * len(self._background_kva)
        try:
            self.background = flow.solve(self._background_kva)
        except PowerFlowError as error:
            raise MarketError(f"with only the network's own load in period {period + 1}, {error}") from error
        self._limits = NetworkLimits(flow, self.background, _NOISE)
        self._state: State | None = self.background
        self._full: set[tuple[int, int]] = set()  # pairs of buses that had no room since the last trade

    def take(self, source: int, sink: int, wanted_j: int) -> int:
        """Books as much as fits from one bus to another, and returns it."""
        if source == sink:
            return wanted_j
        if (source, sink) in self._full:
            return 0
        energy_j, state = self._most(source, sink, wanted_j)
        if energy_j:
            self._traded_j[source] += energy_j
            self._traded_j[sink] -= energy_j
            self._state = state
            self._full.clear()
        else:
            self._full.add((source, sink))
        return energy_j

    def _most(self, source: int, sink: int, wanted_j: int) -> tuple[int, State | None]:
        """All that is wanted if it holds, or else the most whole steps, by bisection."""
        step_j = STEP_W * self.auction.terms.period_s
        whole = -(-wanted_j // step_j)
        # Once a limit has been reached, most trades fail at their first step, which is quick to find.
        guesses = [1, whole] if self.cutting else [whole, 1]
        low, high, state, broken = 0, whole + 1, None, None
        while high - low > 1:
            steps = guesses.pop(0) if guesses else (low + high) // 2
            trial = self._solve(source, sink, min(steps * step_j, wanted_j))
            if trial is not None and not self._limits.reached(trial):
                low, state = steps, trial
            else:
                high, broken = steps, trial
        if broken is not None:
            self.cutting |= self._limits.reached(broken)
        return min(low * step_j, wanted_j), state

    def _solve(self, source: int, sink: int, energy_j: int) -> State | None:
        traded_j = np.array(self._traded_j, dtype=float)
        traded_j[source] += energy_j
        traded_j[sink] -= energy_j
        injection_kva = self._background_kva + traded_j / (1000 * self.auction.terms.period_s)
        try:
            return self.flow.solve(injection_kva, self._state)
        except PowerFlowError:
            return None
