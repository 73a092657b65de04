"""The accounts that an agent process bids for, and how their bids reach the ledger."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from te_chain.chain import Key
from te_chain.client.bidding import Bidder
from te_chain.client.relaying import bid_document, relay
from te_chain.core.errors import InputError
from te_chain.core.orders import Bid, Json
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import RoundRecord
from te_chain.ledger.refusals import RefusedError


@dataclass(frozen=True)
class Party:
    """An account, with a key that can bid for it."""

    name: str  # in the scenario; the ledger may know it by a pseudonym
    account: str
    key: Key  # the account's own, or its bidding key


def send_bids(
    ledger: Ledger,
    record: RoundRecord,
    bids: Sequence[tuple[Party, Bid]],
    relayer: Key | None = None,
    relaying: AbstractContextManager[object] | None = None,
) -> dict[str, str]:
    """Sends bids in order, and returns the reason for each refusal, by account.

    A `relayer` sends those of bidding keys in batches, while it holds the lock `relaying`. Without one, each
    key pays for its own gas.
    """
    bidders: dict[str, Bidder] = {}
    revisions: dict[str, int] = {}
    signed: dict[str, Json] = {}  # by place in `bids`
    refusals: dict[str, str] = {}
    for place, (party, bid) in enumerate(bids):
        account = party.account
        try:
            if account not in bidders:
                bidders[account] = Bidder(ledger, party.key, record, account)
            if relayer is None or party.key.address == account:
                if account not in refusals:
                    bidders[account].send(bid)
                continue
            if account not in revisions:
                revisions[account] = ledger.exchange.call("nextRevision", record.number, account, 0)
            revision, revisions[account] = revisions[account], revisions[account] + 1
            signed_bid = bidders[account].next_signed(bid, revision)
            signed[str(place)] = bid_document(ledger, record.number, revision, signed_bid)
        except (RefusedError, InputError) as refusal:
            refusals.setdefault(account, str(refusal))
    if relayer and signed:
        with relaying or nullcontext():
            dropped = relay(ledger, relayer, signed).dropped
        for name, reason in dropped.items():
            refusals.setdefault(bids[int(name)][0].account, reason)
    return refusals
