"""What the round's parameters and each bid's details may say. Both are published on the ledger."""

from typing import Self

from pydantic import Field, model_validator

from te_chain.markets.published import Checked

MAX_SIZE = 1e7  # kWh or kW


class Storage(Checked):
    """A storage unit. The quantities of its orders are its greatest power."""

    capacity_kwh: float = Field(gt=0, le=MAX_SIZE, description="The most that it can hold.")
    min_kwh: float = Field(default=0, ge=0, description="The least that it may hold.")
    initial_kwh: float = Field(ge=0, description="What it holds when the day starts.")
    final_kwh: float = Field(
        default=0, ge=0, description="The least that it holds at the end; at most initial_kwh."
    )
    min_kw: float = Field(default=0, ge=0, le=MAX_SIZE, description="Its least power while it runs.")
    max_kvar: float = Field(
        default=0, ge=0, le=MAX_SIZE, description="The kvar that it can inject or absorb, at any real power."
    )
    charge_efficiency: float = Field(
        default=1, ge=0.1, le=1, description="The share of a purchase that is stored."
    )
    discharge_efficiency: float = Field(
        default=1, ge=0.1, le=1, description="The share of a draw that is sold."
    )
    self_discharge_per_hour: float = Field(
        default=0, ge=0, le=0.5, description="The share that leaks in an hour."
    )
    min_charge_hours: float = Field(default=0, ge=0, le=255, description="The shortest run of charging.")
    min_discharge_hours: float = Field(
        default=0, ge=0, le=255, description="The shortest run of discharging."
    )

    @model_validator(mode="after")
    def _can_stay_idle(self) -> Self:
        # A unit that could force a purchase could stall the round, or charge its energy to the uplift.
        if not self.min_kwh <= self.initial_kwh <= self.capacity_kwh:
            raise ValueError("initial_kwh must lie between min_kwh and capacity_kwh")
        if self.final_kwh > self.initial_kwh:
            raise ValueError("final_kwh cannot exceed initial_kwh; to end fuller, bid more for charging")
        return self


class Details(Checked):
    storage: Storage | None = None
    reactive_range: float = Field(default=0, ge=0, le=1, description="kvar either way for each kW sold.")
    reactive_demand: float = Field(default=0, ge=0, le=1, description="kvar drawn for each kW bought.")


class Search(Checked):
    """When the search over storage schedules stops. Gaps are shares of the traded energy's value."""

    time_limit_s: float = Field(
        default=60,
        gt=0,
        le=600,
        description="The search's budget of work, in nominal seconds. No clock is read.",
    )
    target_gap: float = Field(default=1e-6, ge=0, le=1, description="The search stops at this gap.")
    max_gap: float = Field(
        default=1e-3, ge=1e-5, le=1, description="A schedule this far from the best is refused."
    )
