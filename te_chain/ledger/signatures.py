"""EIP-712 digests. Each is bound to one chain and one contract."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

from te_chain.chain import address_bytes, keccak
from te_chain.ledger.contract import Contract

_NAME_AND_VERSION = ("te-chain", "1")
_DOMAIN = "EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)"
_BID = "Bid(uint24 round,address account,uint16 revision,bytes payload)"
_APPROVAL = "Approval(uint24 round,bytes32 resultHash)"
_WITHDRAWAL = "Withdrawal(address account,address to,uint96 amount,uint256 nonce,uint256 deadline)"
_REPAYMENT = "Repayment(address account,uint96 amount,uint256 nonce,uint256 deadline)"
_TRADE = (
    "Trade(uint24 round,uint32 index,address seller,address buyer,uint8 period,uint48 quantityJ,"
    "int48 price,int48 charge)"
)


@dataclass(frozen=True, slots=True)
class TradeTerms:
    """What both parties to a bilateral trade sign."""

    round: int
    index: int
    seller: str
    buyer: str
    period: int
    quantity_j: int
    price_nano: int
    charge_nano: int


def bid_digest(exchange: Contract, round_number: int, account: str, revision: int, payload: bytes) -> bytes:
    return _digest(exchange, _BID, round_number, account, revision, keccak(payload))


def withdrawal_digest(
    exchange: Contract, account: str, to: str, units: int, nonce: int, deadline: int
) -> bytes:
    return _digest(exchange, _WITHDRAWAL, account, to, units, nonce, deadline)


def repayment_digest(exchange: Contract, account: str, units: int, nonce: int, deadline: int) -> bytes:
    return _digest(exchange, _REPAYMENT, account, units, nonce, deadline)


def approval_digest(clearing: Contract, round_number: int, result_hash: bytes) -> bytes:
    return _digest(clearing, _APPROVAL, round_number, result_hash)


def trade_digest(clearing: Contract, trade: TradeTerms) -> bytes:
    return _digest(clearing, _TRADE, *astuple(trade))


def typed_data(exchange: Contract, kind: str, values: Sequence[int | str]) -> dict[str, Any]:
    """A "Bid", "Withdrawal" or "Repayment" as a wallet's `eth_signTypedData_v4` takes it."""
    types = {}
    for text in (_DOMAIN, {"Bid": _BID, "Withdrawal": _WITHDRAWAL, "Repayment": _REPAYMENT}[kind]):
        name, _, fields = text.removesuffix(")").partition("(")
        types[name] = [dict(zip(("type", "name"), own.split(), strict=True)) for own in fields.split(",")]
    domain = (*_NAME_AND_VERSION, exchange.chain.chain_id, exchange.address)
    named = [
        {field["name"]: value for field, value in zip(types[name], own, strict=True)}
        for name, own in (("EIP712Domain", domain), (kind, values))
    ]
    return {"types": types, "primaryType": kind, "domain": named[0], "message": named[1]}


def hash_words(*fields: int | str | bytes) -> bytes:
    """The hash of numbers, addresses and hashes, each in one ABI word."""
    return keccak(b"".join(map(_word, fields)))


def _digest(contract: Contract, kind: str, *fields: int | str | bytes) -> bytes:
    names = (keccak(text.encode()) for text in (_DOMAIN, *_NAME_AND_VERSION))
    domain = hash_words(*names, contract.chain.chain_id, contract.address)
    return keccak(b"\x19\x01" + domain + hash_words(keccak(kind.encode()), *fields))


def _word(field: int | str | bytes) -> bytes:
    if isinstance(field, int):
        return (field % 2**256).to_bytes(32)
    return address_bytes(field).rjust(32, b"\0") if isinstance(field, str) else field
