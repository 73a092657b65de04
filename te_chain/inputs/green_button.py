"""Green Button XML: an Atom feed of NAESB ESPI usage points, reading types and interval blocks."""

from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING

from te_chain.core.errors import InputError
from te_chain.inputs.channels import Channels, Interval
from te_chain.inputs.messages import quoted, some
from te_chain.inputs.readings import Notice
from te_chain.inputs.xml_files import child_text

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

# ESPI's codes.
_WATT_HOURS = "72"
_ELECTRICITY = ("", "0", "1", "2")
_INTERVAL_DATA = ("", "0", "4")
_SIGNS = {"1": -1, "19": 1, "4": -1}  # delivered to the customer, received from them, and net delivered
_NET = "4"
_ACTUAL = ("", "0", "14", "17", "18", "19")  # valid, raw, validated, verified and revenue quality
_LATEST_S = 7_000_000_000


@dataclass(frozen=True)
class _Entry:
    """One resource of the feed, with the links that tie it to others."""

    resource: "Element"
    links: dict[str, list[str]]
    title: str

    def link(self, relation: str) -> str:
        return next(iter(self.links.get(relation, [])), "")

    def owns(self, other: "_Entry") -> bool:
        under = self.link("self") and other.link("self").startswith(self.link("self") + "/")
        return bool(under) or not {other.link("self"), other.link("up")}.isdisjoint(
            self.links.get("related", [])
        )


def read_green_button(root: "Element", path: Path) -> tuple[Channels, list[Notice]]:
    """Returns the channels of electric energy. A meter is named by the number of its usage point."""
    entries: dict[str, list[_Entry]] = {}
    for entry in _entries(root):
        entries.setdefault(entry.resource.tag, []).append(entry)
    if "IntervalBlock" not in entries:
        raise InputError(f"{path}: this XML is not a Green Button feed with interval readings")
    channels: Channels = {}
    unused, count = set(), 0
    for block in entries["IntervalBlock"]:
        reading = next((each for each in entries.get("MeterReading", []) if each.owns(block)), block)
        points = entries.get("UsagePoint", [])
        point = next((each for each in points if each.owns(reading)), points[0] if len(points) == 1 else None)
        kind = _reading_type(reading, entries.get("ReadingType", []), path)
        unit, flow = child_text(kind, "uom"), child_text(kind, "flowDirection")
        service = child_text(point.resource, "ServiceCategory", "kind") if point else ""
        if (
            unit != _WATT_HOURS
            or service not in ("", "0")
            or child_text(kind, "commodity") not in _ELECTRICITY
        ):
            unused.add(f"uom {unit or 'none'}")
            continue
        if point is None and points:
            raise InputError(f"{path}: an IntervalBlock is linked to none of its usage points")
        if flow not in _SIGNS:
            raise InputError(f"{path}: flowDirection is {quoted(flow)}, and must be 1, 19 or 4")
        if (behaviour := child_text(kind, "accumulationBehaviour")) not in _INTERVAL_DATA:
            unused.add(f"accumulationBehaviour {behaviour}")
            continue
        meter = point.link("self").rpartition("/")[2] or point.title if point else ""
        for element in block.resource.iter("IntervalReading"):
            count += 1
            channels.setdefault((meter, flow), []).append(_interval(element, kind, path, count))
    if not channels:
        raise InputError(
            f"{path}: it has no interval readings of electric energy in Wh, only {some(sorted(unused))}"
        )
    for meter in [meter for meter, flow in channels if flow == _NET]:
        # A net channel repeats the other two, which are kept only if both are there.
        both = {(meter, "1"), (meter, "19")}
        for key in [(meter, _NET)] if both <= channels.keys() else both:
            channels.pop(key, None)
    message = f"{path}: these readings are not of electric energy in intervals, and are left out: "
    return channels, [Notice("assumption", None, message + some(sorted(unused)))] if unused else []


def _entries(root: "Element") -> Iterator[_Entry]:
    for entry in root.iter("entry"):
        links: dict[str, list[str]] = {}
        for link in entry.findall("link"):
            if href := link.get("href", "").rstrip("/"):
                links.setdefault(link.get("rel", ""), []).append(href)
        for resource in entry.findall("content/*"):
            yield _Entry(resource, links, child_text(entry, "title"))


def _reading_type(reading: _Entry, kinds: list[_Entry], path: Path) -> "Element":
    linked = [kind for kind in kinds if reading.owns(kind)] or kinds
    if len(linked) != 1:
        raise InputError(
            f"{path}: an IntervalBlock has no one ReadingType, so its unit and direction are unknown"
        )
    return linked[0].resource


def _interval(element: "Element", kind: "Element", path: Path, number: int) -> Interval:
    flow = child_text(kind, "flowDirection")
    try:
        start = int(child_text(element, "timePeriod", "start"))
        duration_s = int(child_text(element, "timePeriod", "duration") or child_text(kind, "intervalLength"))
        power = int(child_text(kind, "powerOfTenMultiplier") or 0)
        value = Decimal(child_text(element, "value"))
        if not (0 < start < start + duration_s < _LATEST_S and abs(power) <= 12 and abs(value) < 10**18):
            raise ValueError
    except (ValueError, ArithmeticError):
        raise InputError(
            f"{path}, reading {number}: its start, duration, value or powerOfTenMultiplier is not valid"
        ) from None
    if value < 0 and flow == "19":
        raise InputError(f"{path}, reading {number}: energy received from the customer is negative")
    qualities = [child_text(each, "quality") for each in element.findall("ReadingQuality")]
    estimated = any(each not in _ACTUAL for each in qualities or [child_text(kind, "defaultQuality")])
    return Interval(start, start + duration_s, _SIGNS[flow] * value.scaleb(power - 3), number, estimated)
