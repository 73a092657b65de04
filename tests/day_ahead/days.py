"""Days of real size on the 33-bus feeder. Their bids and prices are synthetic."""

import random
from dataclasses import replace
from pathlib import Path

from te_chain.inputs.scenario import load_scenario
from te_chain.scenarios.day_ahead import simulation

DATA = Path(__file__).parent / "data"
_SIZES = ("capacity_kwh", "initial_kwh", "final_kwh", "min_kwh", "min_kw")
_RUN_RULES = ("min_kw", "min_charge_hours", "min_discharge_hours")


def auction_of(scenario):
    return next(simulation(scenario).plans()).auction


def voltage_limited_day():
    return auction_of(load_scenario(DATA / "reactive-voltage"))


def battery_day(count=20, min_runs=True, **search):
    """96 periods, with a line that only storage can keep within its rating. The fleet's size is constant."""
    scenario = load_scenario(DATA / "twenty-batteries")
    models, scale, storage = list(scenario.document["storage"].values()), 20 / count, {}
    for index in range(count):
        model = models[index % len(models)]
        bus = model["bid"]["bus"] if index < len(models) else str(random.Random(index).randint(6, 33))
        unit = {**model, **{key: float(model[key]) * scale for key in _SIZES}}
        unit["bid"] = {**model["bid"], "bus": bus, "max_kw": float(model["bid"]["max_kw"]) * scale}
        storage[f"bat{index + 1}"] = {k: v for k, v in unit.items() if min_runs or k not in _RUN_RULES}
    document = {**scenario.document, "storage": storage, "search": search}
    return with_line_6_7_rated(auction_of(replace(scenario, document=document)), 900.0)


def with_line_6_7_rated(auction, limit_kva):
    branches = list(auction.network.branches)
    branches[5] = replace(branches[5], limit_from_kva=limit_kva, limit_to_kva=limit_kva)
    return replace(auction, network=replace(auction.network, branches=tuple(branches)))
