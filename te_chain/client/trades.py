"""Signing the trades of a bilateral result, and collecting every party's signatures."""

from collections.abc import Callable, Iterable, Mapping

from te_chain.chain import Key, recover
from te_chain.core.results import Result
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.posting import TradeSignatures, trade_terms
from te_chain.ledger.records import RoundRecord
from te_chain.ledger.signatures import TradeTerms, trade_digest
from te_chain.markets import negotiated_market
from te_chain.markets.auction import Auction

# Asks all parties to sign their trades in a result. Those who refuse are left out.
Collector = Callable[[Result], TradeSignatures]


def sign_trades(ledger: Ledger, keys: Mapping[str, Key], deals: Iterable[TradeTerms]) -> TradeSignatures:
    """Signs each side of a trade for which there is a key. `keys` are by the account that they sign for."""
    epochs = ledger.directory().signature_epochs
    return {
        (deal.index, party): keys[party].sign_hash(trade_digest(ledger.clearing, deal, epochs.get(party, 0)))
        for deal in deals
        for party in (deal.seller, deal.buyer)
        if party in keys
    }


def signed_result(
    ledger: Ledger, record: RoundRecord, auction: Auction, result: Result, collect: Collector
) -> tuple[Result, TradeSignatures]:
    """Returns the result without the trades of parties that do not sign, and the signatures of the rest."""
    refusers: set[str] = set()
    while result.trades:
        signatures, known, directory = collect(result), len(refusers), ledger.directory()
        for deal in trade_terms(record, auction.book, result):
            for party in (deal.seller, deal.buyer):
                digest = trade_digest(ledger.clearing, deal, directory.signature_epochs.get(party, 0))
                signature = signatures.get((deal.index, party))
                by_key = (
                    signature
                    and len(signature) == 65
                    and recover(digest, signature) in directory.signers(party)
                )
                if not by_key and not (signature and _is_by_contract(ledger, party, digest, signature)):
                    refusers.add(directory.name(party))
        if len(refusers) == known:
            return result, signatures
        result = negotiated_market(auction.market).without_parties(auction, result, frozenset(refusers))
    return result, {}


def _is_by_contract(ledger: Ledger, account: str, digest: bytes, signature: bytes) -> bool:
    return ledger.version > 1 and bool(ledger.accounts.call("isBidSignature", account, digest, signature))
