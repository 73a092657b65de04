"""The transactions that place a bid: one's own, relayed, or sealed."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass

from te_chain.chain import Key, Tx, address_bytes, keccak
from te_chain.core.orders import Bid
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.signatures import bid_digest, hash_words
from te_chain.ledger.wire import encode_payloads

_RELAY_GAS = 10_000_000
_RELAY_BYTES = 100_000
_MOST_PACKED = 256


@dataclass(frozen=True)
class SignedBid:
    """An empty payload cancels. `previous` is the standing payload, needed in a continuous auction only."""

    account: str
    payload: bytes
    signature: bytes
    previous: bytes = b""
    revision: int | None = None  # as signed; if it is not known, relaying costs more


def bid_txs(ledger: Ledger, round_number: int, bid: Bid, previous: bytes = b"") -> list[Tx]:
    """Returns what makes `bid` the standing one. With no orders it cancels; with `previous` it amends."""
    payloads = encode_payloads(bid)
    if not payloads:
        return [ledger.exchange.tx("cancel", round_number, 0, gas=_gas(b""))]
    first, *others = payloads
    call = ("amend", round_number, previous, first) if previous else ("bid", round_number, first)
    return [
        ledger.exchange.tx(*call, gas=_gas(previous + first)),
        *(
            ledger.exchange.tx("bidPart", round_number, part, payload, gas=_gas(payload))
            for part, payload in enumerate(others, start=1)
        ),
    ]


def sign_bid(
    ledger: Ledger,
    key: Key,
    round_number: int,
    revision: int,
    payload: bytes,
    previous: bytes = b"",
    account: str | None = None,
) -> SignedBid:
    """Signs a bid for the key's own account, or for one whose bidding key it is.

    `revision` is the exchange's `nextRevision` for that account.
    """
    account = account or key.address
    digest = bid_digest(ledger.bidding, round_number, account, revision, payload)
    return SignedBid(account, payload, key.sign_hash(digest), previous, revision)


def relay_batches(bids: Sequence[SignedBid]) -> Iterator[list[SignedBid]]:
    """Runs of bids that each fit one transaction."""
    batch: list[SignedBid] = []
    gas = size = 0
    for bid in bids:
        bid_gas, bid_size = _gas(bid.previous + bid.payload), len(bid.previous + bid.payload) + 400
        if batch and (gas + bid_gas > _RELAY_GAS or size + bid_size > _RELAY_BYTES):
            yield batch
            batch, gas, size = [], 0, 0
        batch.append(bid)
        gas, size = gas + bid_gas, size + bid_size
    if batch:
        yield batch


def relay_tx(ledger: Ledger, round_number: int, batch: Sequence[SignedBid]) -> Tx:
    packed = [_pack(bid) for bid in batch]
    if ledger.version > 1 and all(packed) and len(batch) <= _MOST_PACKED:
        return ledger.bidding.tx("relayPacked", round_number, b"".join(packed))
    return ledger.bidding.tx("relay", round_number, [asdict(bid) for bid in batch])


def commit_tx(ledger: Ledger, key: Key, round_number: int, payload: bytes) -> Tx:
    contract, salt = ledger.bidding, _salt(ledger, key, round_number)
    sealed = hash_words(
        ledger.chain.chain_id, contract.address, round_number, key.address, salt, keccak(payload)
    )
    return contract.tx("commit", round_number, sealed)


def reveal_tx(ledger: Ledger, key: Key, round_number: int, payload: bytes) -> Tx:
    return ledger.bidding.tx("reveal", round_number, payload, _salt(ledger, key, round_number))


def _pack(bid: SignedBid) -> bytes:
    """Returns a bid as `relayPacked` takes it, or nothing if it does not fit."""
    pieces = (bid.previous, bid.payload, bid.signature)
    if bid.revision is None or max(map(len, pieces)) >= 2**16:
        return b""
    head = b"".join(number.to_bytes(2) for number in (bid.revision, *map(len, pieces)))
    return address_bytes(bid.account) + head + b"".join(pieces)


def _salt(ledger: Ledger, key: Key, round_number: int) -> bytes:
    """Signatures are deterministic, so only the key's owner can make this, and there is no salt to lose."""
    subject = hash_words(
        keccak(b"te-chain salt"), ledger.chain.chain_id, ledger.exchange.address, round_number
    )
    return keccak(key.sign_hash(subject))


def _gas(payload: bytes) -> int:
    """An upper bound, so that bids can be sent in batches with no estimate."""
    return 110_000 + 200 * len(payload)
