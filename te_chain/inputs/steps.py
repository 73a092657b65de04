"""How long each interval is, where a file gives only its start or only its end."""

from collections.abc import Iterable
from itertools import groupby, pairwise
from typing import NamedTuple

_LONG_RUN = 8  # so many equal steps in a row are no accident of missing rows


class Lengths(NamedTuple):
    """Each stamp's length in seconds. The doubtful ones could be longer, or be followed by missing rows."""

    of_stamp: dict[int, int]
    doubtful: set[int]


def steps_between(stamps: Iterable[int]) -> list[int]:
    """Returns the steps from each distinct stamp to the next."""
    return [later - earlier for earlier, later in pairwise(sorted(set(stamps)))]


def interval_lengths(stamps: Iterable[int], usual_s: int, *, ends: bool, varies: bool) -> Lengths:
    """Gives each stamp the usual step, or the step of a run of other steps that it belongs to.

    A short run of longer steps is taken as a change of step only if the file is known to `vary`. A single
    longer step is a gap. With `ends`, the stamps end their intervals.
    """
    ordered = sorted(set(stamps), reverse=ends)
    steps = [abs(two - one) for one, two in pairwise(ordered)]
    lengths: dict[int, int] = {}
    doubtful: set[int] = set()
    at, current_s = 0, usual_s
    for step_s, run in groupby(steps):
        count = len(list(run))
        members, at_edge = ordered[at : at + count], at in (0, len(steps) - count)
        plausible = 3600 % step_s == 0 or step_s == 86_400
        enough = (2 if at_edge or step_s < current_s else 3) if varies else _LONG_RUN
        if step_s == usual_s or (count >= enough and plausible) or (count > 1 and step_s < current_s):
            current_s = step_s
        elif count > 1 and plausible and step_s > current_s:
            doubtful.update(members)
        lengths |= dict.fromkeys(members, min(step_s, current_s))
        at += count
    return Lengths(lengths | dict.fromkeys(ordered[-1:], current_s), doubtful)
