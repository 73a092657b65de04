"""`te-chain serve`."""

import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event, Thread

import click

from te_chain.cli.listening import allow_origin_option, is_local, listen, server_on, url_of
from te_chain.cli.output import progress, warn
from te_chain.cli.source import FILE, open_source, source_options
from te_chain.core.cors import with_cors
from te_chain.core.errors import InputError

_POLL_S = 2


@click.command("serve")
@source_options
@click.option(
    "--port", type=click.IntRange(0, 65535), default=8000, show_default=True, help="0 picks a free one."
)
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option(
    "--index",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Keep the index in this file, so that the next start is quick. By default it is temporary.",
)
@click.option("--rebuild", is_flag=True, help="Empty the index, and read the whole chain again.")
@allow_origin_option
@click.option("--relayer-key", type=FILE, help="A keystore that pays the gas for what members sign.")
@click.option("--password-file", type=FILE, help="A file whose first line is that keystore's password.")
@click.option("--wallet-rpc", metavar="URL", help="A public node to offer to wallets that lack the chain.")
def serve_command(
    folder: Path | None,
    rpc: str | None,
    deployment: Path,
    confirmations: int,
    port: int,
    host: str,
    index: Path | None,
    rebuild: bool,
    origins: tuple[str, ...],
    relayer_key: Path | None,
    password_file: Path | None,
    wallet_rpc: str | None,
) -> None:
    """Serve the explorer and the JSON API, of a run's folder or archive, or of a live deployment.

    A live deployment also gets a page on which households take part with their own wallets.
    """
    from te_chain.chain.keys import load_key
    from te_chain.client.attention import pilot_notes
    from te_chain.web.page import chart_library
    from te_chain.web.serving import MAX_BODY_BYTES, create_site

    live = folder is None
    if not live and (relayer_key or wallet_rpc):
        raise InputError("--relayer-key and --wallet-rpc are for a live deployment, and not for an archive.")
    if wallet_rpc and not wallet_rpc.startswith(("http://", "https://")):
        raise InputError("--wallet-rpc is a node's address, which begins with https:// or http://.")
    chart_library()
    relayer = load_key(relayer_key, password_file) if relayer_key else None
    with listen(host, port) as listener, TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        connect, local_only = partial(open_source, folder, rpc, deployment, confirmations), is_local(listener)
        site, follower = create_site(
            connect,
            index or Path(scratch) / "index.sqlite",
            local_only=local_only,
            live=live,
            rebuild=rebuild,
            relayer=relayer,
            notes=lambda: pilot_notes(deployment, int(time.time())),
            wallet_rpc=wallet_rpc,
        )
        if not live:
            with progress("Indexing") as advance:
                follower.indexer.sync(advance)

        if not local_only:
            warn("The explorer has no TLS and no login. Anyone who can reach it sees every name and payout.")
        server = server_on(
            listener, with_cors(site, origins), threads=8, max_request_body_size=MAX_BODY_BYTES
        )
        stop = Event()
        Thread(target=follower.follow, args=(stop, _POLL_S), daemon=True).start()
        click.echo(f"The explorer is at {url_of(listener)}")
        if live and follower.ledger.version > 1:
            click.echo(f"Households take part at {url_of(listener)}/household")
        try:
            server.run()
        finally:
            stop.set()
