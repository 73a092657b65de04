"""Collecting the signatures of a bilateral result."""

from collections.abc import Callable

from te_chain.chain import recover
from te_chain.core.results import Result
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.posting import TradeSignatures, trade_terms
from te_chain.ledger.records import RoundRecord
from te_chain.ledger.signatures import TradeTerms, trade_digest
from te_chain.markets import negotiated_market
from te_chain.markets.auction import Auction

# Asks the party with an address to sign a trade. It answers None to refuse.
Signer = Callable[[str, TradeTerms], bytes | None]


def signed_result(
    ledger: Ledger, record: RoundRecord, auction: Auction, result: Result, ask: Signer
) -> tuple[Result, TradeSignatures]:
    """Returns the result without the trades of parties that do not sign, and the signatures of the rest."""
    refusers: set[str] = set()
    while result.trades:
        signatures = {}
        known = len(refusers)
        for deal in trade_terms(record, auction.book, result):
            for party in (deal.seller, deal.buyer):
                signature = ask(party, deal)
                if signature and recover(trade_digest(ledger.clearing, deal), signature) == party:
                    signatures[deal.index, party] = signature
                else:
                    refusers.add(ledger.directory().name(party))
        if len(refusers) == known:
            return result, signatures
        result = negotiated_market(auction.market).without_parties(auction, result, frozenset(refusers))
    return result, {}
