"""`te-chain deploy`, `appoint`, `register`, `open`, `unschedule` and `dismiss`."""

import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click

from te_chain.chain import Chain, Receipt
from te_chain.chain.values import to_hex
from te_chain.cli.output import warn
from te_chain.cli.role import (
    Caller,
    at_most_one,
    duration,
    plain_address,
    role_options,
)
from te_chain.cli.source import FILE, node_url, timezone_option, with_options
from te_chain.client import members, status, supply
from te_chain.client.following import follow
from te_chain.client.funds import tokens
from te_chain.client.opening import Timetable, bonds_held
from te_chain.client.text import iso_time
from te_chain.core.errors import InputError
from te_chain.inputs.messages import some
from te_chain.ledger.deployment import Committee, Deployment, deploy
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.refusals import utc_text
from te_chain.ledger.tariffs import tariff_at

_committee_options = with_options(
    click.option(
        "--oracle", "oracles", multiple=True, metavar="ADDRESS", help="Give it once for each oracle."
    ),
    click.option("--quorum", type=int, help="How many oracles must sign.  [default: a majority]"),
    click.option("--meter", metavar="ADDRESS", help="The meter agent."),
    click.option("--dso", metavar="ADDRESS", help="The distribution system operator."),
    click.option("--provider", metavar="ADDRESS", help="The provider, which shares in the earn split."),
    click.option("--supplier", metavar="ADDRESS", help="The other side of imbalances.  [default: the DSO]"),
    click.option("--arbiter", metavar="ADDRESS", help="Who can void a wrong result, or `none`."),
)


@click.command("deploy")
@_committee_options
@click.option(
    "--token", metavar="ADDRESS", help="The ERC-20 token that settles.  [default: a new test token]"
)
@click.option("--decimals", type=click.IntRange(0, 18), help="Those of the test token.  [default: 6]")
@role_options
def deploy_command(caller: Caller, token: str | None, decimals: int | None, **posts: Any) -> None:
    """Deploy the contracts, with your key as the operator, and write the deployment file.

    Roles that are not given default to the operator. A keystore may stand for its address.
    """
    at_most_one(token=token, decimals=decimals is not None)
    path, operator = caller.deployment, caller.key.address
    if path.exists():
        raise InputError(f"{path} already exists. Move it, or choose another place with --deployment.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path} cannot be written: its folder is missing or read-only.")
    committee = _committee(Committee((operator,), 1, operator, operator, operator), **posts)
    chain = Chain.connect(node_url(caller.rpc), confirmations=caller.confirmations)
    deployment, receipts = deploy(chain, caller.key, committee, token, 6 if decimals is None else decimals)
    deployment.save(path)
    if token is None:
        warn("This market settles in a test token, which anyone can mint.")
    caller.report(
        f"Deployed on chain {chain.chain_id}. {_described(committee)}\nGive {path} to every role.",
        {"chain_id": chain.chain_id, "token": deployment.token, "contracts": deployment.contracts},
        receipts,
    )


@click.command("appoint")
@_committee_options
@role_options
def appoint_command(caller: Caller, **posts: Any) -> None:
    """Change who serves the rounds that open from now on. A role that is not named stays as it is."""
    if all(value in (None, ()) for value in posts.values()):
        raise click.UsageError("name at least one role to change")
    ledger = caller.ledger
    if posts["supplier"] or posts["arbiter"]:
        ledger.require_version_2("A supplier or an arbiter")
    committee = _committee(ledger.directory().committees[-1], **posts)
    receipt = ledger.send(caller.key, ledger.registry.tx("appoint", committee.to_struct()))
    caller.report(f"Appointed. {_described(committee)}", asdict(committee), [receipt])
    current = tariff_at(ledger, ledger.chain.now())
    if current and (current.supplier, current.dso) != (committee.supplier, committee.dso):
        warn(
            f"tariff {current.number} keeps its own supplier and DSO. `te-chain tariff --replace` changes "
            "them."
        )
    if supplier := supply.unaccepted_meter(ledger):
        warn(
            f"the supplier, {supplier}, must accept the meter agent with `te-chain supply`. Until then a new "
            "meter agent cannot bill the tariff's days, and the operator supplies rounds that have no tariff."
        )


