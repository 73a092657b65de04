"""The connections of a scenario of bids: its `members` table, and capacities that cover its meters."""

from collections.abc import Container, Iterable, Sequence
from dataclasses import replace
from itertools import product

from te_chain.core.orders import Member, Role
from te_chain.core.tariff import Span
from te_chain.grid.network import Network
from te_chain.inputs.readings import MeterData
from te_chain.inputs.scenario import Scenario
from te_chain.inputs.tables import read_table

_MAX_KW = (2**32 - 1) // 1000


def listed_members(scenario: Scenario, network: Network | None, bidders: Sequence[Member]) -> list[Member]:
    """Reads the `members` table. A member that also bids must do so at its bus, and within its capacity."""
    if (name := scenario.shared.members) is None:
        return []
    columns = ("participant", "import_kw", "export_kw")
    table = read_table(scenario.path(name), columns, ("bus",), aliases={"participant": ("name",)})
    needs = {member.name: member for member in bidders}
    spellings = {name.casefold(): name for name in needs}
    members: dict[str, Member] = {}
    for row in table:
        name, bus = row.text("participant"), 0
        if name.casefold() in members:
            raise row.error(f"{name!r} is listed twice")
        if (bidder := spellings.get(name.casefold(), name)) != name:
            raise row.error(f"{name!r} differs only by case from the bidder {bidder!r}")
        if network:
            bus = row.bus(network)
        import_w, export_w = (
            round(row.number(key, minimum=0, maximum=_MAX_KW) * 1000) for key in columns[1:]
        )
        need = needs.get(name) or Member(name, Role.PLAYER, bus, 0, 0)
        if need.role is not Role.PLAYER or name.casefold() in ("dso", "provider", "retailer", "tax"):
            raise row.error(f"{name!r} has no meter, so it cannot be a member")
        if need.bus != bus:
            raise row.error(f"{name!r} bids at another bus")
        if need.import_w > import_w or need.export_w > export_w:
            raise row.error(
                f"the bids of {name!r} need {need.import_w / 1000:g} kW of import and "
                f"{need.export_w / 1000:g} kW of export"
            )
        members[name.casefold()] = Member(name, Role.PLAYER, bus, import_w, export_w)
    return list(members.values())


def covering_meters(
    members: Sequence[Member], files: Sequence[MeterData], spans: Iterable[Span], fixed: Container[str] = ()
) -> tuple[Member, ...]:
    """Raises each player's capacity to its highest reading, unless its name is among the `fixed`.

    A scenario's bidder has only the capacity that its bids need, and no reading is billed beyond a capacity.
    Raises InputError for a reading so large that its unit must be wrong.
    """
    players = [member for member in members if member.role is Role.PLAYER]
    raised = {member.name: member for member in members}
    for span, data in product(spans, files):
        step_s = span.interval_s
        metered = data.intervals(span.start_utc_s, span.end_utc_s, step_s, (each.name for each in players))
        readings_j = {
            name: [each.net_export_j or 0 for each in row] for name, row in metered.intervals.items()
        }
        data.check_connections(readings_j, players, step_s)
        for name in (name for name in readings_j if name not in fixed):
            raised[name] = covering(raised[name], readings_j[name], step_s)
    return tuple(raised.values())


def covering(member: Member, net_export_j: Sequence[int], step_s: int) -> Member:
    """Returns the member with enough capacity for readings in steps of `step_s`."""
    return replace(
        member,
        import_w=max(member.import_w, -(min(net_export_j) // step_s)),
        export_w=max(member.export_w, -(-max(net_export_j) // step_s)),
    )
