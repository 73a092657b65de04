"""One account's money over a range of time, between two balances that the contract confirms."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from itertools import accumulate

from te_chain.audit.books import Account
from te_chain.audit.code import is_test_token
from te_chain.audit.entries import COLUMNS, PAYOUTS, Entry, explained
from te_chain.audit.history import History
from te_chain.audit.reconciling import BALANCES, record_gap
from te_chain.chain import Reorganised, address_bytes, checksummed
from te_chain.core.errors import ChainError, InputError
from te_chain.inputs.messages import quoted, suggestion
from te_chain.ledger.contract import Event
from te_chain.ledger.deployment import Deployment
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import RoundRecord

_OMITTED = "The node left out events, so no statement can be made. Use a node that keeps all logs."


@dataclass(frozen=True)
class Standing:
    """An account after a block."""

    block: int
    account: Account
    checked_block: int  # where the contract confirmed it: a later block if the node keeps no old states


@dataclass(frozen=True)
class Statement:
    deployment: Deployment
    test_token: bool
    decimals: int
    address: str
    name: str
    zone: tzinfo
    start_utc_s: int
    end_utc_s: int  # the first second that is not covered
    as_of_utc_s: int  # the time of the newest block
    opening: Standing
    closing: Standing
    entries: tuple[Entry, ...]
    dated_by: str = "settlement"  # or "delivery"

    @property
    def currency(self) -> str:
        """The currency that its rounds name, or an empty string if they name none or several."""
        currencies = {entry.currency for entry in self.entries if entry.currency}
        return currencies.pop() if len(currencies) == 1 else ""

    @property
    def totals_units(self) -> dict[str, int]:
        rows = [entry.amounts_units for entry in self.entries]
        return {column: sum(row[column] for row in rows) for column in COLUMNS}

    @property
    def unpaid_units(self) -> int:
        """What its surpluses would have earned with a larger bond. It is in no balance."""
        return sum(entry.line.unpaid_units for entry in self.entries if entry.line)


def statement_of(
    ledger: Ledger,
    account: str,
    start_utc_s: int | None = None,
    end_utc_s: int | None = None,
    zone: tzinfo = UTC,
    progress: Callable[[int, int], None] | None = None,
) -> Statement:
    """Returns the statement of `account`, a name or an address. Each line has the time of its block.

    Raises InputError for an unknown account, and ChainError if the node's events do not add up to the
    contract's balances.
    """
    if start_utc_s is not None and end_utc_s is not None and start_utc_s >= end_utc_s:
        raise InputError("The statement would end before it starts.")
    chain, head, address = ledger.chain, ledger.chain.head(), address_of(ledger, account)
    blocks = range(ledger.deployment.block, head.number + 1)
    first, after = (
        default if utc_s is None else blocks.start + bisect_left(blocks, utc_s, key=chain.block_time)
        for utc_s, default in ((start_utc_s, blocks.start), (end_utc_s, blocks.stop))
    )
    if not ledger.directory().committees:
        raise ChainError("The node has no events of this deployment. Check that the two belong together.")
    reader = _Reader(ledger, address, progress)
    opening = reader.read_to(first - 1)
    closing = reader.read_to(after - 1, listing=True)
    if None in (opening[1], closing[1]) and reader.read_to(chain.head().number)[1] is None:
        raise ChainError("The node does not give the account's balances, so no statement can be made.")
    if chain.block(head.number).hash != head.hash:
        raise Reorganised
    end_utc_s = max(head.time, start_utc_s or 0) + 1 if end_utc_s is None else end_utc_s
    return Statement(
        *(ledger.deployment, is_test_token(ledger), ledger.decimals, address),
        name=ledger.directory().name(address),
        zone=zone,
        start_utc_s=min(chain.block_time(blocks.start), end_utc_s) if start_utc_s is None else start_utc_s,
        end_utc_s=end_utc_s,
        as_of_utc_s=head.time,
        opening=Standing(first - 1, opening[0], reader.block if opening[1] is None else opening[1]),
        closing=Standing(after - 1, closing[0], reader.block if closing[1] is None else closing[1]),
        entries=tuple(reader.entries),
    )


def by_delivery(whole: Statement, start_utc_s: int | None = None, end_utc_s: int | None = None) -> Statement:
    """Cuts a range out of a statement of the whole history, with each payout dated by its delivery.

    The balances are then those by value date, as a bank gives them: the sum of all lines dated earlier.
    """
    dated = sorted(whole.entries, key=lambda entry: entry.delivery_utc_s)
    times = [entry.delivery_utc_s for entry in dated]
    start_utc_s = min([whole.start_utc_s, *times[:1]]) if start_utc_s is None else start_utc_s
    end_utc_s = max([whole.as_of_utc_s, start_utc_s, *times[-1:]]) + 1 if end_utc_s is None else end_utc_s
    if start_utc_s >= end_utc_s:
        raise InputError("The statement would end before it starts.")
    first, after = bisect_left(times, start_utc_s), bisect_left(times, end_utc_s)
    balances = list(accumulate((entry.movement.units for entry in dated), initial=0))
    debts = list(accumulate((entry.movement.debt_units for entry in dated), initial=0))
    opening, closing = (
        replace(whole.closing, account=Account(free=balances[at], debt=debts[at])) for at in (first, after)
    )
    return replace(
        whole,
        start_utc_s=start_utc_s,
        end_utc_s=end_utc_s,
        opening=opening,
        closing=closing,
        entries=tuple(replace(dated[at], balance_units=balances[at + 1]) for at in range(first, after)),
        dated_by="delivery",
    )


def address_of(ledger: Ledger, account: str) -> str:
    """Returns an account's address. A full address is never looked up as a name, which could be forged."""
    addresses = ledger.directory().addresses
    if account.startswith("0x") and (len(account) >= 42 or account not in addresses):
        return checksummed(address_bytes(account))
    if account not in addresses:
        raise InputError(
            f"There is no account named {quoted(account)}{suggestion(account, addresses) or '.'}"
        )
    return addresses[account]


