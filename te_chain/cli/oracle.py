"""`te-chain oracle`."""

import click

from te_chain.cli.role import Caller, duration, role_options
from te_chain.cli.serving import serve, service_options
from te_chain.client.oracle import Oracle


@click.command("oracle")
@service_options
@click.option(
    "--turn", type=duration, help="How long each oracle leaves a job to the one before.  [default: 20s]"
)
@click.option(
    "--metrics-port", type=click.IntRange(0, 65535), help="Serve Prometheus metrics. 0 picks a port."
)
@click.option("--metrics-host", default="127.0.0.1", show_default=True, help="The address to serve them on.")
@role_options
def oracle_command(
    caller: Caller, once: bool, poll: float, turn: int | None, metrics_port: int | None, metrics_host: str
) -> None:
    """Open scheduled rounds, clear them, verify and sign results, and settle.

    It keeps no files, and may be killed and started again at any moment. With --once it waits for no turn.
    """
    oracle = Oracle(caller.ledger, caller.key, (0 if once else 20) if turn is None else turn)
    if metrics_port is not None:
        from te_chain.client.oracle.metrics import serve_metrics

        metrics_port = serve_metrics(oracle, metrics_port, metrics_host)
    serve(caller, oracle, once, poll, metrics_port=metrics_port)
