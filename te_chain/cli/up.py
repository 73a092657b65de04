"""`te-chain up`."""

import socket
import sys
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from threading import Event, Thread
from typing import TYPE_CHECKING

import click

from te_chain.cli.listening import is_local, listen, serve_in_thread, url_of
from te_chain.cli.output import json_option, print_json, progress, warn
from te_chain.core.errors import InputError

if TYPE_CHECKING:
    from te_chain.pilot.folder import DataFolder
    from te_chain.pilot.pilot import Pilot
    from te_chain.scenarios.community import Community

_USUAL_PORTS = {"page": 8000, "node": 8545, "negotiation": 8600}
_POLL_S, _REPLAY_POLL_S = 2, 0.05
_TITLES = {"page": "explorer", "household": "households' page"}
_PORT = click.IntRange(0, 65535)


@click.command("up")
@click.argument("source", metavar="SCENARIO")
@click.option(
    "--data",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    help="The folder for the pilot's keys, chain and files.",
)
@click.option("--port", type=_PORT, help="The web page's. 0 picks a free one.  [default: the last, or 8000]")
@click.option(
    "--host", default="127.0.0.1", show_default=True, help="Where the page and the coordinator listen."
)
@click.option("--rpc", metavar="URL", help="An EVM node to use in place of the pilot's own.")
@click.option(
    "--coordinator", metavar="URL", help="Where p2p rounds are negotiated, if oracle-1 is elsewhere."
)
@click.option("--token", metavar="ADDRESS", help="The ERC-20 token that settles. By default, a test token.")
@click.option(
    "--replay",
    "days",
    type=click.IntRange(1, 3660),
    metavar="DAYS",
    help="Run the scenario's first days on a jumping clock, print the JSON of `run`, and exit.",
)
@json_option
def up_command(
    source: str,
    data: Path,
    port: int | None,
    host: str,
    rpc: str | None,
    coordinator: str | None,
    token: str | None,
    days: int | None,
    as_json: bool,
) -> None:
    """Run a live pilot of the community in SCENARIO. Run it again to carry on.

    The first run makes a key for each role and sets everything up. Every run takes on the roles whose keys
    are in the folder. Prices, forecasts and meter files go into its folders prices, forecasts and meters.
    """
    from te_chain.chain import Chain
    from te_chain.cli.oracle import serve_negotiation
    from te_chain.inputs.scenario import load_scenario
    from te_chain.pilot.folder import DataFolder
    from te_chain.pilot.pilot import Pilot, community_of
    from te_chain.pilot.replay import replayed_community

    if token and (days or not rpc):
        raise click.UsageError("--token needs --rpc, and cannot be replayed")
    scenario = load_scenario(source)
    community = replayed_community(scenario, days) if days else community_of(scenario)
    with ExitStack() as stack:
        folder, stop = stack.enter_context(closing(DataFolder(data, days, token))), Event()
        stack.callback(stop.set)
        has_page = port is not None or (not days and folder.runs("relayer"))
        page = _listener(folder, "page", host, port) if has_page else None
        urls = {} if rpc else {"node": _start_node(folder, community)}
        pilot = Pilot(folder, scenario, community, partial(Chain.connect, rpc or urls["node"]))
        if pilot.coordinator:
            listener = _listener(folder, "negotiation", host)
            urls["coordinator"] = coordinator = serve_negotiation(pilot.coordinator, listener)
        if coordinator:
            pilot.negotiate_at(coordinator, stop, _REPLAY_POLL_S if days else _POLL_S)
        elif "p2p" in community.markets and pilot.agents.parties:
            raise InputError(
                "oracle-1 runs elsewhere, so give the address where it negotiates with --coordinator"
            )
        if page:
            urls["page"] = _start_page(pilot, page, stop, urls.get("node"))
            urls["household"] = f"{urls['page']}/household"
        if days:
            if page:
                click.echo(f"The explorer is at {urls['page']}", err=True)
            _replay(pilot, community)
        else:
            _keep_going(pilot, urls, as_json)


def _listener(folder: "DataFolder", name: str, host: str, port: int | None = None) -> socket.socket:
    """Listens on the port that is given or was used before, or else on the usual one if that is free."""
    ports, is_replay = folder.state.ports, bool(folder.state.replay_days)
    if (port := ports.get(name) if port is None else port) is not None or is_replay:
        listener = listen(host, port or 0)
    else:
        try:
            listener = listen(host, _USUAL_PORTS[name])
        except InputError:
            listener = listen(host, 0)
    if not is_replay:
        ports[name] = listener.getsockname()[1]
        folder.save()
    return listener


def _start_node(folder: "DataFolder", community: "Community") -> str:
    from te_chain.chain.node.miner import Miner
    from te_chain.chain.node.server import MAX_BODY_BYTES, Application
    from te_chain.pilot.replay import genesis_utc_s

    if folder.deployment.exists() and not folder.chain.exists():
        raise InputError(f"the pilot's chain is not in {folder.path}, so name its node with --rpc")
    # It funds anyone who can reach it, so it stays on loopback whatever the page does.
    listener, is_replay = _listener(folder, "node", "127.0.0.1"), bool(folder.state.replay_days)
    miner = Miner(
        folder.chain, allow_jumps=is_replay, stopped_at=genesis_utc_s(community) if is_replay else None
    )
    application = Application(miner, local_only=True)
    serve_in_thread(
        listener, application, threads=1, connection_limit=500, max_request_body_size=MAX_BODY_BYTES
    )
    return url_of(listener)


def _start_page(pilot: "Pilot", listener: socket.socket, stop: Event, node_url: str | None) -> str:
    from te_chain.web.serving import MAX_BODY_BYTES, create_site

    if not (local_only := is_local(listener)):
        warn("The page has no TLS and no login. Anyone who can reach it sees every pseudonym and reading.")
    application, follower = create_site(
        pilot.new_ledger,
        pilot.folder.path / "index.sqlite",
        local_only=local_only,
        relayer=pilot.relayer,
        sending=pilot.relaying,
        notes=lambda: pilot.notes,
        wallet_rpc=node_url if local_only else None,
    )
    Thread(target=follower.follow, args=(stop, _POLL_S), daemon=True).start()
    return serve_in_thread(listener, application, threads=8, max_request_body_size=MAX_BODY_BYTES)


def _keep_going(pilot: "Pilot", urls: dict[str, str], as_json: bool) -> None:
    from te_chain.cli.serving import logging_to_stderr, stop_on_signal

    stop = stop_on_signal()
    if as_json:
        print_json({**urls, "roles": list(pilot.services)})
        sys.stdout.flush()
    else:
        for name, url in urls.items():
            click.echo(f"The {_TITLES.get(name, name)} is at {url}")
        click.echo(f"The pilot is running in {pilot.folder.path}. Stop it with Ctrl+C.")
    with logging_to_stderr(pilot):
        pilot.log("started", roles=list(pilot.services))
        pilot.run(stop, _POLL_S)
        pilot.log("stopped")


def _replay(pilot: "Pilot", community: "Community") -> None:
    from te_chain.pilot.replay import Replay
    from te_chain.simulation.tables import write_json

    replay = Replay(pilot, community)
    with progress("Replaying") as advance:
        replay.play(advance)
    document = replay.document()
    write_json(document, sys.stdout)
    if not document["audit"]["ok"]:
        sys.exit(1)