class _Reader:
    def __init__(self, ledger: Ledger, address: str, progress: Callable[[int, int], None] | None) -> None:
        self.entries: list[Entry] = []
        self.block = ledger.deployment.block - 1
        self._ledger, self._address, self._progress = ledger, address, progress
        self._history = History(ledger.decimals)
        self._waiting: dict[int, list[int]] = {}  # by round, the entries that are not explained yet
        self._rounds = ledger.round_count()

    def read_to(self, block: int, listing: bool = False) -> tuple[Account, int | None]:
        """The account after `block`, and that block again if the contract could confirm it there."""
        books = self._history.books
        for event in self._ledger.events(self.block + 1, block) if block > self.block else ():
            self._take(event, listing)
            if event.name == "RoundOpened" and self._progress:
                self._progress(books.opened, max(self._rounds, books.opened))
        for number in list(self._waiting):
            self._explain(self._history.records[number])
        self.block, own = block, replace(books.accounts[self._address])
        if block < self._ledger.deployment.block:
            return own, block
        try:
            stated = self._ledger.exchange.call("balances", self._address, block=block)
        except ChainError:
            # Before its first event the contract does not exist, and holds nothing.
            return own, None if books.providers else block
        if any(stated[kind] != getattr(own, kind) for kind in BALANCES):
            raise ChainError(_OMITTED)
        return own, block

    def _take(self, event: Event, listing: bool) -> None:
        balance_units, number = self._history.books.accounts[self._address].balance, event.args.get("round")
        try:
            movements, ended = self._history.apply(event)
        except LookupError:
            raise ChainError(_OMITTED) from None
        for movement in movements:
            if not listing or movement.account != self._address:
                continue
            if movement.kind in PAYOUTS:
                self._waiting.setdefault(event.args["round"], []).append(len(self.entries))
            balance_units += movement.units
            time_utc_s = self._ledger.chain.block_time(event.log.block_number)
            chunk = event.args.get("index", 0)
            self.entries.append(Entry(time_utc_s, event.log.tx_hash, movement, balance_units, number, chunk))
        if ended and ended.number in self._waiting:
            if record_gap(self._ledger, ended, None):
                raise ChainError(_OMITTED)
            self._explain(ended)

    def _explain(self, record: RoundRecord) -> None:
        places = self._waiting.pop(record.number)
        own = explained(self._ledger, record, [self.entries[place] for place in places])
        for place, entry in zip(places, own, strict=True):
            self.entries[place] = entry
