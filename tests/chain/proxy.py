"""A loopback proxy in front of a real node, which makes it misbehave as real networks do."""

import json
import math
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import requests


class Refuse(Exception):
    """Raised by a rule to answer with a JSON-RPC error."""

    def __init__(self, message, code=-32000, data=None):
        super().__init__(message)
        self.error = {"code": code, "message": message, "data": data}


class Hang(Exception):
    """Raised by a rule to close the connection with no answer."""


class Proxy:
    """`rules` maps a method to a function of its parameters, which takes the node's place."""

    def __init__(self, upstream):
        self.upstream, self.session = upstream, requests.Session()
        self.session.trust_env = False
        self.rules = {"web3_clientVersion": lambda: "besu/v25"}
        self.max_batch, self.statuses, self.seen = 1000, [], []
        self.error_status = 200  # the HTTP status of an answer that is a JSON-RPC error
        self.limited_until = 0  # until this time, every request gets HTTP 429 with Retry-After

    def raw(self, call):
        return self.session.post(self.upstream, json=call).json()

    def node(self, method, *params):
        answer = self.raw({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
        if "error" in answer:
            raise Refuse(answer["error"]["message"], data=answer["error"].get("data"))
        return answer["result"]

    def once(self, method, rule):
        def first_time(*params):
            del self.rules[method]
            return rule(*params)

        self.rules[method] = first_time

    def lacks(self, *methods):
        def rule(*_):
            raise Refuse("Method not found")

        self.rules |= dict.fromkeys(methods, rule)

    def answer(self, call):
        if isinstance(call, list):
            too_large = {
                "jsonrpc": "2.0",
                "id": None,
                "error": {"code": -32005, "message": "batch too large"},
            }
            return too_large if len(call) > self.max_batch else list(map(self.answer, call))
        self.seen.append(call["method"])
        if call["method"] not in self.rules:
            return self.raw(call)
        try:
            outcome = {"result": self.rules[call["method"]](*call["params"])}
        except Refuse as error:
            outcome = {"error": error.error}
        return {"jsonrpc": "2.0", "id": call["id"], **outcome}


@contextmanager
def run_proxy(upstream):
    proxy = Proxy(upstream)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            call = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            status = proxy.statuses.pop(0) if proxy.statuses else None
            if (left_s := proxy.limited_until - time.time()) > 0:
                status = 429
            try:
                answer = None if status else proxy.answer(call)
            except Hang:
                return
            body = b"<html>" if status else json.dumps(answer).encode()
            self.send_response(status or (proxy.error_status if "error" in answer else 200))
            if left_s > 0:
                self.send_header("Retry-After", str(math.ceil(left_s)))
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        proxy.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield proxy
        finally:
            server.shutdown()