@click.command("register")
@click.argument("name", required=False)
@click.argument("address", required=False)
@click.option(
    "--table", type=FILE, help="Many at once: participant, address, role, bus, import_kw, export_kw."
)
@click.option("--role", type=click.Choice(list(members.ROLES)), help="[default: player]")
@click.option("--bus", help="The bus's number or name.")
@click.option("--import-kw", type=float, help="The most that it may buy.")
@click.option("--export-kw", type=float, help="The most that it may sell.")
@click.option("--network", metavar="FILE", help="Where buses are looked up.  [default: the last published]")
@click.option("--scenario", help="Gives the network, and defaults for the participants that it names.")
@click.option(
    "--remove", is_flag=True, help="End NAME's registration. Its bids stand, and its money is its own."
)
@click.option("--copy", "source", type=FILE, help="Copy every member of an older deployment file.")
@role_options
def register_command(
    caller: Caller,
    name: str | None,
    address: str | None,
    table: Path | None,
    network: str | None,
    scenario: str | None,
    remove: bool,
    source: Path | None,
    **connection: Any,
) -> None:
    """Admit NAME with its ADDRESS, or change what is registered for it."""
    if source:
        if name or table or network or scenario or remove or any(v is not None for v in connection.values()):
            raise click.UsageError("--copy takes no other details")
        older = Ledger(caller.ledger.chain, Deployment.load(source)).checked()
        receipts = members.copy_registrations(caller.ledger, caller.key, older)
        _report_members(
            caller, {entry.member.name for entry in older.directory().registrations.values()}, receipts
        )
        return
    if (name is None) == (table is None):
        raise click.UsageError("give either a NAME or --table")
    if (table or remove) and (
        address or (table and remove) or any(v is not None for v in connection.values())
    ):
        raise click.UsageError("--table and --remove take no other details of a participant")
    ledger = caller.ledger
    if name and remove:
        receipts = members.remove(ledger, caller.key, caller.address(name))
        caller.report(f"{name} is no longer registered.", {"removed": name}, receipts)
        return
    from te_chain.client.from_scenario import register_applicants

    if table:
        applications = [
            replace(row, address=plain_address(str(table.parent / row.address)))
            if row.address and row.address.endswith(".json")
            else row
            for row in members.read_applications(table)
        ]
    else:
        applications = [members.Application(str(name), address and plain_address(address), **connection)]
    receipts = register_applicants(ledger, caller.key, applications, network, scenario)
    _report_members(caller, {application.name for application in applications}, receipts)


def _report_members(caller: Caller, names: set[str], receipts: Sequence[Receipt]) -> None:
    ledger = caller.ledger
    rows = [
        {
            "participant": entry.member.name,
            "role": entry.member.role.name.lower(),
            "bus": entry.bus_name,
            "import_kw": entry.member.import_w / 1000,
            "export_kw": entry.member.export_w / 1000,
            "address": account,
        }
        for account, entry in ledger.directory().registrations.items()
        if entry.member.name in names
    ]
    unchanged = len(names) - len(receipts)
    caller.report(f"{len(receipts)} registered, {unchanged} unchanged.", {"members": rows}, receipts)
    caller.table("Members", rows)
    directory = ledger.directory()
    accepted = directory.memberships.get(len(directory.tariffs), {})
    if stale := [
        entry.member.name
        for account, entry in directory.registrations.items()
        if entry.member.name in names
        and (held := accepted.get(account))
        and (held.import_w < entry.member.import_w or held.export_w < entry.member.export_w)
    ]:
        warn(
            "until they run `te-chain join` again, these are billed only up to their old capacity: "
            f"{some(stale)}"
        )


@click.command("open")
@click.argument("scenario")
@click.option(
    "--start", metavar="TIME", help="When delivery starts.  [default: as soon as there is time for]"
)
@click.option("--gate", metavar="TIME", help="When bidding ends.  [default: as late as leaves time to clear]")
@timezone_option
@click.option("--bidding", type=duration, default="15m", show_default=True, help="The least time to bid.")
@click.option("--clearing", type=duration, default="15m", show_default=True, help="The time for a result.")
@click.option("--metering", type=duration, default="1d", show_default=True, help="The time for readings.")
@click.option("--overlap", is_flag=True, help="It is meant to deliver at the same time as another round.")
@click.option(
    "--voiding", type=duration, default="15m", show_default=True, help="The arbiter's time to void."
)
@click.option("--sealed", is_flag=True, help="Take sealed bids too. Needs --reveal-bond.")
@click.option("--revealing", type=duration, help="The time to reveal sealed bids.  [default: 5m]")
@click.option("--reveal-bond", metavar="TOKENS", help="What a sealed bid that is not revealed costs.")
@click.option("--bond", metavar="TOKENS", help="The DSO's bond.  [default: ample for the scenario's bids]")
@click.option("--every", type=duration, help="Publish a schedule, from which the oracles open the rounds.")
@click.option("--scenario-round", type=int, default=1, metavar="N", help="Which of the scenario's rounds.")
@click.option("--network", metavar="FILE", help="The members' network, for a scenario that has none.")
@role_options
def open_command(
    caller: Caller,
    scenario: str,
    sealed: bool,
    reveal_bond: str | None,
    bond: str | None,
    every: int | None,
    scenario_round: int,
    network: str | None,
    **times: Any,
) -> None:
    """Open a round on SCENARIO's market, network, parameters and terms. Its bids are not sent.

    The operator opens every round but a flexibility round, which its requester opens and pays for.
    """
    from te_chain.client.from_scenario import draft_round

    if sealed != (reveal_bond is not None) or times["revealing"] == 0 or (times["revealing"] and not sealed):
        raise click.UsageError(
            "a round with sealed bids needs --sealed, --reveal-bond and some time to reveal"
        )
    ledger, timetable = caller.ledger, _timetable(sealed, **times)
    draft = draft_round(ledger, scenario, timetable, bond, reveal_bond or 0, scenario_round, network)
    opening = draft.opening
    bond_tokens = tokens(ledger, opening.sponsor_bond_units)
    document = {name: iso_time(utc_s) for name, utc_s in status.times_of(opening).items()}
    outline = (
        f"closes at {utc_text(opening.gate_closes)}, for delivery from {utc_text(opening.terms.start_utc_s)}."
    )
    if every is None:
        number, receipts = draft.open(ledger, caller.key)
        times_s = status.round_times(ledger, ledger.round(number))
        document = {name: iso_time(utc_s) for name, utc_s in times_s.items()}
        text = f"Round {number} is open. Its gate {outline}"
        caller.report(text, {"round": number, **document, "sponsor_bond": bond_tokens}, receipts)
        return
    schedule, receipts = draft.schedule(ledger, caller.key, every)
    # Under a tariff a round is paid once it has been delivered. Otherwise it waits for its readings, which
    # are taken to come before the next round ends, or else not at all.
    latest_utc_s = opening.meter_deadline
    if tariff_at(ledger, opening.terms.start_utc_s):
        latest_utc_s = (
            max(opening.terms.end_utc_s, opening.result_deadline + opening.void_window_s) + every - 1
        )
    least_units, most_units = (
        opening.sponsor_bond_units * bonds_held(opening, every, settled_utc_s)
        for settled_utc_s in (
            min(opening.terms.end_utc_s + every - 1, latest_utc_s),
            latest_utc_s,
        )
    )
    least, most = tokens(ledger, least_units), tokens(ledger, most_units)
    pledged = tokens(ledger, ledger.balances(ledger.directory().committees[-1].dso).pledged_units)
    caller.report(
        f"The oracles will open a round every {every} s. The first gate {outline}\n"
        f"Each holds a bond of {bond_tokens:f} until it settles. The DSO must pledge {least:f} if readings "
        f"come within {every} s of delivery, and {most:f} to outlast a meter agent that is down.",
        {
            "schedule": to_hex(schedule),
            **document,
            "sponsor_bond": bond_tokens,
            "least_pledge": least,
            "safe_pledge": most,
        },
        receipts,
    )
    if pledged < least:
        warn(
            f"the DSO has pledged {pledged:f}, and a round whose bond is missing does not open. It should "
            f"run at least `te-chain deposit {least - pledged:f} --pledge`."
        )


