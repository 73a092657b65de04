"""An agent as its owner describes it. Prices are in the market's currency per kWh."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, model_validator

from te_chain.inputs.limits import MAX_NAME_BYTES
from te_chain.inputs.settings import Section, Share
from te_chain.inputs.tables import RESERVED_NAMES
from te_chain.inputs.timeline import Amount, AmountProfile, Number, Profile


def _registrable(name: str) -> str:
    if name.casefold() in RESERVED_NAMES:
        raise ValueError(f"{name!r} is reserved for that role; choose another")
    if len(name.encode()) > MAX_NAME_BYTES or not name.isprintable():
        raise ValueError(f"it must be one line of at most {MAX_NAME_BYTES} bytes")
    return name


Positive = Annotated[float, Field(gt=0, le=1e6)]
Efficiency = Annotated[float, Field(ge=0.01, le=1)]
Hour = Annotated[float, Field(ge=0, le=24)]
Name = Annotated[str, Field(min_length=1)]


class Part(Section):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Limits(Part):
    """The most that the owner pays for each group of demand."""

    super_flexible: Number
    flexible: Number
    critical: Number | None = None
    """By default the market's price cap."""

    @model_validator(mode="after")
    def _rise_with_priority(self) -> Self:
        if self.super_flexible > self.flexible or (
            self.critical is not None and self.flexible > self.critical
        ):
            raise ValueError("the limits must rise from super_flexible to flexible to critical")
        return self


class LoadConfig(Part):
    """Demand that is dropped, not postponed, if it is not bought."""

    critical_kw: AmountProfile = (0.0,)
    flexible_kw: AmountProfile = (0.0,)
    super_flexible_kw: AmountProfile = (0.0,)


class ApplianceConfig(Part):
    """A daily job that can pause, and must be done by a deadline."""

    name: Name
    power_kw: Positive
    hours: Positive
    from_hour: Hour
    by_hour: Hour
    priority: Literal["super-flexible", "flexible"] = "super-flexible"
    """Its group until the deadline nears."""

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.hours > ((self.by_hour - self.from_hour) % 24 or 24):
            raise ValueError(f"{self.hours:g} hours do not fit between from_hour and by_hour")
        return self


class CoolingConfig(Part):
    """Air conditioning for a building that drifts towards the outdoor temperature."""

    power_kw: Positive
    outdoor_c: Profile
    drift_hours: Positive
    """The building's time constant."""
    kwh_per_c: Positive
    """The electricity that cools it by one degree."""
    min_c: Number = 21.0
    set_c: Number = 23.0
    max_c: Number = 26.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.min_c <= self.set_c <= self.max_c:
            raise ValueError("set_c must lie between min_c and max_c")
        return self


class GeneratorConfig(Part):
    """An hour at P kW costs cost_a P^2 + cost_b P. Solar and wind are a profile with no cost."""

    available_kw: AmountProfile
    cost_a: Amount = 0.0
    cost_b: Number = 0.0
    blocks: int = Field(3, ge=1, le=32)


class StorageConfig(Part):
    """The keys that batteries and vehicles share."""

    capacity_kwh: Positive
    charge_kw: Positive
    discharge_kw: Amount | None = None
    """By default `charge_kw` for a battery, and zero for a vehicle."""
    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95
    min_soc: Share = 0.1
    max_soc: Share = 1.0
    initial_soc: Share = 0.5
    initial_cost: Number = 0.0
    """What each kWh of the initial charge cost."""
    wear_cost: Amount = 0.0
    """For each kWh sold."""
    buy_below: Profile | None = None
    """The most that it pays for energy that no deadline calls for."""
    sell_above: Profile | None = None
    """The least that it sells for, if that is more than the energy's cost."""

    @model_validator(mode="after")
    def _starts_within_bounds(self) -> Self:
        if not self.min_soc <= self.initial_soc <= self.max_soc:
            raise ValueError("initial_soc must lie between min_soc and max_soc")
        return self


class BatteryConfig(StorageConfig):
    """Storage that is always connected."""


class VehicleConfig(StorageConfig):
    """Storage that is plugged in for part of each day, and must leave charged."""

    from_hour: Hour
    by_hour: Hour
    departure_soc: Share = 0.8
    trip_kwh: Amount
    """What it uses while away."""

    @model_validator(mode="after")
    def _can_make_its_trip(self) -> Self:
        if self.departure_soc > self.max_soc:
            raise ValueError("departure_soc must not exceed max_soc")
        if self.trip_kwh > (self.departure_soc - self.min_soc) * self.capacity_kwh + 1e-9:
            raise ValueError("trip_kwh is more than the charge between departure_soc and min_soc")
        return self


class AgentConfig(Part):
    """One account and the equipment behind its meter."""

    name: Annotated[Name, AfterValidator(_registrable)]
    bus: Name
    strategy: str = "risk-based"
    """risk-based, truthful, zero-intelligence, or the name of one that is plugged in."""
    options: dict[str, Any] = Field({})
    """Keyword arguments for the strategy."""
    limits: Limits | None = None
    import_kw: Amount | None = None
    """The connection's capacity; by default all that the equipment can draw."""
    export_kw: Amount | None = None
    """By default all that the equipment can supply."""
    bids: bool = True
    """In a community, false makes it a connection that only pays the tariff."""
    load: LoadConfig | None = None
    appliances: tuple[ApplianceConfig, ...] = ()
    cooling: CoolingConfig | None = None
    generators: tuple[GeneratorConfig, ...] = ()
    battery: BatteryConfig | None = None
    vehicle: VehicleConfig | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        profiles = (self.load.flexible_kw, self.load.super_flexible_kw) if self.load else ()
        flexible_load = any(not isinstance(profile, tuple) or any(profile) for profile in profiles)
        needs_limits = flexible_load or self.appliances or self.cooling or self.vehicle
        if not (needs_limits or self.load or self.generators or self.battery):
            raise ValueError("give the agent a load, appliances, cooling, generators, a battery or a vehicle")
        if needs_limits and self.limits is None:
            raise ValueError("flexible demand needs `limits`, the most to pay for each group")
        return self
