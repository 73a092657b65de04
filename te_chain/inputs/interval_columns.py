"""Turns a table with a row a day and a column for each interval into one with a row for each interval."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise

from te_chain.core.errors import InputError
from te_chain.inputs.columns import TITLE_ROWS
from te_chain.inputs.limits import MAX_ROWS
from te_chain.inputs.sheets import Cell, Lines, Sheet

_DAY_MINUTES = 1440
_CLOCK = re.compile(r"(?i)(?<![\d:])(\d\d?):(\d\d)(?::00)? ?([ap]m)?")
_NUMBERED = re.compile(r"[^\W\d]*[ _]?(\d{1,3})")


def one_row_an_interval(sheets: Sequence[Sheet], meaning: str) -> Sheet:
    """Returns the first sheet whose headings are times of day, with its values headed `meaning`."""
    for sheet in sheets:
        with suppress(InputError):  # under the wrong delimiter, quotes can look unclosed
            found = (
                (line, spans) for line, cells in islice(sheet.lines(), TITLE_ROWS) if (spans := _spans(cells))
            )
            line, spans = next(found, (0, {}))
            if spans:
                break
    else:
        raise InputError(
            f"{sheets[0].place}: interval_columns needs headings that are evenly spaced times of day, spans "
            "such as 00:00-00:30, or the numbers of a day's 24, 48, 96 or 288 intervals"
        )
    if (sheet.filled_rows() - TITLE_ROWS) * len(spans) > MAX_ROWS:
        raise InputError(f"{sheet.place}: it has more than the limit of {MAX_ROWS:,} intervals")
    return replace(sheet, lines=partial(_lines, sheet, line, spans, meaning))


def _spans(cells: Sequence[Cell]) -> dict[int, tuple[int, int]]:
    """Returns the start and end in minutes of each column that is headed as an interval."""
    clocks = {at: minutes for at, cell in enumerate(cells) if (minutes := _minutes(str(cell)))}
    if len(clocks) > 1 and all(len(each) == 2 for each in clocks.values()):
        return {at: (start, end + (end % 5 == 4) or _DAY_MINUTES) for at, (start, end) in clocks.items()}
    if len(clocks) > 1:
        times = [each[0] for each in clocks.values()]
        times[-1] = times[-1] or _DAY_MINUTES
        steps = {two - one for one, two in pairwise(times)}
        step = steps.pop()
        # Only a whole day shows whether its times start or end their intervals.
        if not steps and step * len(times) == _DAY_MINUTES and times[0] in (0, step):
            return {at: (number * step, (number + 1) * step) for number, at in enumerate(clocks)}
    numbers = {
        at: int(found[1]) for at, cell in enumerate(cells) if (found := _NUMBERED.fullmatch(str(cell)))
    }
    count = len(numbers)
    if count in (24, 48, 96, 288) and list(numbers.values()) in (
        list(range(count)),
        list(range(1, count + 1)),
    ):
        step = _DAY_MINUTES // count
        return {at: (number * step, (number + 1) * step) for number, at in enumerate(numbers)}
    return {}


def _minutes(heading: str) -> list[int]:
    if re.search(r"\d{4}", heading):  # a date, so this is no heading
        return []
    return [
        (int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)) * 60 + int(minute)
        for hour, minute, half in _CLOCK.findall(heading)
    ]


def _lines(sheet: Sheet, header_line: int, spans: dict[int, tuple[int, int]], meaning: str) -> Lines:
    clocks = {at: [f"{each // 60:02}:{each % 60:02}" for each in span] for at, span in spans.items()}
    width = 0
    for line, cells in sheet.lines():
        if line < header_line or len(cells) - cells.count("") < 2:
            yield line, cells if line < header_line else []
            continue
        width = width or len(cells)
        if any(cell != "" for cell in cells[width:]):
            raise InputError(f"{sheet.place}, row {line}: it has more cells than the header's {width}")
        padded = [*cells, *[""] * (width - len(cells))][:width]
        others = [cell for at, cell in enumerate(padded) if at not in spans]
        if line == header_line:
            yield (
                line,
                [
                    *(cell or ("" if at else "date") for at, cell in enumerate(others)),
                    "start",
                    "end",
                    meaning,
                ],
            )
        else:
            yield from ((line, [*others, *clocks[at], padded[at]]) for at in spans if padded[at] != "")
