"""Lets web pages from chosen origins call a WSGI application (CORS)."""

import re
from collections.abc import Callable, Collection, Iterable
from typing import Any

from te_chain.core.errors import InputError

Application = Callable[[dict[str, Any], Callable[..., Any]], Iterable[bytes]]


def parse_origin(text: str) -> str:
    """Returns an origin as browsers spell it, or "*" for any. Raises InputError if it is neither."""
    if text == "*":
        return text
    found = re.fullmatch(r"(https?)://([a-z0-9._-]+|\[[0-9a-f:]+\])(?::(\d{1,5}))?/?", text.strip().lower())
    if not found:
        raise InputError("An origin looks like https://HOST or http://HOST:PORT, with no path, or is *.")
    scheme, host, port = found.groups()
    is_default = port is None or int(port) == {"http": 80, "https": 443}[scheme]
    return f"{scheme}://{host}" if is_default else f"{scheme}://{host}:{int(port)}"


def with_cors(application: Application, origins: Collection[str]) -> Application:
    """Wraps an application so that pages from `origins` may call it. Cookies are never allowed."""
    allowed = {parse_origin(origin) for origin in origins}

    def wrapper(environ: dict[str, Any], start_response: Callable[..., Any]) -> Iterable[bytes]:
        added, origin = [("Vary", "Origin")], environ.get("HTTP_ORIGIN")
        if origin and (origin in allowed or "*" in allowed):
            added.append(("Access-Control-Allow-Origin", "*" if "*" in allowed else origin))
            if environ["REQUEST_METHOD"] == "OPTIONS":
                added += [
                    ("Access-Control-Allow-Methods", "GET, POST"),
                    ("Access-Control-Allow-Headers", "Content-Type"),
                    ("Access-Control-Max-Age", "600"),
                ]
                start_response("204 No Content", added)
                return []
        return application(
            environ, lambda status, headers, *error: start_response(status, [*headers, *added], *error)
        )

    return wrapper if allowed else application
