"""A posted result, read back from its events."""

from typing import Any

from te_chain.chain import keccak
from te_chain.core.orders import Book, Side
from te_chain.core.results import Fill, NodalPrice, Result, Trade, bilateral_fills
from te_chain.core.terms import Rule
from te_chain.core.units import MAX_PRICE_NANO
from te_chain.ledger.documents import UnreadableError
from te_chain.ledger.fills import read_quantity_j
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.posting import EVIDENCE_FORMAT, PRICE_PARTS, price_pages
from te_chain.ledger.records import Proposal, RoundRecord
from te_chain.ledger.wire import BASELINE_BYTES, Reader


def read_result(ledger: Ledger, record: RoundRecord, book: Book, proposal: Proposal) -> Result:
    """Raises UnreadableError if the published prices are not the ones that the contract used."""
    terms, bus_count = record.opening.terms, record.opening.bus_count
    try:
        document = ledger.document(proposal.evidence)
    except UnreadableError as error:
        raise UnreadableError(f"the result's evidence cannot be read: {error}") from None
    prices = _prices(document, terms.periods, bus_count)
    if [keccak(page) for page in price_pages(prices, terms.rule)] != proposal.header["pageHashes"]:
        raise UnreadableError("the published prices are not the ones that the fills were paid at")

    reader = Reader(b"".join(chunk.fills for chunk in proposal.chunks))
    fills = [Fill(0, 0)] * len(book.orders)
    sides: dict[tuple[int, int, int, int], dict[Side, list[int]]] = {}
    baselines_j = {}
    for places in record.order_places():
        for place in places:
            order = book.orders[place]
            if terms.rule is Rule.BILATERAL:
                for _ in range(reader.unsigned(2)):
                    index, _other = reader.unsigned(4), reader.take(20)
                    deal = (index, reader.unsigned(6), reader.signed(6), reader.signed(6))
                    sides.setdefault(deal, {side: [] for side in Side})[order.side].append(place)
                    reader.take(reader.unsigned(2) if record.version > 1 else 65)
            elif terms.rule.uses_price_table:
                cell = 0 if terms.rule is Rule.FLEX_UNIFORM else order.period * bus_count + order.bus
                fills[place] = Fill(read_quantity_j(reader, order, record.version), prices[cell].price_nano)
            else:
                fills[place] = Fill(read_quantity_j(reader, order, record.version), reader.signed(6))
        if terms.rule is Rule.DAY_AHEAD:
            reader.take(16)
        elif terms.rule.is_flexibility and (baseline_j := reader.signed(BASELINE_BYTES)):
            baselines_j[book.orders[places.start].participant] = baseline_j
    trades = _trades(sides)
    return Result(
        fills=bilateral_fills(book.orders, trades) if trades else tuple(fills),
        losses_j=tuple(proposal.header["lossesJ"]),
        prices=prices,
        trades=trades,
        baselines_j=baselines_j,
        evidence=document["evidence"],
    )


def _trades(sides: dict[tuple[int, int, int, int], dict[Side, list[int]]]) -> tuple[Trade, ...]:
    if len({index for index, *_ in sides}) != len(sides) or any(
        len(pair[Side.SELL]) != 1 for pair in sides.values()
    ):
        raise UnreadableError("two of the result's trades have the same number")
    return tuple(
        Trade(sides[deal][Side.SELL][0], sides[deal][Side.BUY][0], *deal[1:]) for deal in sorted(sides)
    )


def _prices(document: dict[str, Any], periods: int, bus_count: int) -> tuple[NodalPrice, ...]:
    parts = document.get("prices")
    if document.get("format") != EVIDENCE_FORMAT or not isinstance(document.get("evidence"), dict):
        raise UnreadableError("the result's evidence is in an unknown format")
    if not (
        isinstance(parts, list)
        and len(parts) == len(PRICE_PARTS)
        and all(isinstance(part, list) and len(part) == periods * bus_count for part in parts)
        and all(type(value) is int for part in parts for value in part)
        and all(
            abs(sum(cell)) <= MAX_PRICE_NANO and max(map(abs, cell)) < 2**63
            for cell in zip(*parts, strict=True)
        )
    ):
        raise UnreadableError("the result does not publish a price for every bus and period")
    return tuple(
        NodalPrice(*divmod(index, bus_count), *cell) for index, cell in enumerate(zip(*parts, strict=True))
    )
