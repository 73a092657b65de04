"""One account's money over a range of time, between two balances that the contract confirms."""

from bisect import bisect_left
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from itertools import accumulate

from te_chain.audit.accounts import Account, Movement
from te_chain.audit.arithmetic import collateral_step
from te_chain.audit.code import is_test_token
from te_chain.audit.entries import COLUMNS, PAYOUTS, Entry, itemised
from te_chain.audit.history import Batch, History
from te_chain.audit.payouts import MALFORMED, recompute_round
from te_chain.audit.reconciling import BALANCES, record_gap
from te_chain.chain import MissingHistory, Reorganised, address_bytes, checksummed
from te_chain.client.published import read_notice
from te_chain.core.errors import ChainError, InputError
from te_chain.core.tariff import Span
from te_chain.core.terms import Terms
from te_chain.inputs.messages import quoted, suggestion
from te_chain.ledger.deployment import Deployment
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import RoundRecord

Progress = Callable[[int, int], None]
ALL_TIME = range(2**63)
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
    held: tuple[Entry, ...] = ()  # payouts that wait for a settlement run, and are in no balance yet
    tariff_currency: str = ""
    dated_by: str = "settlement"  # or "delivery"

    @property
    def currency(self) -> str:
        """The currency of its rounds and the tariff, or an empty string if they name none or several."""
        currencies = {entry.currency for entry in self.entries} | {self.tariff_currency}
        currencies.discard("")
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
    progress: Progress | None = None,
    *,
    explained: range = ALL_TIME,
) -> Statement:
    """Returns the statement of `account`, a name or an address. Each line has the time of its block.

    Payouts whose delivery lies outside `explained`, a range of UTC seconds, are listed but not recomputed.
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
    reader = _Reader(ledger, address, progress, explained)
    opening = reader.read_to(first - 1)
    closing = reader.read_to(after - 1, listing=True)
    held = reader.held_entries()
    if None in (opening[1], closing[1]) and reader.read_to(chain.head().number)[1] is None:
        raise ChainError("The node does not give the account's balances, so no statement can be made.")
    if chain.block(head.number).hash != head.hash:
        raise Reorganised
    published = ledger.directory().tariffs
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
        held=held,
        tariff_currency=(published[-1].currency or "") if published else "",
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
        held=tuple(entry for entry in whole.held if start_utc_s <= entry.delivery_utc_s < end_utc_s),
        dated_by="delivery",
    )


def address_of(ledger: Ledger, account: str) -> str:
    """Returns an account's address. A full address is never looked up as a name, which could be forged."""
    addresses = ledger.directory().addresses
    if account.startswith("0x") and (len(account) >= 42 or account not in addresses):
        return checksummed(address_bytes(account))
    if account not in addresses:
        hint = suggestion(account, addresses) or "."
        if hint == "." and any(name.startswith("member-") for name in addresses):
            hint += " A pilot's homes go by the pseudonyms in its members.csv."
        raise InputError(f"There is no account named {quoted(account)}{hint}")
    return addresses[account]


