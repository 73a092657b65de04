"""What meters recorded, whatever the file's format, and how it lines up with given periods."""

from calendar import SUNDAY
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from decimal import Decimal
from itertools import pairwise
from typing import Literal, NamedTuple

from te_chain.core.errors import InputError
from te_chain.core.orders import Member
from te_chain.core.terms import Terms
from te_chain.core.units import MAX_ENERGY_J, to_j, to_kwh
from te_chain.inputs.channels import Channels, Interval, Meter, covering, successions
from te_chain.inputs.messages import some, suggestion
from te_chain.inputs.times import show_time

# A connection that is worked out from bids can be far smaller than the true one.
_MOST_OVER_CAPACITY = 100
_LEAST_CAPACITY_W = 1000


@dataclass(frozen=True)
class Notice:
    """Something about the readings that whoever signs them should know."""

    kind: Literal["gap", "duplicate", "estimate", "spread", "unknown", "assumption"]
    participant: str | None
    message: str

    def __str__(self) -> str:
        return self.message


@dataclass(frozen=True)
class Readings:
    """One round's net export in each period, by participant. A missing reading is None."""

    net_export_j: Mapping[str, tuple[int | None, ...]]
    notices: tuple[Notice, ...]


class MeteredInterval(NamedTuple):
    """A participant's net export in one interval. It is estimated if any reading behind it is."""

    start_utc_s: int
    end_utc_s: int
    net_export_j: int | None  # None if the readings do not cover the whole interval
    estimated: bool = False


@dataclass(frozen=True)
class MeteredSpan:
    """The readings for a span of time, in equal steps."""

    intervals: Mapping[str, tuple[MeteredInterval, ...]]  # every step, for each participant asked for
    unused_meters: tuple[str, ...]  # in the file, and of no participant asked for
    notices: tuple[Notice, ...]  # these also name the rows that were left out

    def missing(self, participant: str) -> list[MeteredInterval]:
        """Returns the participant's intervals that have no reading."""
        return [each for each in self.intervals[participant] if each.net_export_j is None]


@dataclass(frozen=True)
class MeterSummary:
    """All that a file holds for one meter, or for all of a participant's meters."""

    start_utc_s: int
    end_utc_s: int
    readings: int
    gaps: int
    estimates: int
    net_export_kwh: float
    import_kwh: float
    export_kwh: float
    peak_kw: float  # the highest mean power in either direction


