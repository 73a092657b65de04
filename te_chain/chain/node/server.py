"""JSON-RPC over HTTP. A request's answer leaves only after all that it changed is on disk."""

import json
import logging
import sqlite3
from collections.abc import Callable, Iterable
from typing import Any
from urllib.parse import urlsplit

from te_chain.chain.machine import Rejected
from te_chain.chain.node.methods import Methods
from te_chain.chain.node.miner import Miner
from te_chain.chain.values import Reverted, to_hex

MAX_BATCH = 1000
MAX_BODY_BYTES = 32 * 2**20
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_log = logging.getLogger(__name__)


def _error(name: object, code: int, message: str, **more: str) -> dict[str, Any]:
    return {"jsonrpc": "2.0", "id": name, "error": {"code": code, "message": message, **more}}


class Application:
    """The node as a WSGI application. With `local_only`, requests must be addressed to this machine."""

    def __init__(self, miner: Miner, *, local_only: bool) -> None:
        self._store, self._methods, self._local_only = miner.store, Methods(miner), local_only

    def __call__(self, environ: dict[str, Any], start_response: Callable[..., Any]) -> Iterable[bytes]:
        answer: Any
        if refusal := self._refusal(environ):
            status, answer = refusal[0], _error(None, -32600, refusal[1])
        else:
            status, answer = "200 OK", self.answer(environ["wsgi.input"].read())
        body = b"" if answer is None else json.dumps(answer, separators=(",", ":")).encode()
        start_response(status, [("Content-Type", "application/json"), ("Content-Length", str(len(body)))])
        return [body]

    def _refusal(self, environ: dict[str, Any]) -> tuple[str, str] | None:
        # These keep web pages away: they cannot post JSON to another origin, or set the host's name.
        try:
            host = urlsplit(f"//{environ.get('HTTP_HOST', 'localhost')}").hostname
        except ValueError:
            host = None
        if self._local_only and host not in _LOOPBACK:
            return "403 Forbidden", "this node answers only to localhost"
        if environ["REQUEST_METHOD"] != "POST":
            return "405 Method Not Allowed", "this is a te-chain node: send JSON-RPC by POST"
        if not environ.get("CONTENT_TYPE", "").lower().startswith("application/json"):
            return "415 Unsupported Media Type", "the content type must be application/json"
        return None

    def answer(self, body: bytes) -> Any:
        try:
            document = json.loads(body)
        except (ValueError, RecursionError):
            return _error(None, -32700, "the request is not JSON")
        calls = document if isinstance(document, list) else [document]
        if not 0 < len(calls) <= MAX_BATCH:
            return _error(None, -32600, f"a batch holds 1 to {MAX_BATCH} requests")
        try:
            with self._store.atomic():
                answers = [answer for call in calls if (answer := self._one(call))]
        except sqlite3.Error as error:
            _log.error("The chain's data cannot be read or written: %s", error)
            return _error(None, -32603, f"the node's storage failed: {error}")
        return None if not answers else answers if isinstance(document, list) else answers[0]

    def _one(self, call: Any) -> dict[str, Any] | None:
        if not isinstance(call, dict) or not isinstance(call.get("method"), str):
            return _error(None, -32600, "a request is an object that names a method")
        if isinstance(call.get("id"), list | dict):
            return _error(None, -32600, "an id is a number or a string")
        answer = self._dispatch(call.get("id"), call["method"], call.get("params") or [])
        return answer if "id" in call else None

    def _dispatch(self, name: object, method: str, params: Any) -> dict[str, Any]:
        if method.startswith("_") or method not in vars(Methods):
            return _error(name, -32601, f"the method {method[:80]} does not exist/is not available")
        if not isinstance(params, list):
            return _error(name, -32602, "invalid params: they must be a list")
        try:
            return {"jsonrpc": "2.0", "id": name, "result": getattr(self._methods, method)(*params)}
        except Reverted as error:
            if error.reason != "execution reverted":
                return _error(name, -32000, f"EVM error: {error.reason}")
            return _error(name, 3, error.reason + _stated_reason(error.data), data=to_hex(error.data))
        except Rejected as error:
            return _error(name, -32000, str(error))
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
            return _error(name, -32602, f"invalid params: {str(error)[:200]}")


def _stated_reason(data: bytes) -> str:
    """The text of Solidity's Error(string), which clients expect to find in the message."""
    if data[:4] != bytes.fromhex("08c379a0"):
        return ""
    return ": " + data[68 : 68 + int.from_bytes(data[36:68])].decode(errors="replace")
