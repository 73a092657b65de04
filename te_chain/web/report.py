"""report.html: the explorer's front end and its documents, in one file that works offline."""

import zlib
from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from te_chain.audit import AuditReport
from te_chain.ledger.ledger import Ledger
from te_chain.web import page
from te_chain.web.indexer import Indexer
from te_chain.web.store import OF_BLOCK, Store, compact

FORMAT = "te-chain-report/1"
DETAIL_BYTES = 12 * 2**20


def write_report(
    ledger: Ledger,
    audit_report: AuditReport,
    path: Path | str,
    progress: Callable[[int, int], None] | None = None,
    *,
    detail_bytes: int = DETAIL_BYTES,
) -> None:
    """Writes the report. It lists every round, and holds the newest in full up to `detail_bytes`."""
    scripts = [page.inlined(code) for code in (page.chart_library(), page.script())]
    head = (
        f'<meta http-equiv="Content-Security-Policy" content="{page.policy(scripts)}">\n'
        f'<meta name="generator" content="{FORMAT}">'
    )
    with closing(Store()) as store:
        indexer = Indexer(ledger, store)
        indexer.sync(progress)
        indexer.record_audit(audit_report)
        with Path(path).open("wb") as file:
            file.write(page.shell(head))
            file.writelines(_blocks(store, detail_bytes))
            for code in scripts:
                file.writelines((b"<script>", code, b"</script>\n"))


def _blocks(store: Store, detail_bytes: int) -> Iterator[bytes]:
    status, networks, first = store.status(), set(), 1
    for number in range(max(status["rounds"], 1), 0, -1):
        blocks = [_block(f"{table}/{number}", store.items(table, {"part": number})) for table in OF_BLOCK]
        if detail := store.round(number):
            blocks.append(_block(f"rounds/{number}", [detail]))
            for table in ("periods", "orders", "trades", "payouts"):
                blocks.append(_block(f"{table}/{number}", store.items(table, {"round": number})))
            if detail["network"] and (key := f"networks/{detail['network']}") not in networks:
                networks.add(key)
                blocks.append(_block(key, [store.get(key)]))
        yield from blocks
        detail_bytes -= sum(map(len, blocks))
        if detail_bytes <= 0:
            first = number
            break
    yield _block("status", [status | {"first_detailed_round": first}])
    yield _block("accounts", (store.account(item["account"]) for item in store.items("accounts", {})))
    for table in ("rounds", "findings"):
        yield _block(table, store.items(table, {}))


def _block(name: str, items: Iterable[Any]) -> bytes:
    """Returns JSON lines deflated and in base64, so that no text from the ledger is ever read as HTML."""
    packer = zlib.compressobj()
    pieces = [packer.compress(compact(item).encode() + b"\n") for item in items]
    if not pieces:
        return b""
    packed = b64encode(b"".join(pieces) + packer.flush())
    return b'<script type="text/plain" id="data/%s">%s</script>\n' % (name.encode(), packed)
