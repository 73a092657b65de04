"""What the node and the explorer share: a socket, and a server on it."""

import logging
import signal
import socket
import sys
from threading import Thread
from typing import Any

import click

from te_chain.core.cors import parse_origin
from te_chain.core.errors import InputError

allow_origin_option = click.option(
    "--allow-origin",
    "origins",
    multiple=True,
    metavar="ORIGIN",
    callback=lambda _context, _option, values: tuple(map(parse_origin, values)),
    help="Let web pages from this origin, such as http://localhost:5173, call the server. Repeat for more.",
)


def listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise InputError(f"Cannot listen on {host}, port {port}: {cause}.") from None


def is_local(listener: socket.socket) -> bool:
    return listener.getsockname()[0] in ("127.0.0.1", "::1")


def url_of(listener: socket.socket) -> str:
    address, port = listener.getsockname()[:2]
    return f"http://[{address}]:{port}" if ":" in address else f"http://{address}:{port}"


def server_on(listener: socket.socket, application: Any, **limits: int) -> Any:
    """A server that ends cleanly on SIGTERM."""
    import waitress

    # A queue of requests is no cause for alarm.
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    return waitress.create_server(application, sockets=[listener], **limits)


def serve_in_thread(listener: socket.socket, application: Any, **limits: int) -> str:
    """Serves until the process ends, and returns the address."""
    Thread(target=server_on(listener, application, **limits).run, daemon=True).start()
    return url_of(listener)