class _Reader:
    """Follows one account through the history, and lists its movements."""

    def __init__(self, ledger: Ledger, address: str, progress: Progress | None, explained: range) -> None:
        self.entries: list[Entry] = []
        self.block = ledger.deployment.block - 1
        self.history = History(ledger)
        self._ledger, self._address, self._progress, self._explained = ledger, address, progress, explained
        self._waiting: dict[int, list[int]] = {}  # by round, the entries that wait for it to end
        self._held: dict[int, Entry] = {}  # by round, a payout that waits for the account's first run
        self._rounds = ledger.round_count()

    def read_to(self, block: int, listing: bool = False) -> tuple[Account, int | None]:
        """Returns the account after `block`, and that block again if the contract could confirm it there."""
        books = self.history.books
        for batch in self.history.read(self.block + 1, block) if block > self.block else ():
            opened = books.opened
            self._take(batch, listing)
            if books.opened > opened and self._progress:
                self._progress(books.opened, max(self._rounds, books.opened))
        for number in list(self._waiting):
            self._explain_waiting(self.history.records[number])
        self.block, account = block, replace(books.accounts[self._address])
        if block < self._ledger.deployment.block:
            return account, block
        try:
            stated = self._ledger.exchange.call("balances", self._address, block=block)
        except ChainError:
            # The exchange is made last, and until then no account has anything.
            is_empty = all(other == Account() for other in books.accounts.values())
            return account, block if is_empty else None
        if any(stated[kind] != getattr(account, kind) for kind in BALANCES):
            raise MissingHistory(_OMITTED)
        return account, block

    def held_entries(self) -> tuple[Entry, ...]:
        """Returns the payouts that still wait for a settlement run, as they will be paid."""
        return tuple(self._explain_held(entry, entry) for entry in self._held.values())

    def _take(self, batch: Batch, listing: bool) -> None:
        balance_units = self.history.books.accounts[self._address].balance
        try:
            movements, ended = self.history.apply(batch)
        except LookupError:
            raise MissingHistory(_OMITTED) from None
        for record in ended:
            self._note_held(record)
        for movement in (movement for movement in movements if movement.account == self._address):
            is_released = movement.kind == "trading" and movement.place is None
            held = self._held.pop(movement.round or 0) if is_released else None
            if not listing:
                continue
            balance_units += movement.units
            time_utc_s = self._ledger.chain.block_time(batch.log.block_number)
            entry = Entry(time_utc_s, batch.log.tx_hash, movement, balance_units)
            if held:
                entry = self._explain_held(entry, held)
            elif movement.run and self._is_explained(self.history.periods.at(movement.run.period_utc_s).span):
                entry = replace(entry, metered=self.history.runs.recompute(movement.run))
            elif movement.round and movement.kind in (*PAYOUTS, "counterparty"):
                self._waiting.setdefault(movement.round, []).append(len(self.entries))
            self.entries.append(entry)
        for record in (record for record in ended if record.number in self._waiting):
            if record_gap(self._ledger, record, None):
                raise MissingHistory(_OMITTED)
            self._explain_waiting(record)

    def _is_explained(self, delivery: Terms | Span) -> bool:
        return delivery.start_utc_s < self._explained.stop and delivery.end_utc_s > self._explained.start

    def _note_held(self, record: RoundRecord) -> None:
        payouts = (payout for chunk in record.settled for payout in chunk.payouts)
        for payout in (payout for payout in payouts if payout.account == self._address and payout.held):
            gain_units = payout.due_units - payout.lock_micro * collateral_step(self._ledger.decimals)
            movement = Movement(self._address, "trading", gain_units, round=record.number)
            self._held[record.number] = self._with_round(Entry(0, record.ended_tx or "", movement, 0), record)

    def _with_round(self, entry: Entry, record: RoundRecord) -> Entry:
        try:
            notice = read_notice(self._ledger, record.document)
        except MALFORMED:
            return replace(entry, terms=record.opening.terms)
        return replace(entry, terms=record.opening.terms, market=notice.market, currency=notice.currency)

    def _explain_held(self, entry: Entry, held: Entry) -> Entry:
        entry = replace(entry, terms=held.terms, market=held.market, currency=held.currency)
        paid = (
            self.history.runs.round(held.round or 0)
            if held.terms and self._is_explained(held.terms)
            else None
        )
        return itemised(entry, paid) if paid else entry

    def _explain_waiting(self, record: RoundRecord) -> None:
        """Adds the auditor's figures to a round's entries. What cannot be read is left unexplained."""
        paid = None
        if self._is_explained(record.opening.terms):
            with suppress(*MALFORMED):
                paid = recompute_round(self._ledger, record, self.history.periods)
        for place in self._waiting.pop(record.number):
            entry = self._with_round(self.entries[place], record)
            self.entries[place] = itemised(entry, paid) if paid else entry
