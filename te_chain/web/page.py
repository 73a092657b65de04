"""The front end's files, and the page that loads them."""

from base64 import b64encode
from collections.abc import Iterable
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path

from te_chain.core.errors import TeChainError

_STATIC = Path(__file__).with_name("static")
# In the order in which they build on each other. They are joined into one script.
_SCRIPTS = (
    "format",
    "source",
    "widgets",
    "charts",
    "feeder",
    "round",
    "payout",
    "settlement",
    "account",
    "pages",
    "main",
)


def chart_library() -> bytes:
    """Returns plotly.js. It is read from the plotly package's folder, as that package is slow to import."""
    spec = find_spec("plotly")
    path = Path(spec.origin).with_name("package_data") / "plotly.min.js" if spec and spec.origin else None
    if path is None or not path.exists():
        raise TeChainError("The charts need the package plotly. Install it with: pip install plotly")
    return path.read_bytes()


def script() -> bytes:
    return b"\n".join([b'"use strict";', *((_STATIC / f"{name}.js").read_bytes() for name in _SCRIPTS)])


def shell(head: str = "") -> bytes:
    """Returns the page up to its scripts. HTML needs no closing tags after them."""
    style = (_STATIC / "style.css").read_text(encoding="utf-8")
    page = (_STATIC / "page.html").read_text(encoding="utf-8")
    return page.replace("<!-- head -->", f"{head}\n<style>\n{style}</style>").encode()


def inlined(code: bytes) -> bytes:
    """Returns code as a browser will see it between script tags, escaped so that it cannot close them."""
    return code.replace(b"\r\n", b"\n").replace(b"</script", rb"<\/script").replace(b"<!--", rb"\x3C!--")


def policy(scripts: Iterable[bytes] = ()) -> str:
    """Returns a content security policy: these inline scripts and no network, or else only the server's."""
    hashes = " ".join(f"'sha256-{b64encode(sha256(code).digest()).decode()}'" for code in scripts)
    sources = f"script-src {hashes}" if hashes else "script-src 'self'; connect-src 'self'"
    return f"default-src 'none'; {sources}; style-src 'unsafe-inline'; img-src data:; base-uri 'none'"
