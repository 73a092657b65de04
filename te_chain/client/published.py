"""An auction on the ledger: what the opener publishes, and how anyone reads it back."""

from dataclasses import dataclass, replace
from functools import lru_cache

from te_chain.chain import keccak
from te_chain.core.errors import InputError
from te_chain.core.money import to_units_up
from te_chain.core.orders import Json
from te_chain.core.terms import Terms
from te_chain.grid.network import Network
from te_chain.ledger.documents import UnreadableError, encode_document
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import RoundRecord
from te_chain.ledger.wire import encode_payloads
from te_chain.markets import MARKETS
from te_chain.markets.auction import Auction
from te_chain.markets.fixed_load import fixed_load_bid

ROUND_FORMAT = 1


@dataclass(frozen=True)
class Notice:
    """What a round's published document says."""

    market: str
    network: Network | None
    parameters: Json
    currency: str

    def auction(self, terms: Terms) -> Auction:
        """Returns a round on these terms, with an empty book."""
        return Auction(market=self.market, terms=terms, network=self.network, parameters=self.parameters)


def round_document(auction: Auction, currency: str | None) -> tuple[bytes, list[bytes]]:
    """Returns the document that opens a round, and the pieces to publish first, such as its network."""
    document = {"format": ROUND_FORMAT, "market": auction.market, "parameters": auction.parameters}
    if currency:
        document["currency"] = currency
    pieces: list[bytes] = []
    if auction.network:
        stored, pieces = encode_document(auction.network.to_document())
        document["network"] = keccak(stored).hex()
        pieces.append(stored)
    reference, own_pieces = encode_document(document)
    return reference, pieces + own_pieces


def read_notice(ledger: Ledger, stored: bytes) -> Notice:
    """Reads a round's document. Raises UnreadableError if no market can be cleared from it."""
    try:
        document = ledger.document(stored)
        if document.get("format") != ROUND_FORMAT:
            raise ValueError(
                f"its format is {document.get('format')!r}, and this version reads {ROUND_FORMAT}"
            )
        if document["market"] not in MARKETS or not isinstance(document["parameters"], dict):
            raise ValueError(f"this version has no market {document['market']!r} with such parameters")
        digest = bytes.fromhex(document.get("network", ""))
        network = _network(ledger, digest) if digest else None
    except (KeyError, TypeError, ValueError, InputError, UnreadableError) as error:
        raise UnreadableError(f"the round's document cannot be read: {error}") from None
    return Notice(document["market"], network, document["parameters"], str(document.get("currency", "")))


def read_auction(ledger: Ledger, record: RoundRecord) -> Auction:
    """The round with its book as it stands."""
    empty = read_notice(ledger, record.document).auction(record.opening.terms)
    auction = replace(empty, book=record.book(ledger.directory().name))
    if len(auction.bus_names) != record.opening.bus_count:
        raise UnreadableError(
            f"the round has {record.opening.bus_count} buses, and its network {len(auction.bus_names)}"
        )
    return auction


def fixed_load_payloads(auction: Auction) -> list[bytes]:
    """Returns what a retailer's standing bid places in a round, if its rule has a retailer."""
    return encode_payloads(fixed_load_bid(auction, "")) if auction.terms.rule.traits.retailer else []


def ample_bond_units(auction: Auction, decimals: int) -> int:
    """A requester's escrow, or a DSO's bond that covers any likely negative rent, uplift and surplus."""
    terms = auction.terms
    if terms.rule.is_flexibility:
        return to_units_up(terms.request_j * terms.price_cap_nano, decimals)
    orders = auction.book.orders
    prices_nano = (
        terms.shortfall_price_nano,
        terms.surplus_price_nano,
        *(o.price_nano for o in orders if not o.taker),
    )
    return to_units_up(sum(order.quantity_j for order in orders) * max(map(abs, prices_nano)), decimals)


@lru_cache(maxsize=4)
def _network(ledger: Ledger, digest: bytes) -> Network:
    return Network.from_document(ledger.document(ledger.published(digest)))
