"""Guards a table that numbers its periods and also dates them."""

from datetime import datetime

from te_chain.core.errors import InputError
from te_chain.inputs.messages import warn
from te_chain.inputs.tables import Table
from te_chain.inputs.time_columns import TimeContext, read_times
from te_chain.inputs.times import Clock, show_time


def check_periods(table: Table, clock: Clock) -> None:
    """Refuses periods of another length or from another start, which would put every row at a wrong time."""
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