@click.command("unschedule")
@click.argument("schedule", required=False)
@role_options
def unschedule_command(caller: Caller, schedule: str | None) -> None:
    """Stop a schedule. Open rounds run their course. If there are several, give the start of its id."""
    ledger = caller.ledger
    found = [known for known in follow(ledger).schedules if to_hex(known).startswith(schedule or "")]
    if not found:
        raise InputError(f"there is no {'such ' * bool(schedule)}schedule in force. See `te-chain status`.")
    if len(found) > 1:
        raise InputError(f"{len(found)} schedules fit. Give the start of one's id, from `te-chain status`.")
    receipt = ledger.send(caller.key, ledger.calendar.tx("unschedule", found[0]))
    caller.report("The schedule is stopped.", {"schedule": to_hex(found[0])}, [receipt])


@click.command("dismiss")
@click.argument("number", metavar="ROUND", type=click.IntRange(1, 2**24 - 1))
@role_options
def dismiss_command(caller: Caller, number: int) -> None:
    """Cancel a flexibility request that keeps out a market round or holds up a tariff.

    It must come before the delivery, and a day before it if the request has a result.
    """
    ledger = caller.ledger
    ledger.require_version_2("Dismissing a request")
    ledger.round(number)  # Refuses a round that does not exist.
    receipt = ledger.send(caller.key, ledger.calendar.tx("dismiss", number))
    caller.report(
        f"Round {number} is cancelled, and its requester has its escrow back. An oracle or `te-chain settle` "
        "frees the bids.",
        {"round": number},
        [receipt],
    )


def _committee(
    was: Committee, oracles: tuple[str, ...], quorum: int | None, **posts: str | None
) -> Committee:
    named = {
        post: account if account in (None, "none") else plain_address(str(account))
        for post, account in posts.items()
    }
    return members.changed_committee(was, list(map(plain_address, oracles)), quorum, **named)


def _described(committee: Committee) -> str:
    return f"A result needs {committee.quorum} of {len(committee.oracles)} oracles."


def _timetable(
    sealed: bool,
    start: str | None,
    gate: str | None,
    timezone: str,
    bidding: int,
    revealing: int | None,
    clearing: int,
    metering: int,
    overlap: bool,
    voiding: int,
) -> Timetable:
    from te_chain.inputs.times import parse_time, zone_named

    try:
        start_utc_s, gate_utc_s = (parse_time(t, zone_named(timezone)) if t else None for t in (start, gate))
    except ValueError as error:
        raise InputError(f"--start, --gate or --timezone is wrong: {error}") from None
    return Timetable(
        start_utc_s=start_utc_s,
        gate_utc_s=gate_utc_s,
        bidding_s=bidding,
        reveal_s=(revealing or 300) if sealed else 0,
        clearing_s=clearing,
        metering_s=metering,
        overlap=overlap,
        void_s=voiding,
    )
