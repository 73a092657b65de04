"""A result in the form that the clearing contract checks, and its way there."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from te_chain.chain import Key, Receipt, Tx, address_bytes, keccak
from te_chain.core.errors import MarketError
from te_chain.core.money import uplift_value
from te_chain.core.orders import Book, Role
from te_chain.core.results import NodalPrice, Result
from te_chain.core.terms import Rule
from te_chain.ledger.contract import items, pack
from te_chain.ledger.documents import encode_document
from te_chain.ledger.fills import encode_quantity
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.opening import NO_HASH
from te_chain.ledger.records import Entry, RoundRecord, next_tally
from te_chain.ledger.signatures import TradeTerms, approval_digest, hash_words
from te_chain.ledger.wire import BASELINE_BYTES, DELIVERY_BYTES, POSITION_BYTES, order_count, signed_bytes

EVIDENCE_FORMAT = 1
PRICE_PARTS = ("energy_nano", "loss_nano", "congestion_nano", "voltage_nano")
PAGE_PRICES = 512
# The contract has a quick loop for these rules. Under the first, the verifier reads each order too.
_NODAL_ORDER_GAS = {Rule.NODAL: 2_100, Rule.DAY_AHEAD: 1_400}

# Signatures by trade index and signer.
TradeSignatures = Mapping[tuple[int, str], bytes]


@dataclass(frozen=True)
class Limits:
    """How much one chunk takes. The first three are the contract's; the others suit common networks."""

    positions: int = 128
    position_bytes: int = 49_152
    readings: int = 4096
    calldata_bytes: int = 100_000
    gas: int = 9_000_000


@dataclass
class Chunk:
    book: bytes = b""
    fills: bytes = b""
    pages: set[int] = field(default_factory=set)
    positions: int = 0
    position_bytes: int = 0
    readings: int = 0
    gas: int = 0

    def __add__(self, other: "Chunk") -> "Chunk":
        return Chunk(
            self.book + other.book,
            self.fills + other.fills,
            self.pages | other.pages,
            self.positions + other.positions,
            self.position_bytes + other.position_bytes,
            self.readings + other.readings,
            self.gas + other.gas,
        )

    def within(self, limits: Limits) -> bool:
        size = len(self.book) + len(self.fills) + len(self.pages) * PAGE_PRICES * 6
        return (
            self.positions <= limits.positions
            and self.position_bytes <= limits.position_bytes
            and self.readings <= limits.readings
            and size <= limits.calldata_bytes
            and self.gas + 30 * size <= limits.gas
        )


@dataclass(frozen=True)
class Posting:
    round_number: int
    chunks: Sequence[Chunk]
    pages: Sequence[bytes]
    losses_j: Sequence[int]
    evidence: bytes
    pieces: Sequence[bytes]  # published apart, if the evidence is long
    version: int
    trades_hash: bytes = NO_HASH
    proof_hash: bytes = NO_HASH

    @cached_property
    def header(self) -> dict[str, Any]:
        return {
            "round": self.round_number,
            "chunkHashes": [keccak(keccak(chunk.book) + keccak(chunk.fills)) for chunk in self.chunks],
            "pageHashes": [keccak(page) for page in self.pages],
            "lossesJ": list(self.losses_j),
            "evidenceHash": keccak(self.evidence),
            "tradesHash": self.trades_hash,
            "proofHash": self.proof_hash,
        }

    @cached_property
    def result_hash(self) -> bytes:
        return keccak(pack(items("Clearing", "function", self.version)["post"].inputs[:1], [self.header]))

    def tx(self, ledger: Ledger, index: int, tally: bytes) -> Tx:
        chunk = self.chunks[index]
        pages = [page if number in chunk.pages else b"" for number, page in enumerate(self.pages)]
        data = {"book": chunk.book, "fills": chunk.fills, "pricePages": pages}
        return ledger.clearing.tx("post", self.header, data, tally, b"" if index else self.evidence)


