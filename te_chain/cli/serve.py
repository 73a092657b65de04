"""`te-chain serve`."""

from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event, Thread

import click

from te_chain.cli.listening import allow_origin_option, is_local, listen, server_on, url_of
from te_chain.cli.output import progress, warn
from te_chain.cli.source import open_source, source_options
from te_chain.core.cors import with_cors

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
) -> None:
    """Serve a read-only explorer and JSON API, of a run's folder or archive, or of a live deployment."""
    from te_chain.web.app import create_app
    from te_chain.web.follower import Follower
    from te_chain.web.indexer import Indexer
    from te_chain.web.page import chart_library
    from te_chain.web.store import Store

    chart_library()
    with listen(host, port) as listener, TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        ledger, live = open_source(folder, rpc, deployment, confirmations), folder is None
        index = index or Path(scratch) / "index.sqlite"
        store, audit_state = Store(index), index.with_name(f"{index.name}.audit")
        if rebuild:
            with store.atomic():
                store.reset()
        if not store.get("deployment"):
            audit_state.unlink(missing_ok=True)
        indexer = Indexer(ledger, store)
        follower = Follower(ledger, indexer, audit_state)
        if not live:
            with progress("Indexing") as advance:
                indexer.sync(advance)

        local_only = is_local(listener)
        if not local_only:
            warn("The explorer has no TLS and no login. Anyone who can reach it sees every name and payout.")
        application = with_cors(create_app(index, follower, live=live, local_only=local_only), origins)
        server = server_on(listener, application, threads=8, max_request_body_size=1024)
        stop = Event()
        Thread(target=follower.follow, args=(stop, _POLL_S), daemon=True).start()
        click.echo(f"The explorer is at {url_of(listener)}")
        try:
            server.run()
        finally:
            stop.set()
