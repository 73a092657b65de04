"""A delivery period on the owner's wall clock: daily profiles, and windows that end in a deadline."""

from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo
from math import gcd

from te_chain.core.errors import InputError
from te_chain.core.terms import Terms
from te_chain.inputs.settings import SeriesFile
from te_chain.inputs.timeline import DAY_S, TimeSeries

ProfileValues = tuple[float, ...] | TimeSeries | SeriesFile


@dataclass(frozen=True, slots=True)
class Window:
    """Where a period lies in a daily window."""

    end_utc_s: int
    before: int  # whole periods of the window that have passed
    after: int  # whole periods that follow this one


@dataclass(frozen=True)
class Period:
    """One delivery period, given as the terms of a round of that period alone."""

    terms: Terms
    zone: tzinfo
    # In a forecast, the start of the earlier period whose recorded values are used for this one.
    recorded_utc_s: int | None = None

    def energy_j(self, power_kw: float) -> int:
        return round(power_kw * 1000 * self.terms.period_s)

    def mean(self, profile: ProfileValues) -> float:
        """Returns the mean over this period of a time series or of a daily profile."""
        profile = _loaded(profile)
        if isinstance(profile, TimeSeries):
            return profile.at(self.terms.start_utc_s if self.recorded_utc_s is None else self.recorded_utc_s)
        if len(profile) == 1:
            return profile[0]
        slot_s = DAY_S // len(profile)
        step_s = max(gcd(slot_s, self.terms.period_s), 60)
        clocks = [
            datetime.fromtimestamp(utc_s, self.zone)
            for utc_s in range(self.terms.start_utc_s, self.terms.end_utc_s, step_s)
        ]
        slots = [(clock.hour * 3600 + clock.minute * 60 + clock.second) // slot_s for clock in clocks]
        return sum(profile[slot] for slot in slots) / len(slots)

    def window(self, from_hour: float, by_hour: float) -> Window | None:
        """Returns the daily window that holds all of this period, or None. It may run overnight."""
        start_s, end_s, period_s = self.terms.start_utc_s, self.terms.end_utc_s, self.terms.period_s
        midnight = datetime.fromtimestamp(start_s, self.zone).replace(hour=0, minute=0, second=0)
        for day in (midnight, midnight - timedelta(days=1)):
            opens_s = round((day + timedelta(hours=from_hour)).timestamp())
            closes_s = round((day + timedelta(days=by_hour <= from_hour, hours=by_hour)).timestamp())
            if opens_s <= start_s and end_s <= closes_s:
                return Window(closes_s, (start_s - opens_s) // period_s, (closes_s - end_s) // period_s)
        return None


def peak(profile: ProfileValues) -> float:
    """Returns a profile's greatest value."""
    return max(_loaded(profile), default=0.0)


def _loaded(profile: ProfileValues) -> tuple[float, ...] | TimeSeries:
    if isinstance(profile, SeriesFile):
        raise InputError(
            f"only an agent of a community can take a profile from a file, such as {profile.file}"
        )
    return profile
