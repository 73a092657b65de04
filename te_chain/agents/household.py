"""The equipment behind one meter of a community: what it plans to do, and what it really does."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from te_chain.agents.agent import devices_of
from te_chain.agents.clock import Period, ProfileValues, peak
from te_chain.agents.config import AgentConfig, GeneratorConfig
from te_chain.agents.device import Device, Flow
from te_chain.agents.dispatch import BATTERY, Battery, Dispatch, Step, dispatch
from te_chain.agents.forecast import Forecast, Method
from te_chain.core.errors import InputError
from te_chain.core.orders import Side
from te_chain.core.terms import Terms
from te_chain.grid.linear import Floats
from te_chain.inputs.timeline import Timeline, TimeSeries


@dataclass(frozen=True)
class Conditions:
    """What all homes of a community share."""

    timeline: Timeline
    history: int  # the periods before the start that time series also cover
    tariffs_nano: Sequence[tuple[int, int]]  # each period's export and import price
    terms: Terms  # of one period; devices take the limit of critical demand from its cap
    forecast: Method = "perfect"
    import_fee_nano: int = 0  # the network fee and the tax, which every imported kWh pays, traded or not

    def period(self, period: int, source: int) -> Period:
        """Returns a period as devices see it, with time series read from the period `source`."""
        terms = replace(self.terms, start_utc_s=self.timeline.utc_s(period), periods=1)
        return Period(terms, self.timeline.zone, self.timeline.utc_s(source))


@dataclass(frozen=True, slots=True)
class PeriodPlan:
    """What a home does in one period, or expects to."""

    period: int
    fixed_j: int  # must-run generation less critical load
    dispatch: Dispatch
    stored_j: float  # in the battery at the period's end


@dataclass(slots=True)
class _Scheduled:
    """What a home expects of a period in which a market scheduled its battery."""

    net_j: int
    fixed_j: int
    stored_j: float | None = None  # at the period's start


class Household:
    """Runs a home's equipment period by period, steering its meter towards what it has traded.

    With no trades that means that the battery serves its own home. Critical load and generators with no cost
    are fixed: they do what their time series say, whatever the price.
    """

    def __init__(self, config: AgentConfig, conditions: Conditions) -> None:
        self.config, self.conditions = config, conditions
        timeline = conditions.timeline
        everything = devices_of(config)
        # A connection carries as much one way as the other, unless the configuration says otherwise.
        usual_kw = max(sum(d.import_kw for d in everything), sum(d.export_kw for d in everything), 0.001)
        self.import_w, self.export_w = (
            ceil((usual_kw if given_kw is None else given_kw) * 1000)
            for given_kw in (config.import_kw, config.export_kw)
        )
        self._bounds_j = (-self.import_w * timeline.period_s, self.export_w * timeline.period_s)
        load_j = self._energy_j([config.load.critical_kw] if config.load else [])
        generation_j = self._energy_j([each.available_kw for each in config.generators if _must_run(each)])
        # The ledger bills no more than the connection, so load beyond it would be free.
        if (
            over := np.flatnonzero((generation_j - load_j)[conditions.history :] < self._bounds_j[0] - 1)
        ).size:
            raise InputError(
                f"the critical load of {config.name} is more than its import_kw, "
                f"{self.import_w / 1000:g}, at {timeline.local(int(over[0])):%Y-%m-%d %H:%M}"
            )
        self._generation_j = generation_j[conditions.history :]
        self.forecast = Forecast(timeline, conditions.forecast, load_j, generation_j)
        self.devices = _responsive_devices(config)
        self.battery = Battery(config.battery, timeline.period_s) if config.battery else None
        self.stored_j = self.battery.initial_j if self.battery else 0.0
        self.now = 0  # the first period that has not been delivered
        self.position_j = np.zeros(timeline.periods, np.int64)  # the net export that its trades promise
        self.metered_j = np.zeros(timeline.periods, np.int64)
        self.generated_j = 0  # so far, by all generators and after curtailment
        self._schedule: dict[int, _Scheduled] = {}  # the periods in which a market scheduled the battery

    def plan(self, end: int, *, updated: bool = False) -> Iterator[PeriodPlan]:
        """Yields what it expects to do from now until `end`, in each period that it has a forecast for."""
        devices, stored_j = [copy(device) for device in self.devices], self.stored_j
        for period in range(self.now, end):
            source = self.forecast.source(period, self.now)
            fixed_j = self.forecast.net_j(period, self.now, updated)
            if source is not None and fixed_j is not None:
                planned = self._run(period, source, fixed_j, devices, stored_j)
                stored_j = planned.stored_j
                yield planned

    def schedule_battery(self, end: int, outputs_j: dict[int, int]) -> None:
        """Adds the battery's trades, by period, to the position, and has the battery follow them."""
        for planned in list(self.plan(end)):
            net_j = planned.dispatch.net_j + outputs_j.get(planned.period, 0)
            self._schedule[planned.period] = _Scheduled(net_j, planned.fixed_j)
        for period, output_j in outputs_j.items():
            self.position_j[period] += output_j
        stored_j = self.stored_j
        for planned in list(self.plan(end)):
            self._schedule[planned.period].stored_j, stored_j = stored_j, planned.stored_j

    def deliver_until(self, end: int) -> None:
        """Runs the equipment on the true values up to a period. Where they lack, the forecast stands in."""
        for period in range(self.now, end):
            source = period if self.forecast.truth_j(period) is not None else None
            source = self.forecast.source(period, period) if source is None else source
            if source is not None:
                fixed_j = self.forecast.truth_j(source) or 0
                done = self._run(period, source, fixed_j, self.devices, self.stored_j)
                self.stored_j, self.metered_j[period] = done.stored_j, done.dispatch.net_j
                self.generated_j += self._generated_j(done)
            self._schedule.pop(period, None)
            self.now = period + 1

    def _run(
        self, period: int, source: int, fixed_j: int, devices: list[Device], stored_j: float
    ) -> PeriodPlan:
        """Dispatches one period and advances `devices`."""
        export_nano, import_nano = self.conditions.tariffs_nano[period]
        import_nano += self.conditions.import_fee_nano
        steps = []
        if devices:
            moment = self.conditions.period(period, source)
            needs = ((index, need) for index, device in enumerate(devices) for need in device.needs(moment))
            steps = [
                Step(n.limit_nano, n.quantity_j, n.side, index) for index, n in needs if n.quantity_j > 0
            ]
        if self.battery:
            # At these prices it stores only what would be exported, and serves only what would be imported.
            room_j, spare_j = self.battery.range_j(stored_j)
            steps.insert(0, Step(export_nano, room_j, Side.BUY, BATTERY))
            steps.append(Step(import_nano, spare_j, Side.SELL, BATTERY))
        tariff_nano = (export_nano, import_nano)
        target_j = self._target_j(period, fixed_j, stored_j)
        done = dispatch(fixed_j, steps, target_j, tariff_nano, self._bounds_j)
        for index, device in enumerate(devices):
            drawn_j, supplied_j = done.flows_j(index)
            device.advance(moment, Flow(drawn_j, supplied_j, drawn_j * import_nano))
        if self.battery:
            stored_j = self.battery.stored_after_j(stored_j, done.output_j(BATTERY))
        return PeriodPlan(period, fixed_j, done, stored_j)

    def _target_j(self, period: int, fixed_j: int, stored_j: float) -> int:
        """Returns the net export to aim at, which is the position unless a market scheduled the battery.

        A scheduled battery leaves to the tariff what the plan left to it, and absorbs any further error.
        If its charge has drifted from the schedule, it first makes that up from what it would leave.
        """
        position_j: int = self.position_j.item(period)
        if period not in self._schedule:
            return position_j
        expected = self._schedule[period]
        error_j = fixed_j - expected.fixed_j
        if self.battery and expected.stored_j is not None:
            drift_j, config = stored_j - expected.stored_j, self.battery.config
            at_meter = config.discharge_efficiency if drift_j > 0 else 1 / config.charge_efficiency
            error_j += round(drift_j * at_meter)
        return sorted((position_j, expected.net_j, expected.net_j + error_j))[1]

    def _generated_j(self, done: PeriodPlan) -> int:
        outputs_j = {step.device: done.dispatch.output_j(step.device) for step in done.dispatch.steps}
        curtailed_j = done.fixed_j + sum(outputs_j.values()) - done.dispatch.net_j
        dispatched_j = sum(
            output_j
            for index, output_j in outputs_j.items()
            if index != BATTERY and self.devices[index].name == "generator"
        )
        must_run_j = self._generation_j.item(done.period)
        return (int(must_run_j) if must_run_j == must_run_j else 0) + dispatched_j - curtailed_j

    def _energy_j(self, profiles: Sequence[ProfileValues]) -> Floats:
        """Returns the profiles' sum in whole joules, for the history and the run."""
        timeline, history = self.conditions.timeline, self.conditions.history
        total_kw = np.zeros(history + timeline.periods)
        for profile in profiles:
            if isinstance(profile, TimeSeries):
                total_kw += profile.values
            else:
                assert isinstance(profile, tuple)
                total_kw += timeline.repeat_daily(profile, -history)
        return np.rint(total_kw * 1000 * timeline.period_s)


def _must_run(generator: GeneratorConfig) -> bool:
    return not generator.cost_a and "cost_b" not in generator.model_fields_set


def _responsive_devices(config: AgentConfig) -> list[Device]:
    """Returns the devices that respond to prices, apart from the battery."""
    load = config.load
    flexible = load and (peak(load.flexible_kw) or peak(load.super_flexible_kw))
    rest = {
        "load": load.model_copy(update={"critical_kw": (0.0,)}) if load and flexible else None,
        "generators": tuple(each for each in config.generators if not _must_run(each)),
        "battery": None,
    }
    return devices_of(config.model_copy(update=rest))
