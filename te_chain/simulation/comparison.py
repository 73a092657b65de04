"""Compares one community with no market and under each market design."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

from te_chain.core.errors import InputError
from te_chain.core.units import to_price
from te_chain.inputs.messages import warn
from te_chain.inputs.scenario import Scenario
from te_chain.scenarios import is_community
from te_chain.scenarios.community import Community, check_markets, read_community
from te_chain.scenarios.community_settings import COMMUNITY_MARKETS
from te_chain.simulation.comparison_design import NO_MARKET, STACK, run_design
from te_chain.simulation.tables import Table

FORMAT = "te-chain-comparison/1"
_WORSE_OFF = 0.005  # a home is worse off if it pays at least half a hundredth of the currency more
_FIGURES = (
    *("local_kwh", "self_consumption", "self_sufficiency", "peak_import_kw", "peak_export_kw", "losses_kwh"),
    *("limit_periods", "supplier", "dso", "provider", "tax", "stored_kwh", "rounds", "cancelled_rounds"),
)


def community_of(scenario: Scenario) -> Community:
    """Reads the community to compare. The agents of a double auction's scenario also make one."""
    if is_community(scenario.document):
        return read_community(scenario)
    if not isinstance(scenario.document.get("agents"), list):
        raise InputError(
            f"{scenario.file or scenario.name}: only a community can be compared, and this scenario has no "
            "list of `agents` and no table of `homes`. The example village shows one"
        )
    warn(
        f"{scenario.name} has no `days`, so `clear` and `run` have its agents deliver exactly what they "
        "trade. Here they are homes under the tariff, and their bills differ"
    )
    return read_community(scenario)


def design_names(community: Community, chosen: Sequence[str] | None = None) -> list[str]:
    """Returns no-market and then the chosen designs. By default they are each market, and the scenario's."""
    if chosen is None:
        chosen = [*COMMUNITY_MARKETS, STACK.join(community.markets)]
    designs = [STACK.join(part.strip() for part in design.split(STACK)) for design in chosen]
    try:
        for design in (design for design in designs if design != NO_MARKET):
            check_markets(design.split(STACK))
    except ValueError as error:
        raise InputError(f"the design {error}") from None
    return list(dict.fromkeys([NO_MARKET, *designs]))


def compare(
    community: Community, designs: Sequence[str], progress: Callable[[int, int], None] | None = None
) -> dict[str, Any]:
    """Runs the designs one after another, and returns the document of `te-chain compare`."""
    done, total = count(1), len(designs) * len(community.tariff.days)

    def day_done() -> None:
        if progress:
            progress(next(done), total)

    return comparison(community, [run_design(community, design, day_done) for design in designs])


def comparison(community: Community, runs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Returns the command's document from each design's figures, of which no-market's come first."""
    baseline, timeline, decimals = runs[0], community.timeline, community.settings.token_decimals
    designs, homes, limits = [], Table(), Table()
    for run in runs:
        savings = {
            name: round(baseline["bills"][name] - bill, decimals) for name, bill in run["bills"].items()
        }
        saving = round(baseline["total_cost"] - run["total_cost"], decimals)
        designs.append(
            {
                "design": run["design"],
                "total_cost": run["total_cost"],
                "saving": saving,
                "share_of_perfect_sharing": saving / best if (best := baseline["sharing_saving"]) else None,
                "worse_off": [name for name, each in savings.items() if each <= -_WORSE_OFF],
                **{key: run[key] for key in _FIGURES},
                "bills": run["bills"],
            }
        )
        homes.extend(
            {
                "design": run["design"],
                "home": name,
                "bill": bill,
                "saving": savings[name],
                **run["homes"][name],
            }
            for name, bill in run["bills"].items()
        )
        limits.extend({"design": run["design"], **row} for row in run["limits"])
    periods = Table(
        {
            "design": run["design"],
            "start": timeline.local(period).isoformat(" ", "minutes"),
            "import_kw": run["import_kw"][period],
            "market_price": run["prices"][period],
            "import_price": to_price(import_nano),
            "export_price": to_price(export_nano),
        }
        for run in runs
        for period, (export_nano, import_nano) in enumerate(community.conditions.tariffs_nano)
    )
    return {
        "format": FORMAT,
        "description": community.settings.description,
        "currency": community.settings.currency,
        "start": timeline.local(0).isoformat(" ", "minutes"),
        "end": timeline.local(timeline.periods).isoformat(" ", "minutes"),
        "forecast": community.settings.forecast,
        "perfect_sharing_saving": baseline["sharing_saving"],
        "designs": designs,
        "homes": homes,
        "limits": limits,
        "periods": periods,
    }


def design_rows(document: dict[str, Any]) -> list[dict[str, Any]]:
    """Returns the designs as flat rows, with the number of homes that are worse off."""
    return [
        {key: len(value) if key == "worse_off" else value for key, value in design.items() if key != "bills"}
        for design in document["designs"]
    ]
