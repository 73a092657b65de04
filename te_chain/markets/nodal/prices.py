"""Nodal prices from the multipliers of the limits that bind, and those multipliers as evidence.

    price = energy - energy * d losses/dP - sum(line multiplier * d loading/dP) - sum(bus multiplier * dV/dP)

P is the injection at the bus. The terms are the energy, loss, congestion and voltage parts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, Field

from te_chain.core.orders import Json
from te_chain.core.terms import Terms
from te_chain.grid.linear import Floats
from te_chain.grid.models import AnyAdmittance, AnySensitivity
from te_chain.grid.sensitivity import Gradient
from te_chain.markets.price_table import CONGESTION, ENERGY, LOSS, VOLTAGE
from te_chain.markets.published import Index

EVIDENCE_FORMAT = 1
_ENDS = ("from", "to")


@dataclass(frozen=True)
class Multipliers:
    """One period's. Each is what an hour of one more unit of the limit is worth, in billionths."""

    energy_nano: float
    lines_nano: Mapping[int, int] = field(default_factory=dict)  # for a kVA, by end
    voltages_nano: Mapping[int, int] = field(default_factory=dict)  # for 1 pu, by bus; a lower limit's is < 0


def price_parts(sensitivity: AnySensitivity, multipliers: Multipliers) -> Gradient:
    """The four parts of each bus's price as rows, for real and for reactive energy."""
    count = len(sensitivity.state.vm_pu)
    parts = np.zeros((2, 4, count))
    parts[0, ENERGY] = multipliers.energy_nano
    parts[:, LOSS] = -multipliers.energy_nano * np.array(sensitivity.losses())
    if lines := multipliers.lines_nano:
        parts[:, CONGESTION] = sensitivity.weighted_loading(list(lines), -np.array([*lines.values()], float))
    if voltages := multipliers.voltages_nano:
        weights = -np.array([*voltages.values()], float)
        parts[:, VOLTAGE] = sensitivity.weighted_magnitude(list(voltages), weights)
    return Gradient(*parts)


def open_energy_price(
    sensitivity: AnySensitivity, low_nano: Floats, high_nano: Floats, terms: Terms
) -> float:
    """The energy price when no order is marginal and no limit binds: the middle of those that fit the fills.

    If they are bounded on one side only it is that bound, and with no orders it is zero.
    """
    factors = 1 - sensitivity.losses().by_p
    ends = np.sort(np.array([low_nano, high_nano]) / factors, axis=0)
    bounds = [float(bound) for bound in (ends[0].max(), ends[1].min()) if np.isfinite(bound)]
    return sum(bounds) / len(bounds) if bounds else min(max(0, terms.price_floor_nano), terms.price_cap_nano)


def to_evidence(periods: Sequence[Multipliers], grid: AnyAdmittance) -> Json:
    count = grid.branch_count
    return {
        "format": EVIDENCE_FORMAT,
        "congested": [
            {"period": period, "branch": end % count, "end": _ENDS[end // count], "price_nano": value}
            for period, own in enumerate(periods)
            for end, value in own.lines_nano.items()
        ],
        "voltage_limited": [
            {"period": period, "bus": bus, "price_nano": value}
            for period, own in enumerate(periods)
            for bus, value in own.voltages_nano.items()
        ],
    }


class _Bound(BaseModel):
    period: Index
    price_nano: Annotated[int, Field(strict=True, ge=-(2**100), lt=2**100)]


class _Line(_Bound):
    branch: Index
    end: Literal["from", "to"]


class _Voltage(_Bound):
    bus: Index


class _Evidence(BaseModel):
    format: Literal[1]
    congested: list[_Line]
    voltage_limited: list[_Voltage]


def from_evidence(evidence: Any, energies_nano: Sequence[int], grid: AnyAdmittance) -> list[Multipliers]:
    """Raises `ValueError` on anything that `to_evidence` could not have written."""
    read, periods = _Evidence.model_validate(evidence), len(energies_nano)
    lines: list[dict[int, int]] = [{} for _ in energies_nano]
    voltages: list[dict[int, int]] = [{} for _ in energies_nano]
    for line in read.congested:
        if line.period >= periods or line.branch >= grid.branch_count or line.price_nano < 1:
            raise ValueError("a line's shadow price is not positive, or is of no line in the round")
        lines[line.period][line.branch + _ENDS.index(line.end) * grid.branch_count] = line.price_nano
    for held in read.voltage_limited:
        if held.period >= periods or held.bus >= grid.bus_count:
            raise ValueError("a voltage's shadow price is of no bus in the round")
        voltages[held.period][held.bus] = held.price_nano
    return [Multipliers(*own) for own in zip(energies_nano, lines, voltages, strict=True)]
