"""Runs a window of cycles. Each linearises at the present state, solves, prices, and moves the state."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from te_chain.grid.linear import Floats
from te_chain.grid.powerflow import State
from te_chain.markets.auction import Auction
from te_chain.markets.real_time.dispatch import CycleModel, Dispatch
from te_chain.markets.real_time.record import Decisions
from te_chain.markets.real_time.traders import Parameters, Traders

_MAX_PASSES = 40


@dataclass(frozen=True, eq=False)
class Cycle:
    """One cycle's outcome. `power_w` and `bids_nano` have an entry for each order."""

    power_w: Floats
    bids_nano: Floats
    price_parts_nano: Floats  # by (real or reactive), (energy, loss, congestion or voltage) and bus
    congested: frozenset[int]  # branches
    state: State
    root_gap_kw: float

    @cached_property
    def prices_nano(self) -> Floats:
        """Every bus's price for a kWh, then for a kvarh."""
        prices: Floats = self.price_parts_nano.sum(axis=1)
        return prices


class Window:
    def __init__(self, auction: Auction) -> None:
        parameters = Parameters.of(auction)
        self.cycle_s = parameters.cycle_s
        self.cycle_count = auction.terms.period_s // parameters.cycle_s
        self.traders = Traders(auction, parameters)
        self.model = CycleModel(auction, parameters, self.traders)

    def run(self, source: Decisions) -> Iterator[Cycle]:
        """Yields the cycles. It ends early once one starts and ends at rest, with no order still to come."""
        model, traders, point = self.model, self.traders, self.model.background
        for number in range(self.cycle_count):
            source.begin_cycle()
            if (power_w := traders.begin_cycle(number, point.power_w)) is not point.power_w:
                point = model.at(power_w, point) or model.background
            bids_nano, start = traders.bids_nano(), point
            point, priced_at, duals = self._dispatch(source, start, bids_nano)
            lines = np.flatnonzero(duals[model.first_line :]) + model.first_line
            congested = frozenset(model.branch(row) for row in lines.tolist())
            parts_nano = priced_at.price_parts_nano(duals)
            cycle = Cycle(point.power_w, bids_nano, parts_nano, congested, point.state, point.root_gap_kw)
            traders.trade(point.power_w, cycle.prices_nano[traders.is_reactive * 1, traders.bus], bids_nano)
            yield cycle
            if start is point is model.background and number >= traders.last_arrival:
                return

    def _dispatch(
        self, source: Decisions, point: Dispatch, bids_nano: Floats
    ) -> tuple[Dispatch, Dispatch, Floats]:
        """The new state, and the linearisation and duals that price it. One pass is usually enough."""
        model, traders = self.model, self.traders
        most_w = traders.most_w(point.power_w, bids_nano)
        trusted_w, stride = traders.market_step_w, 1.0
        for _ in range(_MAX_PASSES):
            program = point.program(bids_nano, most_w)
            solution = source.answer(program)
            if solution is None:
                # Rest is always feasible, but a linearisation made far from it may not see that.
                point, most_w = model.background, np.minimum(most_w, trusted_w)
                continue
            power_w = traders.share_ties(solution.power_w, bids_nano, most_w)
            # Making way for orders that rise is no jump, since each of those rises by at most a step.
            change = (power_w - point.power_w) / trusted_w
            fall = -change / max(1, np.maximum(change, 0).sum())
            if fall.max(initial=0) > 1:
                # A linear program jumps to zero when it only needs to ease off, so go part of the way and
                # ask again. Nobody is made to stay on: that could cost them more than they bid.
                power_w = (point.power_w + min(1, stride / fall.max()) * (power_w - point.power_w)).round()
                most_w = np.where(fall > 1, np.minimum(most_w, power_w), most_w)
                point, stride = model.at(power_w, point) or model.background, 2 * stride
                continue
            reached = model.at(power_w, point)
            if reached and source.is_accurate(reached.errors(program)):
                return reached, point, solution.duals
            point, trusted_w = reached or point, np.ceil(trusted_w / 4)
            most_w = np.minimum(most_w, point.power_w + trusted_w)
        # Everyone stops. That is recorded too, so that a replay sees that the last answer did not stand.
        rest = model.background
        source.answer(rest.program(bids_nano, rest.power_w))
        return rest, rest, np.zeros(len(rest.values))
