"""The whole site: the explorer, the household's page, the relayer and the API's description."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any

import yaml
from flask import Flask

from te_chain.chain import Key
from te_chain.ledger.compiled import FOLDERS, artifact
from te_chain.ledger.ledger import Ledger
from te_chain.web.app import create_app
from te_chain.web.follower import Follower
from te_chain.web.household.relayer import LIMITS, Relayer
from te_chain.web.household.routes import Notes, household_routes
from te_chain.web.indexer import Indexer
from te_chain.web.store import Store

# For the HTTP server. It is above the stated limit, so that a request a little too large gets a JSON error.
MAX_BODY_BYTES = 2 * LIMITS["body_bytes"]
OPENAPI_FILE = Path(__file__).with_name("openapi.yaml")


def create_site(
    connect: Callable[[], Ledger],
    index: Path,
    *,
    local_only: bool,
    live: bool = True,
    rebuild: bool = False,
    relayer: Key | None = None,
    sending: AbstractContextManager[object] | None = None,
    notes: Notes = list,
    wallet_rpc: str | None = None,
) -> tuple[Flask, Follower]:
    """Returns the application, and the follower that the caller must run in a thread to keep it up to date.

    Args:
        connect: Opens a new connection to the ledger. The follower, the page and the relayer each get one.
        index: The explorer's SQLite file.
        local_only: Whether to answer only requests that are addressed to localhost.
        live: False for an archive, which has no household's page.
        rebuild: Whether to empty the index first.
        relayer: The key that pays for members' signed messages. Without one they send their own transactions.
        sending: A lock that is held by whoever else sends with that key.
        notes: Returns things that need attention, beyond what the ledger shows.
        wallet_rpc: A public node's URL, which the page offers to a wallet that lacks the chain.
    """
    ledger, store, audit_state = connect(), Store(index), index.with_name(f"{index.name}.audit")
    if rebuild:
        with store.atomic():
            store.reset()
    if not store.get("deployment"):
        audit_state.unlink(missing_ok=True)
    follower = Follower(ledger, Indexer(ledger, store), audit_state)
    app = create_app(index, follower, live=live, local_only=local_only)
    if live:
        paying = Relayer(connect(), relayer, sending or Lock()) if relayer else None
        app.register_blueprint(household_routes(connect(), index, paying, notes, wallet_rpc))

    @app.get("/api/v1/openapi.json")
    def description() -> Any:
        return _openapi()

    @app.get("/api/v1/abi")
    def abi() -> Any:
        names = (*ledger.deployment.contracts, "TestToken")
        return {name: artifact(name, FOLDERS[ledger.version]).abi for name in names}

    return app, follower


@cache
def _openapi() -> Any:
    return yaml.safe_load(OPENAPI_FILE.read_text(encoding="utf-8"))
