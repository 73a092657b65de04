"""Warns of whatever in a scenario's meter files is not billed as it stands."""

from collections import Counter
from collections.abc import Sequence

from te_chain.core.orders import Member, Role
from te_chain.core.settlement import Reading, newer_reading
from te_chain.core.tariff import Span
from te_chain.inputs.messages import some, suggestion, warn
from te_chain.inputs.readings import MeterData


def warn_of_meters(members: Sequence[Member], files: Sequence[MeterData], days: Sequence[Span]) -> None:
    """Reports the readers' assumptions, unknown meters, gaps, and readings beyond a connection.

    Gaps and capacities are checked on the last readings, since a later file may correct an earlier one.
    """
    players = {member.name: member for member in members if member.role is Role.PLAYER}
    messages: dict[str, None] = {}
    missing: Counter[str] = Counter()
    cut_off: dict[str, None] = {}
    for day in days if files else ():
        last: dict[str, list[Reading | None]] = {name: [None] * day.intervals for name in players}
        for data in files:
            metered = data.intervals(day.start_utc_s, day.end_utc_s, day.interval_s, players)
            spread = [each for each in metered.notices if each.kind == "spread"]
            messages |= dict.fromkeys(notice.message for notice in (*data.notices, *spread))
            if unknown := metered.unused_meters:
                messages[
                    f"{data.place}: these meters are of no connection, and are not billed: "
                    f"{some(map(repr, unknown))}{suggestion(unknown[0], players)}"
                ] = None
            for name, row in metered.intervals.items():
                for index, (_, _, net_export_j, estimated) in enumerate(row):
                    if net_export_j is not None:
                        last[name][index] = newer_reading(last[name][index], Reading(net_export_j, estimated))
        for name, readings in last.items():
            missing[name] += readings.count(None)
            lowest_j = -players[name].import_w * day.interval_s
            highest_j = players[name].export_w * day.interval_s
            if any(each and not lowest_j <= each.net_export_j <= highest_j for each in readings):
                cut_off[name] = None
    for message in messages:
        warn(message)
    if missing.total():
        total = sum(day.intervals for day in days)
        counts = some(f"{name} lacks {count} of {total}" for name, count in missing.items() if count)
        warn(f"an interval with no reading is billed as if the meter had followed its trades: {counts}")
    if cut_off:
        warn(f"energy beyond the import_kw or export_kw of these members is not billed: {some(cut_off)}")