def price_pages(prices: Sequence[NodalPrice], rule: Rule) -> list[bytes]:
    """The table that the contract reads, by bus and then period."""
    cells = sorted(prices, key=lambda price: (price.bus, price.period)) if rule.uses_price_table else []
    table = b"".join(signed_bytes(price.price_nano, 6) for price in cells)
    return [table[start : start + PAGE_PRICES * 6] for start in range(0, len(table), PAGE_PRICES * 6)]


def trade_terms(record: RoundRecord, book: Book, result: Result) -> list[TradeTerms]:
    """What the parties to each of a result's trades must sign."""
    pairs = zip(record.standing, record.order_places(), strict=True)
    owners = {place: entry.account for entry, places in pairs for place in places}
    deals = [
        TradeTerms(
            record.number,
            index,
            owners[trade.sell_order],
            owners[trade.buy_order],
            book.orders[trade.sell_order].period,
            trade.quantity_j,
            trade.price_nano,
            trade.charge_nano,
        )
        for index, trade in enumerate(result.trades)
    ]
    # The contract meets the sellers' sides in the order of the book's entries.
    ranks = {place: rank for rank, place in enumerate(owners)}
    trades_hash = NO_HASH
    for deal in sorted(deals, key=lambda deal: ranks[result.trades[deal.index].sell_order]):
        trades_hash = hash_words(trades_hash, hash_words(*deal.deal))
    return [replace(deal, trades_hash=trades_hash) for deal in deals]


def prepare(
    record: RoundRecord,
    book: Book,
    result: Result,
    signatures: TradeSignatures | None = None,
    limits: Limits | None = None,
    proof_hash: bytes = NO_HASH,
) -> Posting:
    """Encodes a result of `book`, which is the record's, and cuts it into chunks."""
    chunks = [Chunk()]
    try:
        for piece in _pieces(record, book, result, signatures or {}):
            joined = chunks[-1] + piece
            if joined.within(limits or Limits()) or not chunks[-1].book:
                chunks[-1] = joined
            else:
                chunks.append(piece)
        pages = price_pages(result.prices, record.opening.terms.rule)
    except OverflowError:
        raise MarketError(
            "a price or quantity of the result is outside the range that the contracts hold"
        ) from None
    parts = [[getattr(price, part) for price in result.prices] for part in PRICE_PARTS]
    evidence, pieces = encode_document(
        {"format": EVIDENCE_FORMAT, "prices": parts, "evidence": result.evidence}
    )
    trades_hash = trade_terms(record, book, result)[0].trades_hash if result.trades else NO_HASH
    return Posting(
        record.number,
        chunks,
        pages,
        result.losses_j,
        evidence,
        pieces,
        record.version,
        trades_hash,
        proof_hash,
    )


def post(ledger: Ledger, key: Key, record: RoundRecord, posting: Posting) -> list[Receipt]:
    """Sends the chunks that `record` does not show yet, so an interrupted posting carries on."""
    proposal = record.proposals.get(posting.result_hash)
    done = proposal.chunks if proposal else []
    tally = done[-1].tally if done else b""
    receipts = ledger.publish(key, posting.pieces)
    for index in range(len(done), len(posting.chunks)):
        receipts.append(ledger.send(key, posting.tx(ledger, index, tally)))
        tally = next_tally(ledger.clearing.event_in(receipts[-1], "ChunkChecked"))
    return receipts


def approve_tx(ledger: Ledger, oracles: Sequence[Key], round_number: int, result_hash: bytes) -> Tx:
    """Returns what records the oracles' signatures of a result. Anyone can send it."""
    digest = approval_digest(ledger.clearing, round_number, result_hash)
    approvals = [{"oracle": key.address, "signature": key.sign_hash(digest)} for key in oracles]
    signed = approvals if ledger.version > 1 else [approval["signature"] for approval in approvals]
    return ledger.clearing.tx("approve", round_number, result_hash, signed)


def void_tx(ledger: Ledger, round_number: int, reason: str) -> Tx:
    """Returns the arbiter's transaction that cancels a cleared round."""
    ledger.require_version_2("An arbiter")
    return ledger.clearing.tx("voidResult", round_number, reason)


