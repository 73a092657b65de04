"""`te-chain oracle`."""

import socket
from typing import TYPE_CHECKING

import click

from te_chain.cli.listening import is_local, listen, serve_in_thread
from te_chain.cli.output import warn
from te_chain.cli.role import Caller, duration, role_options
from te_chain.cli.serving import serve, service_options
from te_chain.client.oracle import Oracle

if TYPE_CHECKING:
    from te_chain.pilot.negotiation.coordinator import Coordinator


@click.command("oracle")
@service_options
@click.option(
    "--turn", type=duration, help="How long each oracle leaves a job to the one before.  [default: 20s]"
)
@click.option(
    "--metrics-port", type=click.IntRange(0, 65535), help="Serve Prometheus metrics. 0 picks a port."
)
@click.option("--metrics-host", default="127.0.0.1", show_default=True, help="The address to serve them on.")
@click.option(
    "--negotiate-port",
    type=click.IntRange(0, 65535),
    help="Coordinate p2p rounds and distributed flexibility prices, for agents that call this port.",
)
@click.option("--negotiate-host", default="127.0.0.1", show_default=True, help="The address to do that on.")
@click.option(
    "--patience", type=duration, help="How long a party may be silent before it is left out.  [default: 10s]"
)
@role_options
def oracle_command(
    caller: Caller,
    once: bool,
    poll: float,
    turn: int | None,
    metrics_port: int | None,
    metrics_host: str,
    negotiate_port: int | None,
    negotiate_host: str,
    patience: int | None,
) -> None:
    """Open scheduled rounds, clear them, verify and sign results, and settle.

    It keeps no files, and may be killed and started again at any moment. With --once it waits for no turn.
    """
    turn_s, facts = (0 if once else 20) if turn is None else turn, {}
    if negotiate_port is None:
        oracle = Oracle(caller.ledger, caller.key, turn_s)
    else:
        from te_chain.pilot.negotiation.coordinator import Coordinator
        from te_chain.pilot.negotiation.switchboard import PATIENCE_S

        oracle = coordinator = Coordinator(caller.ledger, caller.key, turn_s, patience or PATIENCE_S)
        facts["coordinator"] = serve_negotiation(coordinator, listen(negotiate_host, negotiate_port))
    if metrics_port is not None:
        from te_chain.client.oracle.metrics import serve_metrics

        metrics_port = serve_metrics(oracle, metrics_port, metrics_host)
    serve(caller, oracle, once, poll, metrics_port=metrics_port, **facts)


def serve_negotiation(coordinator: "Coordinator", listener: socket.socket) -> str:
    """Serves a coordinator to its parties until the process ends, and returns its address."""
    from te_chain.pilot.negotiation.messages import MAX_BODY_BYTES
    from te_chain.pilot.negotiation.switchboard import THREADS

    if not is_local(listener):
        warn("The negotiation is signed but not encrypted. Whoever can watch the network sees the replies.")
    limits = {"threads": THREADS, "connection_limit": 900, "max_request_body_size": MAX_BODY_BYTES}
    return serve_in_thread(listener, coordinator.switchboard, **limits)
