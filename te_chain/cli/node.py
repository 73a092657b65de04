"""`te-chain node`."""

from contextlib import closing
from pathlib import Path

import click

from te_chain.cli.listening import allow_origin_option, is_local, listen, server_on, url_of
from te_chain.cli.output import warn
from te_chain.core.cors import with_cors


@click.command("node")
@click.option(
    "--port", type=click.IntRange(0, 65535), default=8545, show_default=True, help="0 picks a free one."
)
@click.option(
    "--data",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    help="The folder that holds the chain.",
)
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option("--chain-id", type=click.IntRange(1, 2**53), help="For a new chain.  [default: 1337]")
@click.option("--allow-jumps", is_flag=True, help="Let any client move the clock forward. For trials only.")
@allow_origin_option
def node_command(
    port: int, data: Path, host: str, chain_id: int | None, allow_jumps: bool, origins: tuple[str, ...]
) -> None:
    """Serve a local chain over JSON-RPC. A transaction is on disk before its receipt is given."""
    from te_chain.chain.node.miner import Miner
    from te_chain.chain.node.server import MAX_BODY_BYTES, Application

    # The port comes first, so that a start that fails leaves no new chain with its id fixed.
    listener = listen(host, port)
    miner = Miner(data, chain_id, allow_jumps=allow_jumps)
    with listener, closing(miner.store):
        local_only = is_local(listener)
        if not local_only:
            warn("The node has no TLS and no login, and funds anyone who can reach it.")
        application = with_cors(Application(miner, local_only=local_only), origins)
        server = server_on(
            listener, application, threads=1, connection_limit=500, max_request_body_size=MAX_BODY_BYTES
        )
        url = url_of(listener)
        click.echo(
            f"Chain {miner.machine.chain_id}, at block {miner.store.block().number}, is served at {url}"
        )
        server.run()
