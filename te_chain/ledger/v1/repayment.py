"""Repaying a debt in version 1, where that takes the debtor's own transaction or signature."""

from typing import Any

from te_chain.chain import Tx
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.signatures import typed_data

_REPAYMENT = "Repayment(address account,uint96 amount,uint256 nonce,uint256 deadline)"


def repayment_data(ledger: Ledger, account: str, units: int, deadline: int) -> dict[str, Any]:
    """Returns what a debtor signs, so that a relayer can repay its whole debt from its free balance."""
    nonce = ledger.exchange.call("nonces", account)
    return typed_data(ledger.exchange, _REPAYMENT, (account, str(units), nonce, deadline))


def signed_repayment_tx(ledger: Ledger, account: str, deadline: int, signature: bytes) -> Tx:
    return ledger.exchange.tx("repaySigned", account, deadline, signature)
