"""The explorer as a Flask application: the page, and a read-only JSON API on the index."""

import gzip
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import urlencode, urlsplit

from flask import Flask, Response, abort, g, request
from werkzeug.exceptions import HTTPException

from te_chain.audit import formats
from te_chain.audit.billing import bill_of, parse_day
from te_chain.audit.billing import formats as bill_formats
from te_chain.audit.statements import statement_of
from te_chain.chain import address_bytes, checksummed
from te_chain.chain.values import hash_bytes, to_hex
from te_chain.core.errors import InputError, TeChainError
from te_chain.inputs.times import zone_named
from te_chain.web import page
from te_chain.web.follower import Follower
from te_chain.web.store import LISTS, Item, Store, compact

PER_PAGE, MOST_PER_PAGE = 100, 1000
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_DOCUMENT_WAIT_S = 5


def create_app(index: Path, follower: Follower, *, live: bool, local_only: bool = True) -> Flask:
    """Returns the explorer. With `local_only` it answers only to localhost, against DNS rebinding."""
    app = Flask(__name__, static_folder=None)

    def store() -> Store:
        """Returns the request's connection, on which every read sees the same state of the index."""
        if "store" not in g:
            g.store = Store(index, read_only=True)
            g.store.db.execute("BEGIN")
        opened: Store = g.store
        return opened

    @app.teardown_request
    def close(_: BaseException | None) -> None:
        if "store" in g:
            g.pop("store").close()

    @app.before_request
    def check_host() -> None:
        if local_only and urlsplit(f"//{request.host}").hostname not in _LOOPBACK:
            abort(403, "This explorer answers only to localhost.")

    @app.after_request
    def guard(response: Response) -> Response:
        response.headers["Content-Security-Policy"] = f"{page.policy()}; frame-ancestors 'none'"
        response.headers["X-Content-Type-Options"] = "nosniff"
        response.headers["Cache-Control"] = "no-cache"
        return response

    @app.errorhandler(HTTPException)
    def refuse(error: HTTPException) -> Response:
        return _json({"error": error.description}, error.code or 500)

    @app.errorhandler(InputError)
    def explain(error: InputError) -> Response:
        return _json({"error": str(error)}, 400)

    @app.get("/")
    def home() -> Response:
        scripts = b'<script src="plotly.js"></script>\n<script src="explorer.js"></script>\n'
        return Response(page.shell() + scripts, mimetype="text/html")

    @app.get("/<any(plotly, explorer):name>.js")
    def code(name: str) -> Any:
        is_packed = request.accept_encodings.quality("gzip") > 0
        response = Response(_script(name, is_packed), mimetype="text/javascript")
        response.headers.update(
            {"Vary": "Accept-Encoding"} | ({"Content-Encoding": "gzip"} if is_packed else {})
        )
        response.add_etag()
        return response.make_conditional(request)

    @app.get("/api/v1/status")
    def status() -> Response:
        return _json(store().status() | {"live": live, "stalled": follower.stalled})

    @app.get(f"/api/v1/<any({', '.join(LISTS)}):name>")
    def listing(name: str) -> Response:
        return _json(_page(store(), name))

    @app.get("/api/v1/rounds/<number>")
    def one_round(number: str) -> Response:
        return _found(store().round(_number("round", number)), f"round {number}")

    @app.get("/api/v1/networks/<name>")
    def network(name: str) -> Response:
        return _found(store().get(f"networks/{name}"), "such network")

    @app.get("/api/v1/accounts/<address>")
    def account(address: str) -> Response:
        return _found(store().account(_address(address)), f"account {address}")

    @contextmanager
    def reading_chain(address: str) -> Iterator[None]:
        """Holds the ledger for one account's document. Each reads the whole chain, so they take turns."""
        if not store().count("accounts", {"account": _address(address)}):
            abort(404, f"There is no account {address}.")
        if not follower.lock.acquire(timeout=_DOCUMENT_WAIT_S):
            abort(503, "The explorer is busy reading the chain. Try again in a moment.")
        try:
            yield
        except InputError:
            raise
        except TeChainError:
            abort(503, "The chain cannot be read just now. Try again in a moment.")
        finally:
            follower.lock.release()

    @app.get("/api/v1/accounts/<address>/statement.<any(html, csv):form>")
    def statement(address: str, form: str) -> Response:
        with reading_chain(address):
            made = statement_of(follower.ledger, address)
        text = formats.to_html(made) if form == "html" else formats.to_csv(made)
        return Response(text, mimetype=f"text/{form}")

    @app.get("/api/v1/accounts/<address>/bill", defaults={"form": "json"})
    @app.get("/api/v1/accounts/<address>/bill.<any(html, csv):form>")
    def bill(address: str, form: str) -> Response:
        if request.args.keys() - {"from", "to", "timezone"}:
            raise InputError("A bill takes only from, to and timezone.")
        first, last = (parse_day(request.args.get(name), name) for name in ("from", "to"))
        try:
            zone = zone_named(request.args["timezone"]) if "timezone" in request.args else None
        except ValueError as error:
            raise InputError(f"timezone: {error}") from None
        with reading_chain(address):
            made = bill_of(follower.ledger, address, first, last, zone)
        if form == "json":
            return _json(bill_formats.to_json(made))
        text = bill_formats.to_html(made) if form == "html" else bill_formats.to_csv(made)
        return Response(text, mimetype=f"text/{form}")

    return app


@cache
def _script(name: str, is_packed: bool) -> bytes:
    code = page.chart_library() if name == "plotly" else page.script()
    return gzip.compress(code, 5, mtime=0) if is_packed else code


def _json(document: Item, status: int = 200) -> Response:
    return Response(compact(document), status, mimetype="application/json")


def _found(document: Item | None, what: str) -> Response:
    return _json(document) if document else abort(404, f"There is no {what}.")


def _address(text: str) -> str:
    return checksummed(address_bytes(text))


def _number(name: str, text: str, least: int = 0, most: int = 10**9) -> int:
    if not re.fullmatch(r"[0-9]{1,10}", text) or not least <= int(text) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}.")
    return int(text)


_READERS: dict[str, Callable[[str], Any]] = {
    "round": lambda text: _number("round", text),
    "period": lambda text: _number("period", text),
    "start_utc_s": lambda text: _number("start_utc_s", text, most=2**32),
    "account": _address,
    "transaction": lambda text: to_hex(hash_bytes(text)),
    "search": str.lower,
}


def _page(store: Store, name: str) -> Item:
    given, allowed = request.args.to_dict(), (*LISTS[name], "page", "per_page", "order")
    for key in given:
        if key not in allowed or len(request.args.getlist(key)) > 1:
            raise InputError(f"The list of {name} takes only {', '.join(allowed)}, and each only once.")
    number = _number("page", given.get("page", "1"), 1)
    size = _number("per_page", given.get("per_page", str(PER_PAGE)), 1, MOST_PER_PAGE)
    if (order := given.get("order", "oldest")) not in ("oldest", "newest"):
        raise InputError("order must be oldest or newest.")
    filters = {key: _READERS[key](given[key]) for key in LISTS[name] if key in given}
    total = store.count(name, filters)
    following = f"{request.script_root}{request.path}?{urlencode(given | {'page': number + 1})}"
    return {
        "total": total,
        "page": number,
        "per_page": size,
        "next": following if number * size < total else None,
        "items": list(store.items(name, filters, (number - 1) * size, size, order == "newest")),
    }
