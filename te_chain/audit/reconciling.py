"""The events against the contracts' state. Whatever a node leaves out shows up here."""

from collections.abc import Iterator, Sequence
from typing import Any

from te_chain.audit.accounts import BaseBooks
from te_chain.audit.books import Books
from te_chain.audit.findings import TOKEN_UNITS, Finding, counted
from te_chain.audit.gaps import missing_events
from te_chain.audit.history import History
from te_chain.audit.periods import Periods
from te_chain.chain import Reverted
from te_chain.core.errors import ChainError
from te_chain.core.units import format_units
from te_chain.inputs.messages import some
from te_chain.ledger.contract import Contract, items, unpack
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import Phase, RoundRecord

BALANCES = ("free", "locked", "pledged", "debt")
_BATCH = 1000


def record_gap(ledger: Ledger, record: RoundRecord, block: int | None) -> Finding | None:
    """Compares a round's events with its state at `block`. For an ended round any later state serves."""
    state = ledger.round_state(record.number, block)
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


def book_findings(ledger: Ledger, history: History, block: int) -> Iterator[Finding]:
    """Yields each count and balance in which the books differ from the contracts at `block`."""
    books, exchange, name = history.books, ledger.exchange, ledger.directory().name
    for what, seen, stated in (
        ("rounds", books.opened, exchange.call("roundCount", block=block)),
        ("committees", len(books.providers), ledger.registry.call("currentCommittee", block=block) + 1),
    ):
        if seen != stated:
            yield missing_events(f"the contract has {stated:,} {what}, and the events {seen:,}")
    accounts = [(address,) for address in books.accounts]
    registrations: Iterator[int]
    if ledger.version == 1:
        registrations = (member["version"] for member in _ask(exchange, "member", accounts, block))
    else:
        registrations = _ask(ledger.registry, "registrationCount", accounts, block)
    states = zip(
        books.accounts.items(), _ask(exchange, "balances", accounts, block), registrations, strict=True
    )
    for (address, account), balances, count in states:
        for kind in BALANCES:
            yield from _differences(
                "balance", f"the {kind} balance", balances[kind], getattr(account, kind), name(address)
            )
        if count != account.registrations:
            yield missing_events(f"the registrations of {name(address)} are not all there")
    owed_units = exchange.call("totalOwed", block=block)
    yield from _differences("owed", "the total owed", owed_units, books.owed_units, None)
    if isinstance(books, Books):
        yield from _settlement_findings(ledger, books, block)
        yield from _consent_findings(ledger, history.periods, accounts, block)


def _settlement_findings(ledger: Ledger, books: Books, block: int) -> Iterator[Finding]:
    exchange, name = ledger.exchange, ledger.directory().name
    held_units = exchange.call("heldUnits", block=block)
    yield from _differences("owed", "the total held for settlement runs", held_units, books.held_units, None)
    debts = {(debtor, to): units for debtor, owed in books.debts.owed.items() for to, units in owed.items()}
    for (debtor, creditor), stated in zip(debts, _ask(exchange, "owed", list(debts), block), strict=True):
        yield from _differences(
            "balance", f"the debt to {name(creditor)}", stated, debts[debtor, creditor], name(debtor)
        )
    periods = [(start,) for start in books.bill_counts]
    for (start,), progress in zip(periods, _ask(ledger.metering, "progress", periods, block), strict=True):
        if progress["bills"] != books.bill_counts[start]:
            yield missing_events(f"the bills of the period from {start} are not all there")


def _consent_findings(
    ledger: Ledger, periods: Periods, accounts: Sequence[tuple[str]], block: int
) -> Iterator[Finding]:
    """Compares what each account has agreed to be billed for, which no balance would show to be missing."""
    name, place = ledger.directory().name, (block + 1, 0)
    for (address,), stated in zip(
        accounts, _ask(ledger.exchange, "acceptedCapacity", accounts, block), strict=True
    ):
        if tuple(stated.values()) != periods.capacity(address, place):
            yield missing_events(f"the capacity that {name(address)} accepted is not the contract's")
    numbers = range(1, ledger.periods.call("tariffCount", block=block) + 1)
    if len(ledger.directory().tariffs) < len(numbers):
        yield missing_events("the tariffs are not all there")
    pairs = [(number, address) for number in numbers for (address,) in accounts]
    for (number, address), stated in zip(
        pairs, _ask(ledger.metering, "membership", pairs, block), strict=True
    ):
        if tuple(stated.values()) != periods.membership(number, address, place):
            yield missing_events(f"the membership of {name(address)} is not the contract's")


def standing_notes(ledger: Ledger, books: BaseBooks) -> Iterator[str]:
    """Yields what is still open at the end of the history: debts, and trades that wait for a run."""
    if not isinstance(books, Books):
        return
    name = ledger.directory().name
    if debts := sorted(((books.accounts[debtor].debt, debtor) for debtor in books.debts.owed), reverse=True):
        each = some(f"{name(debtor)} ({format_units(units, ledger.decimals)})" for units, debtor in debts)
        total = format_units(sum(units for units, _ in debts), ledger.decimals)
        yield f"In debt: {each}; {total} tokens in all."
    if waiting := sum(
        len(held.keys() - books.bills.get(start, {}).keys()) for start, held in books.held.items()
    ):
        yield f"Trades are held for {counted(waiting, 'bill')} that no settlement run has made yet."


def holdings(ledger: Ledger, block: int) -> tuple[int, int | None, list[Finding]]:
    """Returns what the escrow owes, what the token says that it holds, and any shortfall."""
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


def _ask(contract: Contract, view: str, arguments: Sequence[Sequence[Any]], block: int) -> Iterator[Any]:
    """Yields a view's answer for each of many arguments, in batches where the chain is behind a node."""
    item, to = items(contract.name, "function", contract.version)[view], contract.address
    rpc = getattr(contract.chain, "rpc", None)
    for start in range(0, len(arguments), _BATCH):
        calls = [contract.tx(view, *values).data for values in arguments[start : start + _BATCH]]
        if rpc is None:
            answers = [contract.chain.call(to, data, block=block) for data in calls]
        else:
            found = rpc.all(
                [("eth_call", [{"to": to, "data": f"0x{data.hex()}"}, hex(block)]) for data in calls]
            )
            if not all(isinstance(text, str) and len(text) > 2 for text in found):
                raise ChainError(f"The node gave no answer to {view} at block {block}.")
            answers = [bytes.fromhex(text[2:]) for text in found]
        for values in (unpack(item.outputs, answer) for answer in answers):
            yield next(iter(values.values())) if len(values) == 1 else values