class MeterData:
    """A whole file of readings. A participant has meters, and a meter has channels such as import."""

    def __init__(
        self,
        place: str,
        channels: Channels,
        zone: tzinfo,
        names: Mapping[str, str],
        notices: Iterable[Notice] = (),
        *,
        format_name: str = "table",
        file_owner: str | None = None,
        vouched: bool = False,
        left_out_s: Sequence[int] = (),
    ) -> None:
        """`names` gives each meter's participant. `file_owner` can also claim a file's only meter.

        `vouched` means that the user has said that the values are for intervals, however large they are.
        `left_out_s` holds the times of rows that were not usable, which still count towards the file's span.
        """
        self._vouched = vouched
        self._summaries: dict[tuple[str, ...], MeterSummary] = {}
        self.place, self.zone, self.format_name = place, zone, format_name
        self.notices = list(notices)
        if not any(channels.values()):
            raise InputError(f"{place}: it holds no readings of energy")
        by_meter: dict[str, list[list[Interval]]] = {}
        for (meter, _), intervals in channels.items():
            by_meter.setdefault(meter, []).append(self._in_order(names.get(meter, meter), intervals))
        self.meters: dict[str, list[Meter]] = {}  # by participant
        for meter, meter_channels in by_meter.items():
            self.meters.setdefault(names.get(meter, meter), []).append(Meter.of(meter, meter_channels))
        self._successions = {name: successions(meters) for name, meters in self.meters.items()}
        self._file_owner = file_owner if len(by_meter) == 1 and names.keys().isdisjoint(by_meter) else None
        self._note_replacements()
        self.notices = list(dict.fromkeys(self.notices))
        read = [meter for meters in self.meters.values() for meter in meters if any(meter.channels)]
        self.start_utc_s = min([*left_out_s, *(meter.start_utc_s for meter in read)])
        self.end_utc_s = max([*left_out_s, *(meter.end_utc_s for meter in read)])

    @property
    def participants(self) -> list[str]:
        return list(self.meters)

    def record(self, name: str) -> MeterSummary:
        """Sums up all of a participant's meters."""
        return self.summary(self.meters[name])

    def summary(self, meters: Sequence[Meter]) -> MeterSummary:
        """Sums up the given meters over the whole file."""
        key = tuple(meter.name for meter in meters)
        if key not in self._summaries:
            self._summaries[key] = self._summarise(meters)
        return self._summaries[key]

    def _summarise(self, meters: Sequence[Meter]) -> MeterSummary:
        channels = [channel for meter in meters for channel in meter.channels]
        every = [each for channel in channels for each in channel]
        holes = sum(one.end_utc_s < two.start_utc_s for channel in channels for one, two in pairwise(channel))
        totals_kwh = {False: Decimal(0), True: Decimal(0)}  # by whether it is export
        together_kwh: dict[tuple[int, int, bool], Decimal] = defaultdict(Decimal)  # tariffs add
        for start, end, energy_kwh, *_ in every:
            exports = energy_kwh > 0
            totals_kwh[exports] += energy_kwh
            together_kwh[start, end, exports] += energy_kwh
        powers_kw = (abs(float(kwh)) * 3600 / (end - start) for (start, end, _), kwh in together_kwh.items())
        return MeterSummary(
            min((channel[0].start_utc_s for channel in channels if channel), default=self.start_utc_s),
            max((channel[-1].end_utc_s for channel in channels if channel), default=self.start_utc_s),
            len(every),
            holes + sum(not each.divisible for each in every),
            sum(each.estimated for each in every),
            float(sum(totals_kwh.values())),
            abs(float(totals_kwh[False])),
            float(totals_kwh[True]),
            max(powers_kw, default=0),
        )

    def check_fits(self, start_utc_s: int, end_utc_s: int, participants: Iterable[str] | None = None) -> None:
        """Refuses a file for other dates or other people, which would else pass as delivery on schedule."""
        if self.end_utc_s <= start_utc_s or end_utc_s <= self.start_utc_s:
            raise InputError(
                f"{self.place}: it runs {self._span(self.start_utc_s, self.end_utc_s)}, and delivery "
                f"runs {self._span(start_utc_s, end_utc_s)}; check the start and the time zone"
            )
        if participants is not None and {*self.meters, self._file_owner}.isdisjoint(participants):
            raise InputError(
                f"{self.place}: none of its meters ({some(self.meters)}) is a metered participant; "
                "say whose they are under meter_names, or with `te-chain meter --name`"
            )

    def check_connections(
        self, net_export_j: Mapping[str, Sequence[int | None]], members: Iterable[Member], period_s: int
    ) -> None:
        """Refuses a reading so far above its connection that its unit or meaning must be wrong."""
        for member in () if self._vouched else members:
            capacity_w = max(member.import_w, member.export_w)
            peak_j = max((abs(each or 0) for each in net_export_j.get(member.name, ())), default=0)
            if peak_j > _MOST_OVER_CAPACITY * max(capacity_w, _LEAST_CAPACITY_W) * period_s:
                raise InputError(
                    f"{self.place}: {member.name!r} reads {to_kwh(peak_j):,.10g} kWh in one period, over "
                    f"{_MOST_OVER_CAPACITY} times its connection of {capacity_w / 1000:g} kW. Check "
                    "the unit, and whether it is a running total; if it is right, set values: intervals "
                    "under meter_layout"
                )

    def readings(self, terms: Terms, participants: Iterable[str] | None = None) -> Readings:
        """Returns one round's readings, for the given participants or else for all in the file."""
        span = self._metered(terms.start_utc_s, terms.end_utc_s, terms.period_s, participants, "round")
        values = {name: tuple(each.net_export_j for each in steps) for name, steps in span.intervals.items()}
        return Readings(values, span.notices)

    def intervals(
        self, start_utc_s: int, end_utc_s: int, step_s: int, participants: Iterable[str] | None = None
    ) -> MeteredSpan:
        """Returns the readings in each step of a span, for the given participants or else for all.

        The span may reach outside the file, where its intervals are missing. Raises ValueError if it is
        not a whole number of steps.
        """
        if step_s <= 0 or end_utc_s < start_utc_s or (end_utc_s - start_utc_s) % step_s:
            raise ValueError(f"{end_utc_s - start_utc_s} s is not a whole number of steps of {step_s} s")
        return self._metered(start_utc_s, end_utc_s, step_s, participants, "span")

    def _metered(
        self, start_utc_s: int, end_utc_s: int, step_s: int, participants: Iterable[str] | None, noun: str
    ) -> MeteredSpan:
        wanted = dict.fromkeys(self.meters if participants is None else participants)
        found = self._successions
        if self._file_owner in wanted and wanted.keys().isdisjoint(found):
            found = {self._file_owner: next(iter(found.values()))}
        unread = [name for name in wanted if name not in found][:100]
        unused = tuple(name for name in found if name not in wanted)
        notices = [*self.notices]
        for name in unused:
            hint = suggestion(name, unread) if len(notices) < 100 else ""
            message = f"{self.place}: {name!r} is not metered in this {noun}{hint}"
            notices.append(Notice("unknown", name, message))
        starts = range(start_utc_s, end_utc_s, step_s)
        when = f"of the {noun} from {show_time(start_utc_s, self.zone)}"
        intervals = {name: self._align(name, found.get(name, []), starts, when, notices) for name in wanted}
        return MeteredSpan(intervals, unused, tuple(notices))

    def _span(self, start_utc_s: int, end_utc_s: int) -> str:
        return f"from {show_time(start_utc_s, self.zone)} to {show_time(end_utc_s, self.zone)}"

    def _note_replacements(self) -> None:
        for name, groups in self._successions.items():
            for old, new in (pair for group in groups for pair in pairwise(group)):
                message = (
                    f"{self.place}: {new.name!r} is taken to replace {old.name!r} as the meter of {name!r}, "
                    f"from {show_time(new.start_utc_s, self.zone)}"
                )
                self.notices.append(Notice("assumption", name, message))

    def _in_order(self, name: str, intervals: Sequence[Interval]) -> list[Interval]:
        """Sorts a channel and drops its repeats. An actual reading replaces an estimate."""
        kept: list[Interval] = []
        repeats = []
        for each in sorted(intervals, key=lambda each: (each.start_utc_s, each.estimated, each.line)):
            if not kept or kept[-1].end_utc_s <= each.start_utc_s:
                kept.append(each)
            elif kept[-1][:3] == each[:3] or (
                kept[-1][:2] == each[:2] and each.estimated > kept[-1].estimated
            ):
                repeats.append(each.line)
            else:
                raise InputError(
                    f"{self.place}, row {each.line}: row {kept[-1].line} gives {name!r} another reading for "
                    f"the time {self._span(each.start_utc_s, min(each.end_utc_s, kept[-1].end_utc_s))}"
                    + self._clock_change_hint(each.start_utc_s)
                )
        if repeats:
            rows = some(sorted(set(repeats)))
            message = f"{self.place}: these rows repeat a reading of {name!r}, and are left out: {rows}"
            self.notices.append(Notice("duplicate", name, message))
        return kept

    def _clock_change_hint(self, utc_s: int) -> str:
        """Points to the time zone if an hour repeats early on a Sunday, when most clocks go back."""
        local = datetime.fromtimestamp(utc_s, self.zone)
        is_ambiguous = local.replace(fold=0).utcoffset() != local.replace(fold=1).utcoffset()
        if local.weekday() != SUNDAY or local.hour >= 4 or is_ambiguous:
            return ""
        return (
            f". If the clocks went back then, the file's times are not in {self.zone}: "
            "name their zone with --timezone, or `timezone` in the scenario"
        )

    def _align(
        self, name: str, groups: Sequence[Sequence[Meter]], starts: range, when: str, notices: list[Notice]
    ) -> tuple[MeteredInterval, ...]:
        values = []
        gaps, estimates, spread = [], [], []
        for period, start in enumerate(starts, 1):
            end = start + starts.step
            if not (parts := covering(groups, start, end)):
                gaps.append(period)
                values.append(MeteredInterval(start, end, None))
                continue
            total_kwh = sum((each.share_kwh(start, end) for each in parts), Decimal(0))
            if abs(to_j(total_kwh)) > MAX_ENERGY_J:
                raise InputError(
                    f"{self.place}, row {parts[0].line}: {total_kwh:g} kWh is too large a reading"
                )
            values.append(MeteredInterval(start, end, to_j(total_kwh), any(each.estimated for each in parts)))
            if values[-1].estimated:
                estimates.append(period)
            if any(each.start_utc_s < start or each.end_utc_s > end for each in parts):
                spread.append(period)
        prefix = f"{self.place}: {name!r} has"
        if gaps:
            notices.append(Notice("gap", name, f"{prefix} no whole reading for period {some(gaps)} {when}"))
        if estimates:
            notices.append(Notice("estimate", name, f"{prefix} estimates in period {some(estimates)} {when}"))
        if spread:
            message = f"{prefix} readings that reach outside period {some(spread)} {when}, shared out by time"
            notices.append(Notice("spread", name, message))
        return tuple(values)
