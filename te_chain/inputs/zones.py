"""Time zones: by name, and as a heading, title or cell states them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from te_chain.inputs.messages import quoted, suggestion

# Hours ahead of UTC.
_OFFSETS = {
    **{"utc": 0, "gmt": 0, "zulu": 0, "wet": 0, "west": 1, "bst": 1, "eet": 2, "eest": 3, "msk": 3, "jst": 9},
    **{"cet": 1, "cest": 2, "mez": 1, "mesz": 2, "nzst": 12, "nzdt": 13, "hst": -10},
    **{"aest": 10, "aedt": 11, "acst": 9.5, "acdt": 10.5, "awst": 8, "nem time": 10},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
# Each region's names. The first is its winter time, which publishers also use for its clocks all year.
_REGIONS = {
    "Europe/Berlin": ("cet", "mez", "cet/cest", "mez/mesz", "central european time"),
    "Europe/Helsinki": ("eet", "eet/eest", "eastern european time"),
    "Europe/Lisbon": ("wet", "wet/west"),
    "Europe/London": ("gmt/bst", "uk time"),
    "Australia/Sydney": ("aest/aedt",),
    "America/New_York": ("est", "est/edt", "ept", "eastern time", "eastern prevailing time"),
    "America/Chicago": ("cst", "cst/cdt", "cpt", "central time", "central prevailing time"),
    "America/Denver": ("mst", "mst/mdt", "mountain time"),
    "America/Los_Angeles": ("pst", "pst/pdt", "ppt", "pacific time", "pacific prevailing time"),
}
_REGION_OF = {name: region for region, names in _REGIONS.items() for name in names}
_LOCAL = ("local", "lokal", "locale", "ortszeit")
_STANDARD = ("standard time", "winter time", "winterzeit", "normalzeit", "normaltid", "no dst")
_UNCLEAR = ("ist", "ast", "sgt", "hkt", "kst", "sast", "brt", "akst", "akdt")
_NAMES = sorted({*_OFFSETS, *_REGION_OF, *_STANDARD, *_UNCLEAR}, key=lambda name: (-len(name), name))
_NAME = re.compile(rf"(?<![^\W_])({'|'.join(_NAMES)})(?![^\W_])")
_LOCAL_NAME = re.compile(rf"(?<![^\W_])({'|'.join(_LOCAL)})(?![^\W_])")
_OFFSET = re.compile(r"(?:(?:utc|gmt) ?|^|(?<=[(\[]))([+-]) ?([01]?\d)(?::?([0-5]\d))?(?![\d.,])")
_IANA = re.compile(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|US|Etc)/[\w/+-]+")


def zone_named(name: str) -> tzinfo:
    """Returns a zone such as Europe/Berlin, or a fixed offset such as +10:00. Raises ValueError."""
    if offset := re.fullmatch(r"(?:UTC)?([+-])([01]?\d)(?::?([0-5]\d))?", name):
        return timezone(int(offset[1] + "1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    if name.upper() == "UTC":
        return UTC
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = suggestion(name, available_timezones()) or "; name one like Europe/Berlin or +10:00"
        raise ValueError(f"there is no time zone {quoted(name)}{hint}") from None


@dataclass(frozen=True)
class StatedZone:
    """What a text says about its time zone."""

    name: str
    rest: str  # the text without it

    def resolve(self, local: tzinfo, days: Iterable[datetime], *, fixed: bool = False) -> tuple[tzinfo, bool]:
        """Returns the zone meant on these days, and whether `local` had to decide. Raises ValueError.

        CET can mean UTC+1 all year or Central Europe's clocks. With `fixed` it means the former.
        """
        seasons = [datetime(2025, month, 1, tzinfo=local) for month in (1, 7)]
        offsets = {str(each.tzname()).casefold(): each.utcoffset() for each in seasons}
        if self.name in _LOCAL:
            return local, False
        if self.name in _STANDARD:
            return timezone(min(each.utcoffset() or timedelta() for each in seasons)), False
        offset = timedelta(hours=_OFFSETS[self.name]) if self.name in _OFFSETS else None
        if self.name in offsets and offsets[self.name] != offset:  # such as CST in China
            return local, False
        meanings: list[tzinfo] = [] if offset is None else [timezone(offset)]
        if self.name in _REGION_OF and not (fixed and meanings):
            meanings.append(ZoneInfo(_REGION_OF[self.name]))
        if len(meanings) < 2:
            return meanings[0] if meanings else zone_named(self.name), False
        samples = [day + timedelta(hours=hour) for day in days for hour in (0, 12)]
        first, second, ours = ([zone.utcoffset(each) for each in samples] for zone in (*meanings, local))
        if first == second:
            return meanings[0], False
        if ours not in (first, second):
            raise ValueError(f"{self.name.upper()} could be with or without summer time")
        return local, True


def zone_stated(text: str) -> StatedZone | None:
    """Returns what the text says about a time zone, if anything."""
    if found := _IANA.search(text):
        return StatedZone(found[0], text.replace(found[0], " "))
    folded = re.sub(r"(?<=[a-z])(?=UTC|GMT|CET)", " ", text).casefold().replace("\u2212", "-")
    folded = re.sub(r" ?/ ?", "/", folded)
    if found := _OFFSET.search(folded):
        return StatedZone(f"{found[1]}{found[2]}:{found[3] or '00'}", folded.replace(found[0], " "))
    if found := _NAME.search(folded) or _LOCAL_NAME.search(folded):
        return StatedZone(found[0], folded[: found.start()] + " " + folded[found.end() :])
    if found := re.search(r"[(\[]([A-Z]{1,3}T)[)\]]", text):
        region = {"ET": "ept", "CT": "cpt", "PT": "ppt", "MT": "mountain time"}.get(found[1])
        return StatedZone(region or found[1].casefold(), text.replace(found[0], " "))
    return None
