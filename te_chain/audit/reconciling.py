"""The events against the contracts' state. Whatever a node leaves out shows up here."""

from collections.abc import Iterator, Sequence
from typing import Any

from te_chain.audit.books import Books
from te_chain.audit.findings import TOKEN_UNITS, Finding
from te_chain.audit.gaps import missing_events
from te_chain.chain import Reverted
from te_chain.core.errors import ChainError
from te_chain.ledger.contract import items, unpack
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import Phase, RoundRecord

BALANCES = ("free", "locked", "pledged", "debt")
_BATCH = 1000


def record_gap(ledger: Ledger, record: RoundRecord, block: int | None) -> Finding | None:
    """Compares a round's events with its state at `block`. For an ended round any later state serves."""
    state = ledger.exchange.call("getRound", record.number, block=block)
    book, entries = state["book"], record.entries
    # Releasing a cancelled round winds its book back.
    held = entries[: book["entries"]] if record.phase is Phase.CANCELLED else entries
    accepted = ledger.clearing.call("accepted", record.number, block=block)
    if (record.book_hash(held), sum(entry.replaced for entry in entries)) != (book["hash"], book["replaced"]):
        what = "the bids do not make the contract's hash of the book"
    elif record.phase != state["phase"]:
        what = f"the events leave the round {record.phase.name.lower()}, and the contract does not"
    elif accepted != (record.accepted.result_hash if record.accepted else bytes(32)):
        what = "the result is not the one that the contract accepted"
    else:
        return None
    return missing_events(what, record.number, record.opened_tx)


def book_findings(ledger: Ledger, books: Books, block: int) -> Iterator[Finding]:
    exchange, name = ledger.exchange, ledger.directory().name
    for what, seen, stated in (
        ("rounds", books.opened, exchange.call("roundCount", block=block)),
        ("committees", len(books.providers), exchange.call("currentCommittee", block=block) + 1),
    ):
        if seen != stated:
            yield missing_events(f"the contract has {stated:,} {what}, and the events {seen:,}")
    addresses = list(books.accounts)
    states = zip(*(_ask(ledger, view, addresses, block) for view in ("balances", "member")), strict=True)
    for (address, own), (balances, member) in zip(books.accounts.items(), states, strict=True):
        for kind in BALANCES:
            yield from _differences(
                "balance", f"the {kind} balance", balances[kind], getattr(own, kind), name(address)
            )
        if member["0"]["version"] != own.registrations:
            yield missing_events(f"the registrations of {name(address)} are not all there")
    owed_units = exchange.call("totalOwed", block=block)
    yield from _differences("owed", "the total owed", owed_units, books.owed_units, None)


def holdings(ledger: Ledger, block: int) -> tuple[int, int | None, list[Finding]]:
    """What the escrow owes, what the token says that it holds, and any shortfall."""
    address = ledger.exchange.address
    owed_units = ledger.exchange.call("totalOwed", block=block)
    try:
        answer = ledger.chain.call(
            ledger.token.address, ledger.token.tx("balanceOf", address).data, block=block
        )
    except Reverted:
        answer = b""
    if len(answer) < 32:
        return owed_units, None, [Finding("solvency", "the token does not give a balance", account=address)]
    held_units = int.from_bytes(answer[:32])
    message = f"the escrow owes {owed_units:,} units, and holds only {held_units:,}"
    short = Finding("solvency", message, None, None, address, held_units - owed_units, TOKEN_UNITS)
    return owed_units, held_units, [short] if held_units < owed_units else []


def _differences(rule: str, what: str, stated: int, rebuilt: int, account: str | None) -> Iterator[Finding]:
    if stated != rebuilt:
        message = f"{what} is {stated:,} units in the contract, and {rebuilt:,} by the events"
        yield Finding(rule, message, None, None, account, stated - rebuilt, TOKEN_UNITS)


def _ask(ledger: Ledger, view: str, addresses: Sequence[str], block: int) -> Iterator[dict[str, Any]]:
    """One view of the exchange for many accounts, in batches where the chain is behind a node."""
    item, to = items("Exchange", "function")[view], ledger.exchange.address
    rpc = getattr(ledger.chain, "rpc", None)
    for start in range(0, len(addresses), _BATCH):
        calls = [
            item.digest[:4] + int(address, 16).to_bytes(32) for address in addresses[start : start + _BATCH]
        ]
        if rpc is None:
            answers = [ledger.chain.call(to, data, block=block) for data in calls]
        else:
            found = rpc.all(
                [("eth_call", [{"to": to, "data": f"0x{data.hex()}"}, hex(block)]) for data in calls]
            )
            if not all(isinstance(text, str) and len(text) > 2 for text in found):
                raise ChainError(f"The node gave no answer to {view} at block {block}.")
            answers = [bytes.fromhex(text[2:]) for text in found]
        yield from (unpack(item.outputs, answer) for answer in answers)
