"""The household's page and its part of the JSON API."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import wraps
from pathlib import Path
from threading import Lock
from typing import Any

from flask import Blueprint, Response, abort, request
from werkzeug.exceptions import TooManyRequests

from te_chain.chain import address_bytes, checksummed
from te_chain.chain.values import Unconfirmed
from te_chain.client.attention import attention
from te_chain.core.errors import InputError, TeChainError
from te_chain.ledger.documents import UnreadableError, parse_json
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.refusals import RefusedError
from te_chain.web.household.allowance import Allowance
from te_chain.web.household.bids import HouseholdBid
from te_chain.web.household.home import home_of
from te_chain.web.household.proposals import Proposer, text_field, whole_field
from te_chain.web.household.relayer import LIMITS, Relayer
from te_chain.web.household.words import Words, plain
from te_chain.web.store import Store

Notes = Callable[[], Sequence[Mapping[str, Any]]]

_log = logging.getLogger(__name__)
_STATIC = Path(__file__).with_name("static")
# In the order in which they build on each other. They are joined into one script.
_SCRIPTS = ("elements", "wallet", "review", "days", "screens", "main")
_WAIT_S = 10
_ATTENTION_REST = 10  # The list reads every member, so it is kept this many times as long as it took.
_MOST_ROUNDS = 100


class _Market:
    """The ledger as the page reads it. It has its own connection, so that an audit does not hold it up."""

    def __init__(self, ledger: Ledger, index: Path, notes: Notes) -> None:
        self._ledger, self._index, self._notes, self._lock = ledger, index, notes, Lock()
        self._attention: Sequence[Mapping[str, Any]] = ()
        self._attention_until = 0.0

    @contextmanager
    def ledger(self) -> Iterator[Ledger]:
        if not self._lock.acquire(timeout=_WAIT_S):
            abort(503, "The server is busy. Try again in a moment.")
        try:
            yield self._ledger
        finally:
            self._lock.release()

    @contextmanager
    def for_household(self) -> Iterator[tuple[Ledger, Words]]:
        with closing(Store(self._index, read_only=True)) as store:
            currency = store.status()["currency"]
        with self.ledger() as ledger:
            ledger.require_version_2("The household's page")
            yield ledger, Words(ledger, currency)

    def attention(self) -> list[Mapping[str, Any]]:
        """Returns what needs attention. The caller holds the ledger."""
        if (started := time.monotonic()) >= self._attention_until:
            self._attention = attention(self._ledger)
            self._attention_until = time.monotonic() + _ATTENTION_REST * (time.monotonic() - started)
        return [*self._attention, *self._notes()]

    def open_rounds(self, now_utc_s: int) -> list[dict[str, Any]]:
        """Returns the indexed rounds that take bids, with the soonest gate first."""
        query = (
            "SELECT round, json_extract(body, '$.terms.gate_closes_utc_s') AS gate FROM details "
            "WHERE gate > ? AND NOT json_extract(body, '$.dismissed') ORDER BY gate, round LIMIT ?"
        )
        fields = ("round", "market_title", "start_utc_s", "periods", "period_s")
        with closing(Store(self._index, read_only=True)) as store:
            return [
                {name: summary[name] for name in fields} | {"gate_closes_utc_s": gate}
                for number, gate in store.db.execute(query, (now_utc_s, _MOST_ROUNDS)).fetchall()
                for summary in store.items("rounds", {"round": number})
            ]


def household_routes(
    ledger: Ledger, index: Path, relayer: Relayer | None, notes: Notes, wallet_rpc: str | None
) -> Blueprint:
    """Returns the routes, to be added to the explorer. Nothing else may use `ledger`."""
    routes, market = Blueprint("household", __name__), _Market(ledger, index, notes)
    most = LIMITS["requests_per_minute"]
    requests = Allowance(most, 60, f"This server takes {most} such requests a minute from one address.")

    def limited(view: Callable[..., Any]) -> Callable[..., Any]:
        """Counts a request that reads the chain against its sender's network address."""

        @wraps(view)
        def counted(**arguments: Any) -> Any:
            requests.check(request.remote_addr or "")
            requests.use(request.remote_addr or "")
            return view(**arguments)

        return counted

    @routes.errorhandler(TooManyRequests)
    def slow_down(error: TooManyRequests) -> Any:
        return {"error": error.description}, 429, {"Retry-After": str(error.retry_after)}

    @routes.errorhandler(TeChainError)
    def explain(error: TeChainError) -> Any:
        if isinstance(error, InputError | RefusedError | UnreadableError):
            return {"error": plain(error)}, 400 if isinstance(error, InputError) else 422
        # The cause is only logged, since it may hold the node's address.
        _log.warning("A request to %s failed: %s", request.url_rule, error)
        if isinstance(error, Unconfirmed):
            return {
                "error": "It was sent, but is not confirmed yet. See if it arrives before you try again."
            }, 504
        if request.endpoint == "household.relay":
            return {
                "error": "The relayer has lost the chain, or has no gas. Check before you try again."
            }, 503
        return {"error": "The chain cannot be read just now. Try again in a moment."}, 503

    @routes.get("/household")
    def page() -> Response:
        html, style = ((_STATIC / name).read_text(encoding="utf-8") for name in ("page.html", "style.css"))
        return Response(html.replace("<!-- style -->", f"<style>\n{style}</style>"), mimetype="text/html")

    @routes.get("/household.js")
    def script() -> Response:
        parts = (b'"use strict";', *((_STATIC / f"{name}.js").read_bytes() for name in _SCRIPTS))
        return Response(b"\n".join(parts), mimetype="text/javascript")

    @routes.get("/api/v1/attention")
    @limited
    def needs_attention() -> Any:
        with market.ledger():
            return {"items": market.attention()}

    @routes.get("/api/v1/relayer")
    def relayer_terms() -> Any:
        return {"address": relayer and relayer.address, "limits": LIMITS, "wallet_rpc": wallet_rpc}

    @routes.post("/api/v1/relay")
    @limited
    def relay() -> Any:
        if not relayer:
            abort(501, "This server has no relayer. Send the transaction yourself.")
        return {"transactions": [receipt.tx_hash for receipt in relayer.relay(_body())]}

    @routes.get("/api/v1/accounts/<address>/home")
    @limited
    def home(address: str) -> Any:
        with market.for_household() as (ledger, words):
            document = home_of(ledger, _address(address), words, market.attention())
        return document | {"open_rounds": market.open_rounds(document["now_utc_s"])}

    @routes.get("/api/v1/accounts/<address>/bids/<int:number>")
    @limited
    def standing_bid(address: str, number: int) -> Any:
        with market.for_household() as (ledger, words):
            return HouseholdBid(ledger, _address(address), number, words).to_json()

    @routes.post("/api/v1/accounts/<address>/proposals")
    @limited
    def propose(address: str) -> Any:
        fields, account = _body(), _address(address)
        action = text_field(fields, "action")
        with market.for_household() as (ledger, words):
            if account in ledger.directory().new_owners:
                raise InputError("This account has been taken over by its recovery address.")
            methods = Proposer(ledger, account, words).by_action()
            if action in methods:
                return methods[action](fields).to_json()
            if action not in ("bid", "cancel"):
                raise InputError(f"The action is one of {', '.join(methods)}, bid and cancel.")
            bid = HouseholdBid(ledger, account, whole_field(fields, "round"), words)
            return (bid.bid(fields) if action == "bid" else bid.cancel(fields)).to_json()

    return routes


def _address(text: str) -> str:
    return checksummed(address_bytes(text))


def _body() -> dict[str, Any]:
    # A page from another origin cannot post this content type unless --allow-origin names it.
    if request.mimetype != "application/json":
        abort(415, "The content type must be application/json.")
    body = request.stream.read(LIMITS["body_bytes"] + 1)
    if len(body) > LIMITS["body_bytes"]:
        abort(413, f"A request holds at most {LIMITS['body_bytes']:,} bytes.")
    try:
        return parse_json(body)
    except UnreadableError:
        raise InputError("The request must be a JSON object.") from None
