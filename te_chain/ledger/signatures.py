"""EIP-712 digests. Each is bound to one chain and one contract."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

from eth_abi.exceptions import EncodingError

from te_chain.chain import address_bytes, keccak
from te_chain.chain.recursion import restore_recursion_limit
from te_chain.core.errors import InputError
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
    return _digest(exchange, _BID, round_number, account, revision, payload)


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
    """Returns a "Bid", "Withdrawal" or "Repayment" as a wallet's `eth_signTypedData_v4` takes it."""
    return _typed(exchange, {"Bid": _BID, "Withdrawal": _WITHDRAWAL, "Repayment": _REPAYMENT}[kind], values)


def hash_words(*fields: int | str | bytes) -> bytes:
    """Hashes numbers, addresses and hashes as Solidity's `keccak256(abi.encode(...))` does."""
    return keccak(b"".join(map(_word, fields)))


def _typed(contract: Contract, struct: str, values: Sequence[int | str | bytes]) -> dict[str, Any]:
    """Builds the EIP-712 document of a struct, which is declared as in its type hash."""
    domain = (*_NAME_AND_VERSION, contract.chain.chain_id, contract.address)
    types, named = {}, []
    for declaration, members in ((_DOMAIN, domain), (struct, values)):
        name, _, listed = declaration.removesuffix(")").partition("(")
        types[name] = [dict(zip(("type", "name"), part.split(), strict=True)) for part in listed.split(",")]
        named.append({field["name"]: value for field, value in zip(types[name], members, strict=True)})
    return {"types": types, "primaryType": name, "domain": named[0], "message": named[1]}


def _digest(contract: Contract, struct: str, *values: int | str | bytes) -> bytes:
    from eth_account.messages import encode_typed_data

    restore_recursion_limit()
    try:
        message = encode_typed_data(full_message=_typed(contract, struct, values))
    except EncodingError as error:
        raise InputError(f"a value is outside the range that the contracts hold: {error}") from None
    return keccak(b"\x19" + message.version + message.header + message.body)


def _word(field: int | str | bytes) -> bytes:
    if isinstance(field, int):
        return (field % 2**256).to_bytes(32)
    return address_bytes(field).rjust(32, b"\0") if isinstance(field, str) else field
