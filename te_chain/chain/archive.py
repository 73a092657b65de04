"""The archive: a JSON line for each transaction, linked by a running hash, with the last one marked."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, fields
from hashlib import sha256
from pathlib import Path
from typing import Any, get_args

from te_chain.chain.recursion import restore_recursion_limit
from te_chain.chain.values import Log, Receipt, Rules, from_hex, to_hex
from te_chain.core.errors import ChainError, InputError, TeChainError

FORMAT = "te-chain-ledger/1"
MAX_LINE_BYTES = 16 * 2**20
_LAST, _NOT_LAST = b',"last":true}\n', b',"last":false}\n'


class ArchiveError(TeChainError):
    """An archive is not whole, or does not replay as it says."""

    def __init__(self, path: Path, line: int, problem: str) -> None:
        super().__init__(path, line, problem)
        self.path, self.line, self.problem = path, line, problem

    def __str__(self) -> str:
        return f"{self.path}, line {self.line}: {self.problem}."


@dataclass(frozen=True, slots=True)
class Entry:
    line: int
    chain_id: int
    block_number: int
    block_time: int
    gas_used: int
    succeeded: bool
    logs_hash: str
    raw: str

    def link(self, previous: str) -> str:
        values = (previous, *(getattr(self, name) for name in _TYPES))
        return to_hex(sha256(json.dumps(values, separators=(",", ":")).encode()).digest())


_TYPES = {field.name: field.type for field in fields(Entry)}


def require_replayable(rules: object, subject: str) -> None:
    """Raises ChainError, naming the rules, unless py-evm meters gas as they do."""
    if rules != "Prague":
        name = rules if rules in get_args(Rules) else repr(rules)[:40]
        raise ChainError(
            f"{subject} ran under the {name} rules, and an archive can be replayed only under Prague and "
            "Osaka. Audit the live chain instead, with `te-chain audit --rpc URL`."
        )


def logs_hash(logs: Iterable[Log]) -> str:
    digest = sha256()
    for log in logs:
        digest.update(from_hex(log.address) + bytes([len(log.topics)]) + b"".join(log.topics))
        digest.update(len(log.data).to_bytes(4) + log.data)
    return to_hex(digest.digest())


class ArchiveWriter:
    """Keeps the file a whole archive after every append."""

    def __init__(
        self, path: Path, chain_id: int, rules: Rules = "Prague", *, overwrite: bool = False
    ) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            path.open("wb" if overwrite else "xb").close()
        except FileExistsError:
            raise InputError(f"{path} already exists. Move it, or choose another place.") from None
        self._path, self._chain_id = path.absolute(), chain_id
        self._rules = {} if rules == "Prague" else {"rules": rules}
        self._link, self._end = "", 0
        self.lines = 0

    def append(self, mined: Iterable[tuple[bytes, Receipt]]) -> None:
        parts = []
        for raw, r in mined:
            self.lines += 1
            outcome = (r.gas_used, r.succeeded, logs_hash(r.logs))
            entry = Entry(self.lines, self._chain_id, r.block_number, r.block_time, *outcome, to_hex(raw))
            self._link = entry.link(self._link)
            document = {"format": FORMAT, **self._rules, **asdict(entry), "link": self._link}
            parts.append(json.dumps(document, separators=(",", ":"))[:-1].encode())
        if not parts:
            return
        # One write both unmarks the line that was last and adds the new ones.
        text = (_NOT_LAST if self._end else b"") + _NOT_LAST.join(parts)
        with self._path.open("r+b") as file:
            file.seek(self._end)
            file.write(text + _LAST)
        self._end += len(text)


def read_archive(path: Path) -> Iterator[Entry]:
    """Yields each line, checked against those before it. That none is missing is known only at the end."""
    return (entry for entry, _ in read_linked(path))


def read_linked(path: Path) -> Iterator[tuple[Entry, str]]:
    """Yields what `read_archive` does, each with its running hash."""
    restore_recursion_limit()
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    link, number, ended = "", 0, False
    previous: Entry | None = None
    with file:
        for number, text in enumerate(iter(lambda: file.readline(MAX_LINE_BYTES), b""), start=1):
            if ended:
                if text.strip():
                    raise ArchiveError(path, number, "this comes after the line that is marked as the last")
                continue
            document = _parse(path, number, text)
            require_replayable(document.get("rules", "Prague"), str(path))
            entry = Entry(**{name: document[name] for name in _TYPES})
            if entry.line != number:
                problem = (
                    f"this was written as line {entry.line}, so a transaction was dropped, added or moved"
                )
                raise ArchiveError(path, number, problem)
            link = entry.link(link)
            if document["link"] != link:
                raise ArchiveError(
                    path, number, "the line was changed, as it does not match its running hash"
                )
            if previous and (problem := _disorder(previous, entry)):
                raise ArchiveError(path, number, problem)
            previous, ended = entry, document["last"]
            yield entry, link
    if number == 0:
        raise ArchiveError(path, 1, "the archive is empty")
    if not ended:
        raise ArchiveError(path, number, "the archive is cut off after this line, which was not the last")


def _parse(path: Path, number: int, text: bytes) -> dict[str, Any]:
    if len(text) >= MAX_LINE_BYTES:
        raise ArchiveError(path, number, f"the line is longer than {MAX_LINE_BYTES:,} bytes")
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        problem = (
            "this is not a line of JSON" if text.endswith(b"\n") else "the archive is cut off in this line"
        )
        raise ArchiveError(path, number, problem) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ArchiveError(
            path, number, f'the format is not "{FORMAT}", which this version of te-chain reads'
        )
    for name, kind in (_TYPES | {"link": str, "last": bool}).items():
        value = document.get(name)
        if type(value) is not kind or (isinstance(value, int) and not 0 <= value < 2**63):
            raise ArchiveError(path, number, f'the line was changed, as "{name}" is missing or malformed')
    return document


def _disorder(previous: Entry, entry: Entry) -> str:
    if entry.chain_id != previous.chain_id:
        return "the chain id differs from that of the line before"
    if entry.block_number < previous.block_number or entry.block_time < previous.block_time:
        return "its block is earlier than that of the line before"
    if entry.block_number == previous.block_number and entry.block_time != previous.block_time:
        return "it gives its block another time than the line before does"
    return ""
