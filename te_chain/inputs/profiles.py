"""A series of power in a file, aligned to given periods."""

from itertools import pairwise
from pathlib import Path

from te_chain.core.errors import InputError
from te_chain.inputs import headers
from te_chain.inputs.columns import UNNAMED
from te_chain.inputs.tables import read_table
from te_chain.inputs.times import Clock, read_times, show_time


def read_power_kw(
    path: Path | str, clock: Clock, periods: int, *, column: str | None = None, unit: str | None = None
) -> tuple[float, ...]:
    """Returns the mean power in each period. Refuses a file whose step or span does not fit."""
    aliases = {"time": ("start", "timestamp", "datetime", UNNAMED), "value": (column or "power_kw",)}
    table = read_table(path, ["value"], ["period", "time", "date"], aliases=aliases, ignore_others=True)
    scale = headers.unit(headers.words(unit or table.columns["value"].heading)[-1:], "w")
    if scale is None:
        raise InputError(f"{table.place}: the column declares no unit of power; give one, as in `unit: kW`")
    if "period" in table.columns:
        starts = [clock.start_utc_s + (row.integer("period") - 1) * clock.period_s for row in table]
    else:
        starts = read_times(table.rows, "time", clock.zone)
    rows = dict(zip(starts, table, strict=True))
    step_s = min((two - one for one, two in pairwise(sorted(rows))), default=clock.period_s)
    if len(rows) < len(table) or max(step_s, clock.period_s) % min(step_s, clock.period_s):
        raise InputError(f"{table.place}: its rows repeat, or their step does not fit the periods")
    values = []
    for start in range(clock.start_utc_s, clock.start_utc_s + periods * clock.period_s, clock.period_s):
        moments = range(start - (start - clock.start_utc_s) % step_s, start + clock.period_s, step_s)
        if missing := [each for each in moments if each not in rows]:
            raise InputError(f"{table.place}: there is no value at {show_time(missing[0], clock.zone)}")
        values.append(
            sum(rows[each].number("value") for each in moments) / len(moments) * float(scale.factor)
        )
    return tuple(values)
