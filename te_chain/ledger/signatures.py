"""EIP-712 digests. Each is bound to one chain and one contract."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from eth_abi.exceptions import EncodingError

from te_chain.chain import address_bytes, keccak
from te_chain.chain.recursion import restore_recursion_limit
from te_chain.core.errors import InputError
from te_chain.ledger.contract import Contract

_DOMAIN = "EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)"
BID = "Bid(uint24 round,address account,uint16 revision,bytes payload)"
_APPROVAL = "Approval(uint24 round,bytes32 resultHash)"
_DEAL = "uint32 index,address seller,address buyer,uint8 period,uint48 quantityJ,int48 price,int48 charge"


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
    trades_hash: bytes = bytes(32)  # of all the result's trades, so that renegotiating them voids this

    @property
    def deal(self) -> tuple[int | str, ...]:
        """The fields of the contracts' `Trade`."""
        figures = (self.period, self.quantity_j, self.price_nano, self.charge_nano)
        return (self.index, self.seller, self.buyer, *figures)


def bid_digest(bidding: Contract, round_number: int, account: str, revision: int, payload: bytes) -> bytes:
    return digest_of(typed_data(bidding, BID, (round_number, account, revision, payload)))


def approval_digest(clearing: Contract, round_number: int, result_hash: bytes) -> bytes:
    return digest_of(typed_data(clearing, _APPROVAL, (round_number, result_hash)))


def trade_digest(clearing: Contract, trade: TradeTerms, epoch: int = 0) -> bytes:
    """Returns what a party signs. `epoch` is its entry in `Directory.signature_epochs`, if it has one."""
    if clearing.version == 1:
        return digest_of(typed_data(clearing, f"Trade(uint24 round,{_DEAL})", (trade.round, *trade.deal)))
    struct = f"Trade(uint24 round,bytes32 tradesHash,uint8 epoch,{_DEAL})"
    return digest_of(typed_data(clearing, struct, (trade.round, trade.trades_hash, epoch, *trade.deal)))


def hash_words(*fields: int | str | bytes) -> bytes:
    """Hashes numbers, addresses and hashes as Solidity's `keccak256(abi.encode(...))` does."""
    return keccak(b"".join(map(_word, fields)))


def typed_data(contract: Contract, struct: str, values: Sequence[int | str | bytes]) -> dict[str, Any]:
    """Builds a struct's document for `eth_signTypedData_v4`. The struct is declared as in its type hash."""
    domain = ("te-chain", str(contract.version), contract.chain.chain_id, contract.address)
    types, named = {}, []
    for declaration, members in ((_DOMAIN, domain), (struct, values)):
        name, _, listed = declaration.removesuffix(")").partition("(")
        types[name] = [dict(zip(("type", "name"), part.split(), strict=True)) for part in listed.split(",")]
        named.append({field["name"]: value for field, value in zip(types[name], members, strict=True)})
    return {"types": types, "primaryType": name, "domain": named[0], "message": named[1]}


def digest_of(document: dict[str, Any]) -> bytes:
    """Returns the hash that signs an EIP-712 document."""
    from eth_account.messages import encode_typed_data

    restore_recursion_limit()
    try:
        message = encode_typed_data(full_message=document)
    except EncodingError as error:
        raise InputError(f"a value is outside the range that the contracts hold: {error}") from None
    return keccak(b"\x19" + message.version + message.header + message.body)


def _word(field: int | str | bytes) -> bytes:
    if isinstance(field, int):
        return (field % 2**256).to_bytes(32)
    return address_bytes(field).rjust(32, b"\0") if isinstance(field, str) else field
