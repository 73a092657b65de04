"""Dates and times as people write them, to UTC seconds. What could mean two moments is refused."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache

from te_chain.inputs.messages import quoted
from te_chain.inputs.zones import zone_named

__all__ = [
    "Clock",
    "moments_of",
    "parse_time",
    "pick",
    "repeated_message",
    "show_time",
    "spellings_of",
    "zone_named",
]

_MONTHS = "january february march april may june july august september october november december"
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11}
_ZONES |= {"mez": 1, "mesz": 2, "wet": 0, "west": 1}
_TIME = re.compile(
    r"(?:(?:t|,? +(?:at +)?)(?P<h>\d\d?)(?::(?P<m>\d\d)(?::(?P<s>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"|(?= ?[ap]m)) ?(?P<half>[ap]m)?"
    rf" ?(?P<zone>{'|'.join(_ZONES)})?(?: ?(?P<sign>[+-])(?P<oh>\d\d?)(?::?(?P<om>\d\d))?)?)$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? +")


@dataclass(frozen=True)
class Clock:
    """When a scenario's first period starts, how long each is, and the zone of times that name none."""

    start_utc_s: int
    period_s: int = 3600
    zone: tzinfo = UTC


def show_time(utc_s: int, zone: tzinfo = UTC) -> str:
    """Writes a moment as a local time with its offset."""
    return datetime.fromtimestamp(utc_s, zone).isoformat(" ", "seconds" if utc_s % 60 else "minutes")


def parse_time(value: str | datetime, zone: tzinfo = UTC) -> int:
    """Returns one moment in UTC seconds. Raises ValueError with the cause."""
    moments = moments_of(pick(spellings_of(value), None, value), zone)
    if len(moments) > 1:
        raise ValueError(repeated_message(value, zone))
    return moments[0]


@lru_cache(maxsize=2**16)
def spellings_of(
    value: str | datetime, *, short_years: bool = False, month_first: bool = False
) -> Mapping[str, datetime]:
    """Returns what the text means with the "day" or the "month" first, or under "any" if that is plain.

    Years of two digits need `short_years`. Dots put the day first, unless `month_first`. Raises ValueError.
    """
    if isinstance(value, datetime):
        return {"any": value}
    text = _WEEKDAY.sub("", " ".join(value[:100].casefold().split()))
    text = re.sub(
        r" ?\(\w+/\w+\)$|\((\w+)\)$", r"\1", text
    )  # a zone in brackets; a pair only repeats the heading
    if packed := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:t?(\d\d)(\d\d)(\d\d)?(z?))?", text):
        text = "{}-{}-{} {}:{}:{}".format(*packed.groups("00")) + (packed[7] or "")
    clock = _TIME.search(text)
    found = {}
    for order, (year, month, day) in _dates(
        text[: clock.start()] if clock else text, value, short_years, month_first
    ).items():
        try:
            found[order] = _at(datetime(year, month, day), clock)
        except (ValueError, OverflowError):
            continue
    if not found:
        raise ValueError(f"{quoted(value)} is not a date and time; write it like 2025-03-31 14:00")
    return found


def _dates(text: str, value: str, short_years: bool, month_first: bool) -> dict[str, tuple[int, int, int]]:
    parts = re.split(r"[-/., ]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text).strip(" .,"))
    months = [
        number
        for part in parts
        for number, name in enumerate(_MONTHS.split(), 1)
        if len(part) >= 3 and name.startswith(part)
    ]
    digits = [part for part in parts if part.isascii() and part.isdigit()]
    if len(parts) != 3 or len(digits) + len(months) != 3 or len(months) > 1:
        return {}
    if len(digits[0]) == 4:
        return {"any": (int(digits[0]), months[0] if months else int(digits[1]), int(digits[-1]))}
    if short_years and len(digits[-1]) == 2:
        digits[-1] = f"20{digits[-1]}"
    if len(digits[-1]) != 4:
        raise ValueError(f"{quoted(value)} is ambiguous, since its year does not have four digits")
    first, year = int(digits[0]), int(digits[-1])
    if months or ("." in text and not month_first):  # those who write dots put the day first
        return {"any": (year, months[0] if months else int(digits[1]), first)}
    return {"day": (year, int(digits[1]), first), "month": (year, first, int(digits[1]))}


def _at(day: datetime, clock: re.Match[str] | None) -> datetime:
    if clock is None:
        return day
    hour, minute, second = (int(clock[name] or 0) for name in "hms")
    if clock["half"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + 12 * (clock["half"] == "pm")
    if (hour, minute, second) == (24, 0, 0):
        day, hour = day + timedelta(days=1), 0
    moment = day.replace(hour=hour, minute=minute, second=second)
    moment += timedelta(seconds=(clock["fraction"] or "0") >= "5")
    if clock["sign"]:
        return moment.replace(tzinfo=zone_named(f"{clock['sign']}{clock['oh']}:{clock['om'] or '00'}"))
    return (
        moment.replace(tzinfo=timezone(timedelta(hours=_ZONES[clock["zone"]]))) if clock["zone"] else moment
    )


def pick(spellings: Mapping[str, datetime], order: str | None, value: str | datetime) -> datetime:
    """Returns the spelling in the given order. Raises ValueError if that is needed and not known."""
    if len(set(spellings.values())) == 1:
        return next(iter(spellings.values()))
    if order is None:
        raise ValueError(
            f"{quoted(value)} is ambiguous: it could be {spellings['day']:%d %B} or "
            f"{spellings['month']:%d %B}; write dates like 2025-03-31, or give the file's date_order"
        )
    return spellings[order]


def moments_of(
    moment: datetime, zone: tzinfo, needed_s: range | None = None, *, skipped_ok: bool = False
) -> list[int]:
    """Returns the one moment that a local time names, or the two when the clocks go back.

    A time that the clocks skip raises ValueError, or gives none if `skipped_ok`. Outside `needed_s` there is
    always one moment, which may be an hour off.
    """
    if not 1970 < moment.year < 2200:
        raise ValueError(f"the year {moment.year} is out of range")
    if moment.tzinfo:
        return [int(moment.timestamp())]
    first, second = (int(moment.replace(tzinfo=zone, fold=fold).timestamp()) for fold in (0, 1))
    if needed_s is not None and first not in needed_s and second not in needed_s:
        return [first]
    if first > second and skipped_ok:
        return []
    if first > second:
        raise ValueError(
            f"{moment:%Y-%m-%d %H:%M} does not exist in {zone}, where the clocks skip it; "
            "for times on a fixed offset, give that as the timezone"
        )
    return sorted({first, second})


def repeated_message(value: str | datetime, zone: tzinfo) -> str:
    """Words the refusal of a time that the clocks repeat."""
    return f"{quoted(value)} happens twice in {zone}, where the clocks go back; add its UTC offset"
