"""Standing bids: what the grid or the retailer leaves for anyone to place in each round of one shape."""

from collections.abc import Sequence

from eth_abi.abi import encode

from te_chain.chain import Tx, keccak
from te_chain.core.money import MAX_LOCKS
from te_chain.core.terms import Terms
from te_chain.ledger.directory import RoundShape
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import RoundRecord


def shape_of(terms: Terms) -> RoundShape:
    return RoundShape(terms.rule, terms.periods, terms.period_s)


def payloads_hash(payloads: Sequence[bytes]) -> bytes:
    """Returns the hash by which a round's terms name its fixed load."""
    return keccak(encode(["bytes[]"], [list(payloads)]))


def leave_standing_tx(
    ledger: Ledger,
    account: str,
    shape: RoundShape,
    payloads: Sequence[bytes] = (),
    *,
    fixed_load: bool = False,
    most_lock_micro: int = MAX_LOCKS,
) -> Tx:
    """Leaves a standing bid. With neither payloads nor `fixed_load`, it drops the one for this shape."""
    ledger.require_version_2("A standing bid")
    struct = {"rule": int(shape.rule), "periods": shape.periods, "periodS": shape.period_s}
    return ledger.bidding.tx("leaveStandingBid", account, struct, list(payloads), fixed_load, most_lock_micro)


def placing_txs(ledger: Ledger, record: RoundRecord, fixed_load: Sequence[bytes] = ()) -> dict[str, Tx]:
    """Returns, by account, what places each standing bid that a round lacks. The gate must be open.

    `fixed_load` is the payloads of the round's fixed load, for a retailer whose standing bid follows it.
    """
    shape, present = shape_of(record.opening.terms), {entry.account for entry in record.submissions}
    named = bool(fixed_load) and payloads_hash(fixed_load) == record.opening.fixed_load_hash
    return {
        account: ledger.bidding.tx(
            "placeStandingBid", record.number, account, list(fixed_load if bid.fixed_load else bid.payloads)
        )
        for (account, bid_shape), bid in ledger.directory().standing_bids.items()
        if bid_shape == shape and account not in present and (named or not bid.fixed_load)
    }
