"""Posts a result with its proof, and clears a round whose oracles are late."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from te_chain.chain import Key, Receipt
from te_chain.client.commitment import is_published_network
from te_chain.client.published import read_auction
from te_chain.client.verification import verdict_on
from te_chain.core.errors import ChainError, MarketError
from te_chain.core.proofs import Proof, Witness
from te_chain.core.results import Optimality, Result
from te_chain.core.terms import Rule
from te_chain.ledger import posting, proving
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.opening import NO_HASH
from te_chain.ledger.posting import Posting, TradeSignatures
from te_chain.ledger.records import Phase, RoundRecord
from te_chain.ledger.refusals import utc_text
from te_chain.markets import market
from te_chain.markets.auction import Auction


def witness_for(auction: Auction, result: Result) -> Witness:
    """Returns what proves a nodal result."""
    from te_chain.markets.nodal.proof import build_witness

    return build_witness(auction, result)


def prepare(
    record: RoundRecord, auction: Auction, result: Result, signatures: TradeSignatures | None = None
) -> tuple[Posting, Witness | None]:
    """Encodes a result for the clearing contract, with its witness if the round needs a proof."""
    witness = witness_for(auction, result) if record.opening.is_proven else None
    proof_hash = proving.proof_hash(witness) if witness else NO_HASH
    return posting.prepare(record, auction.book, result, signatures, proof_hash=proof_hash), witness


def prove(
    ledger: Ledger, key: Key, header: Mapping[str, Any], result: Result, witness: Witness
) -> list[Receipt]:
    """Sends the proof of a result that has been posted, by anyone."""
    if proving.proof_hash(witness) != header["proofHash"]:
        # The contract would say so only at the last chunk, after the gas of all the others.
        raise MarketError("the result's header does not commit to its own fills and prices")
    pages = posting.price_pages(result.prices, Rule.NODAL)
    return proving.send_proof(partial(ledger.send, key), ledger.verifier, header, pages, witness)


def accept_proven(ledger: Ledger, key: Key, number: int, result_hash: bytes) -> Receipt:
    """Has a result that is proven globally optimal accepted with no quorum."""
    return ledger.send(key, ledger.clearing.tx("acceptProven", number, result_hash))


def why_not_yet(record: RoundRecord, now: int) -> str | None:
    """Returns why a round cannot be cleared without its oracles now, or None if it can."""
    opening = record.opening
    if record.phase is not Phase.OPEN:
        return f"it is {record.phase.name.lower()} already"
    if not opening.is_proven:
        return "it was opened without the proof, so only its oracles can clear it"
    if now < opening.oracles_late_at:
        return f"its oracles have until {utc_text(opening.oracles_late_at)}"
    if now >= opening.result_deadline:
        return "its deadline has passed. `te-chain settle` releases its bids"
    return None


def clear_without_oracles(ledger: Ledger, key: Key, record: RoundRecord) -> list[Receipt]:
    """Clears a round, posts the result and its proof, and has it accepted. It skips what is done already.

    Raises MarketError if the result cannot be proven globally optimal, which is all that replaces a quorum.
    """
    number = record.number
    if cause := why_not_yet(record, ledger.chain.now()):
        raise ChainError(f"round {number} cannot be cleared by a proof: {cause}.")
    auction = read_auction(ledger, record)
    if not is_published_network(auction, record.opening.network_hash):
        raise MarketError(f"round {number} commits the verifier to another network than the one it published")
    result = market(auction.market).clear(auction)
    needs_quorum = MarketError(
        f"round {number}'s best result cannot be proven globally optimal, so it needs a quorum of oracles. "
        "That is usual at negative prices and at upper voltage limits"
    )
    if verdict_on(auction, result).optimality is not Optimality.GLOBAL:
        raise needs_quorum
    prepared, witness = prepare(record, auction, result)
    receipts = posting.post(ledger, key, record, prepared)
    if witness and proving.proof_of(ledger.verifier, prepared.result_hash) is not Proof.GLOBAL:
        receipts += prove(ledger, key, prepared.header, result, witness)
        if ledger.verifier.event_in(receipts[-1], "ResultProven").args["proof"] != Proof.GLOBAL:
            raise needs_quorum
    return [*receipts, accept_proven(ledger, key, number, prepared.result_hash)]