def _pieces(record: RoundRecord, book: Book, result: Result, signatures: TradeSignatures) -> Iterator[Chunk]:
    """A chunk for each entry of the book."""
    terms = record.opening.terms
    sides = _trade_sides(record, book, result, signatures)
    all_places = iter(record.order_places())
    for entry in record.entries:
        if entry.replaced:
            yield Chunk((entry.word | 1 << 16).to_bytes(32) + keccak(entry.payload), gas=7_000)
            continue
        places = next(all_places)
        cells = (book.orders[place].bus * terms.periods + book.orders[place].period for place in places)
        pages = {0} if terms.rule is Rule.FLEX_UNIFORM else {cell // PAGE_PRICES for cell in cells}
        metered = entry.role is Role.PLAYER
        deliveries_bytes = DELIVERY_BYTES * min(len(places), 2 * terms.periods) * metered
        trades = sum(len(sides.get(place, ())) for place in places)
        yield Chunk(
            book=entry.word.to_bytes(32) + entry.payload,
            fills=_fills(record, book, result, places, sides),
            pages=pages if terms.rule.uses_price_table else set(),
            positions=1,
            position_bytes=POSITION_BYTES
            + BASELINE_BYTES
            + (deliveries_bytes if record.version > 1 else 7 * terms.periods),
            readings=terms.periods * metered,
            gas=_gas(record, entry, trades),
        )


def _fills(
    record: RoundRecord, book: Book, result: Result, places: range, sides: Mapping[int, list[bytes]]
) -> bytes:
    rule = record.opening.terms.rule
    if rule is Rule.BILATERAL:
        return b"".join(
            len(sides.get(place, ())).to_bytes(2) + b"".join(sides.get(place, ())) for place in places
        )
    orders, fills = book.orders[places.start : places.stop], result.fills[places.start : places.stop]
    data = b"".join(
        encode_quantity(fill.quantity_j, order, record.version)
        + (b"" if rule.uses_price_table else signed_bytes(fill.price_nano, 6))
        for order, fill in zip(orders, fills, strict=True)
    )
    if rule is Rule.DAY_AHEAD:
        return data + uplift_value(orders, fills).to_bytes(16)
    if rule.is_flexibility:
        return data + signed_bytes(
            result.baselines_j.get(book.orders[places.start].participant, 0), BASELINE_BYTES
        )
    return data


def _trade_sides(
    record: RoundRecord, book: Book, result: Result, signatures: TradeSignatures
) -> dict[int, list[bytes]]:
    """For each order, its side of each of its trades."""
    sides: dict[int, list[bytes]] = {}
    for trade, deal in zip(
        result.trades, trade_terms(record, book, result) if result.trades else (), strict=True
    ):
        figures = (
            deal.quantity_j.to_bytes(6) + signed_bytes(deal.price_nano, 6) + signed_bytes(deal.charge_nano, 6)
        )
        for place, signer, other in (
            (trade.sell_order, deal.seller, deal.buyer),
            (trade.buy_order, deal.buyer, deal.seller),
        ):
            if (deal.index, signer) not in signatures:
                raise MarketError(f"{book.orders[place].participant} has not signed trade {deal.index + 1}")
            signature = signatures[deal.index, signer]
            # Version 1 takes only the 65 bytes of a key's signature.
            length = len(signature).to_bytes(2) if record.version > 1 else b""
            side = deal.index.to_bytes(4) + address_bytes(other) + figures + length + signature
            sides.setdefault(place, []).append(side)
    return sides


def _gas(record: RoundRecord, entry: Entry, trades: int) -> int:
    """Returns more than the gas of checking a bid, apart from its bytes."""
    terms = record.opening.terms
    order_gas = _NODAL_ORDER_GAS.get(terms.rule, 3_000) if record.version > 1 else 3_000
    return 5_000 + order_gas * order_count(entry.payload) + 500 * terms.periods + 40_000 * trades
