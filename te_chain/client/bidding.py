"""One account's bid in one round: by its own transaction, signed for a relayer, or sealed."""

from dataclasses import replace

from te_chain.chain import Key, Receipt, Tx
from te_chain.client import relaying
from te_chain.client.funds import cover_units, tokens
from te_chain.client.members import check_signer, member_of
from te_chain.client.orders import Orders, bid_of, check_bid
from te_chain.client.published import read_auction, read_notice
from te_chain.core.errors import InputError
from te_chain.core.money import collateral_units, lock_unit
from te_chain.core.orders import Bid, Json
from te_chain.inputs.messages import warn
from te_chain.ledger import bidding
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import RoundRecord
from te_chain.ledger.refusals import SENTENCES, RefusedError, utc_text
from te_chain.ledger.wire import decode_payload, encode_payloads


class Bidder:
    """One account's bidding in one round, starting from the round as it was read.

    `with_orders`, `repriced` and `without` build the bid that should stand next. `send`, `sign` and `seal`
    submit it. `next_txs` and `next_signed` only prepare it, for a caller that sends many bids in a batch.
    """

    def __init__(self, ledger: Ledger, key: Key, record: RoundRecord, account: str | None = None) -> None:
        """`key` is the account's own, or else the bidding key or the new owner of `account`."""
        self.ledger, self.key, self.record, self.account = ledger, key, record, account or key.address
        if self.account != key.address:
            check_signer(ledger, key, self.account)
        self.is_continuous = record.opening.terms.rule.traits.continuous
        self._entries = [entry for entry in record.standing if entry.account == self.account]
        self.payloads = {entry.part: entry.payload for entry in self._entries}

    @property
    def _previous(self) -> bytes:
        """The standing payload of a continuous auction. It may have traded, so later bids repeat it."""
        return self.payloads.get(0, b"") if self.is_continuous else b""

    @property
    def _kept(self) -> Bid:
        name = self.ledger.directory().name(self.account)
        orders, details = decode_payload(self._previous, name)
        return Bid(name, orders, details=details)

    @property
    def has_bid(self) -> bool:
        return bool(self.payloads) or self.account in self.record.commitments

    def with_orders(self, orders: Orders) -> Bid:
        """Returns the bid of these orders. In a continuous auction they are added to the standing bid."""
        member, auction = member_of(self.ledger, self.account), read_auction(self.ledger, self.record)
        bid = bid_of(orders, member, auction, read_notice(self.ledger, self.record.document).currency)
        if bid.orders and self._kept.orders:
            bid = replace(bid, orders=self._kept.orders + bid.orders, details=self._kept.details)
        check_bid(bid, member, auction)
        baselines_j = auction.parameters.get("baselines_j")
        has_baseline = isinstance(baselines_j, dict) and baselines_j.get(member.name)
        if auction.terms.rule.is_flexibility and not has_baseline:
            warn(
                f"round {self.record.number} has no baseline for {member.name}, so only export counts as "
                "delivery, and using less earns nothing. The requester sets baselines before it opens a round"
            )
        return bid

    def repriced(self, order_number: int, price_nano: int) -> Bid:
        orders = list(self._kept.orders)
        orders[self._place(order_number)] = replace(orders[self._place(order_number)], price_nano=price_nano)
        return replace(self._kept, orders=tuple(orders))

    def without(self, order_number: int | None = None) -> Bid:
        """Returns a cancellation. In a continuous auction it withdraws the rest of one order, or all."""
        if not self.has_bid:
            member_of(self.ledger, self.account)  # A wrong key must not seem to have cancelled.
        places = range(len(self._kept.orders)) if order_number is None else [self._place(order_number)]
        orders = (
            replace(order, withdrawn=True) if place in places else order
            for place, order in enumerate(self._kept.orders)
        )
        return replace(self._kept, orders=tuple(orders))

    def lacks_parts_of(self, bid: Bid) -> bool:
        """Whether what stands is only the beginning of this bid."""
        payloads = dict(enumerate(encode_payloads(bid)))
        return self.payloads.items() < payloads.items()

    def next_txs(self, bid: Bid) -> list[Tx]:
        """Returns the transactions that make `bid` the standing one, and from then on takes it to stand.

        A bid with no orders cancels, and also ends a sealed bid and voids a signed one.
        """
        ledger, number, payloads = self.ledger, self.record.number, encode_payloads(bid)
        self._check_open(bid)
        txs = bidding.bid_txs(ledger, number, bid, self._previous)
        if len(payloads) > 1:
            txs = [tx for part, tx in enumerate(txs) if self.payloads.get(part) != payloads[part]]
        stale = [part for part in self.payloads if part >= max(len(payloads), 1)]
        txs += [ledger.exchange.tx("cancel", number, part) for part in stale]
        if not payloads and self.account in self.record.commitments:
            txs.insert(0, ledger.bidding.tx("uncommit", number))
        self.payloads = dict(enumerate(payloads))
        return txs

    def next_signed(self, bid: Bid, revision: int) -> bidding.SignedBid:
        """Signs `bid` for a relayer, and from then on takes it to stand."""
        payload = self._payload(bid)
        signed = bidding.sign_bid(
            self.ledger, self.key, self.record.number, revision, payload, self._previous, self.account
        )
        self.payloads = {0: payload} if payload else {}
        return signed

    def send(self, bid: Bid) -> list[Receipt]:
        """Makes `bid` the standing one. A key that is not the account's own relays its signature."""
        if self.account != self.key.address:
            signed = self.next_signed(bid, self._checked_revision(bid))
            return [self.ledger.send(self.key, bidding.relay_tx(self.ledger, self.record.number, [signed]))]
        return [self.ledger.send(self.key, tx) for tx in self.next_txs(bid)]

    def sign(self, bid: Bid) -> Json:
        """Returns `bid` as a signed document for `te-chain relay`."""
        revision = self._checked_revision(bid)
        self._warn_if_short(bid, "it is relayed")
        return relaying.bid_document(
            self.ledger, self.record.number, revision, self.next_signed(bid, revision)
        )

    def _checked_revision(self, bid: Bid) -> int:
        """Returns the revision to sign, if a signature can make this bid stand."""
        ledger, record = self.ledger, self.record
        if ledger.chain.now() >= record.opening.gate_closes:
            closed = SENTENCES["GateClosed"].format(
                round=record.number, closedAt=utc_text(record.opening.gate_closes)
            )
            raise RefusedError(closed, "GateClosed")
        self._check_open(bid)
        if not bid.orders and self.account in record.commitments:
            raise InputError("a sealed bid is cancelled only by your own transaction, not by a signature")
        return int(ledger.exchange.call("nextRevision", record.number, self.account, 0))

    def seal(self, bid: Bid) -> list[Receipt]:
        """Commits to `bid` without showing it. It withdraws the account's open bid."""
        self._check_own_key()
        if self._previous:
            raise InputError("a sealed bid cannot follow an open one in a continuous auction")
        tx = bidding.commit_tx(self.ledger, self.key, self.record.number, self._payload(bid))
        receipt = self.ledger.send(self.key, tx)
        bond_units = self.record.opening.reveal_bond_micro * lock_unit(self.ledger.decimals)
        self._warn_if_short(bid, "you reveal it, or its bond is lost", bond_units)
        return [receipt]

    def reveal(self, bid: Bid) -> list[Receipt]:
        """Shows the sealed bid, once the gate has closed."""
        self._check_own_key()
        tx = bidding.reveal_tx(self.ledger, self.key, self.record.number, self._payload(bid))
        # Trying it shows the bid to the node, which must not happen before the gate has closed.
        opening = self.record.opening
        if opening.reveal_window_s and self.ledger.chain.now() < opening.gate_closes:
            times = {"from": utc_text(opening.gate_closes), "until": utc_text(opening.book_closes)}
            raise RefusedError(SENTENCES["NotRevealTime"].format_map(times), "NotRevealTime")
        return [self.ledger.send(self.key, tx)]

    def _check_own_key(self) -> None:
        if self.account != self.key.address:
            raise InputError("a sealed bid needs the account's own key")

    def _check_open(self, bid: Bid) -> None:
        if self.record.dismissed:
            raise RefusedError(f"the operator has dismissed round {self.record.number}.", "GateClosed")
        if self.is_continuous and bid.orders and self.account in self.record.commitments:
            raise InputError("after an open bid, your sealed one could not be revealed here; cancel it first")

    def _place(self, order_number: int) -> int:
        if not self.is_continuous:
            raise InputError("single orders change only in a continuous auction; send the whole bid again")
        if not 1 <= order_number <= len(self._kept.orders):
            raise InputError(
                f"the standing bid has {len(self._kept.orders)} orders, and no order {order_number}"
            )
        return order_number - 1

    def _payload(self, bid: Bid) -> bytes:
        payloads = encode_payloads(bid) or [b""]
        if len(payloads) > 1 or any(self.payloads.keys()):
            raise InputError(
                "a bid in several parts needs its own transactions, and cannot be signed or sealed"
            )
        return payloads[0]

    def _warn_if_short(self, bid: Bid, moment: str, returned_units: int = 0) -> None:
        ledger = self.ledger
        locked_micro = sum(entry.lock_micro for entry in self._entries)
        free_units = ledger.balances(self.account).free_units - cover_units(ledger, self.account)
        held_units = free_units + locked_micro * lock_unit(ledger.decimals)
        needed_units = collateral_units(bid, self.record.opening.terms, ledger.decimals)
        if (short_units := needed_units - held_units - returned_units) > 0:
            warn(f"this bid needs more collateral: deposit {tokens(ledger, short_units):f} before {moment}")
