"""How a home runs its equipment in one period, given what it has traded and the tariff."""

from dataclasses import dataclass
from math import floor
from operator import attrgetter
from typing import NamedTuple

from te_chain.agents.config import BatteryConfig
from te_chain.core.orders import Side
from te_chain.core.units import J_PER_KWH

BATTERY = -1  # in place of a device's index


class Step(NamedTuple):
    """One way to export more: to drop a block of demand (`BUY`), or to run a block of supply (`SELL`)."""

    price_nano: int
    quantity_j: int
    side: Side
    device: int


@dataclass(frozen=True, slots=True)
class Dispatch:
    """The steps in order of price, how much of each is taken, and the net export that results."""

    steps: list[Step]
    taken_j: list[int]
    net_j: int

    def flows_j(self, device: int) -> tuple[int, int]:
        """Returns the energy that a device draws, and the energy that it supplies."""
        drawn_j = supplied_j = 0
        for step, taken_j in zip(self.steps, self.taken_j, strict=True):
            if step.device == device and step.side is Side.BUY:
                drawn_j += step.quantity_j - taken_j
            elif step.device == device:
                supplied_j += taken_j
        return drawn_j, supplied_j

    def output_j(self, device: int) -> int:
        """Returns what a device supplies less what it draws."""
        drawn_j, supplied_j = self.flows_j(device)
        return supplied_j - drawn_j


def dispatch(
    fixed_j: int, steps: list[Step], target_j: int, tariff_nano: tuple[int, int], bounds_j: tuple[int, int]
) -> Dispatch:
    """Returns the cheapest way to run the equipment, on top of a net export of `fixed_j`.

    Energy beyond `target_j` earns the export price, and energy short of it costs the import price. So a step
    priced under the export price is always taken, and one over the import price only to stay within the
    connection, whose least and most net export are `bounds_j`. The steps between them aim at the target.
    """
    export_nano, import_nano = tariff_nano
    least_j, most_j = bounds_j
    steps = sorted(steps, key=attrgetter("price_nano"))
    net_j = fixed_j - sum(step.quantity_j for step in steps if step.side is Side.BUY)
    taken_j = []
    for price_nano, quantity_j, side, device in steps:
        if price_nano < export_nano:
            goal_j = most_j
        elif price_nano < import_nano or device == BATTERY or (price_nano, side) == (import_nano, Side.SELL):
            goal_j = min(max(target_j, least_j), most_j)
        else:
            goal_j = least_j
        taken_j.append(min(max(goal_j - net_j, 0), quantity_j))
        net_j += taken_j[-1]
    # An inverter curtails what the connection cannot export.
    return Dispatch(steps, taken_j, min(net_j, most_j))


class Battery:
    """A battery's limits and losses over periods of one length. Its caller keeps the stored energy."""

    def __init__(self, config: BatteryConfig, period_s: int) -> None:
        self.config = config
        capacity_j = config.capacity_kwh * J_PER_KWH
        self.min_j, self.max_j = config.min_soc * capacity_j, config.max_soc * capacity_j
        self.initial_j = config.initial_soc * capacity_j
        discharge_kw = config.charge_kw if config.discharge_kw is None else config.discharge_kw
        self.most_charge_j = round(config.charge_kw * 1000 * period_s)
        self.most_discharge_j = round(discharge_kw * 1000 * period_s)
        self.round_trip = config.charge_efficiency * config.discharge_efficiency

    def range_j(self, stored_j: float) -> tuple[int, int]:
        """Returns the most that it can draw in a period, and the most that it can supply."""
        room_j = floor((self.max_j - stored_j) / self.config.charge_efficiency)
        spare_j = floor((stored_j - self.min_j) * self.config.discharge_efficiency)
        return max(min(room_j, self.most_charge_j), 0), max(min(spare_j, self.most_discharge_j), 0)

    def stored_after_j(self, stored_j: float, output_j: int) -> float:
        """Returns the stored energy after it supplies `output_j`, which is negative when it charges."""
        if output_j > 0:
            return stored_j - output_j / self.config.discharge_efficiency
        return stored_j - output_j * self.config.charge_efficiency
