"""Guards a table that numbers its periods and also dates them."""

import re
from contextlib import suppress
from datetime import datetime

from te_chain.core.errors import InputError
from te_chain.inputs.messages import warn
from te_chain.inputs.tables import Table
from te_chain.inputs.time_columns import TimeContext, read_times
from te_chain.inputs.times import Clock, show_time, spellings_of

_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d? \w{3,9} \d{4}|\w{3,9} \d\d?, \d{4}")


def check_title_date(table: Table, clock: Clock) -> None:
    """Warns if a table that counts from the scenario's start has a title that gives only other dates."""
    texts = _DATE.findall(" ".join(table.title))
    start = datetime.fromtimestamp(clock.start_utc_s, clock.zone).date()
    dates = set()
    for text in texts:
        with suppress(ValueError):
            dates |= {each.date() for each in spellings_of(text).values()}
    if dates and start not in dates:
        warn(f"{table.place}: its title gives {texts[0]}, and its periods count from the scenario's {start}")


def check_periods(table: Table, clock: Clock) -> None:
    """Refuses periods of another length or from another start, which would put every row at a wrong time."""
    check_title_date(table, clock)
    column = "time" if "time" in table.columns else "date"
    rows = [row for row in table if row.has(column) and row.has("period")]
    try:
        moments = read_times(rows, column, TimeContext(clock.zone, needed_s=range(0)))
    except InputError:  # only labels, such as 14:00
        return
    for row, moment in zip(rows, moments, strict=True):
        period = row.integer("period", minimum=1, maximum=10**6)
        start = clock.start_utc_s + (period - 1) * clock.period_s
        said = f"period {period} starts at {show_time(start, clock.zone)} in the scenario"
        written, due = (datetime.fromtimestamp(each, clock.zone) for each in (moment, start))
        # Local times compare by what the clock shows, so either pass of a repeated hour agrees.
        if column == "time" and written != due:
            raise row.error(
                f"{said}, and its time is {written:%Y-%m-%d %H:%M}; keep only one of the two columns"
            )
        if column == "date" and written.date() != due.date():
            warn(f"{row.place}: {said}, so its date of {written:%Y-%m-%d} is not used")
            return
