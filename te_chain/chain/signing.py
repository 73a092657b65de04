"""Signed transactions as bytes."""

from dataclasses import dataclass
from typing import Any

import rlp

from te_chain.chain.keys import Key
from te_chain.chain.values import MAX_TX_GAS, Tx, address_bytes, from_hex, keccak, to_hex
from te_chain.core.errors import ChainError


@dataclass(frozen=True)
class Fees:
    """Wei for each unit of gas. A chain from before EIP-1559 has no tip."""

    most: int
    tip: int | None


def intrinsic_gas(data: bytes, *, creates: bool) -> int:
    return 21_000 + 4 * _tokens(data) + (32_000 if creates else 0)


def floor_gas(data: bytes) -> int:
    """The least that a transaction with this data pays, under EIP-7623."""
    return 21_000 + 10 * _tokens(data)


def _tokens(data: bytes) -> int:
    return 4 * len(data) - 3 * data.count(0)


def sign(key: Key, tx: Tx, *, chain_id: int, nonce: int, gas: int, fees: Fees) -> bytes:
    if gas > MAX_TX_GAS:
        raise ChainError(f"A transaction may use at most {MAX_TX_GAS:,} gas, and this one asks for {gas:,}.")
    # anvil would accept such a transaction, and then drop it without a word.
    if gas < (least := max(floor_gas(tx.data), intrinsic_gas(tx.data, creates=tx.to is None))):
        raise ChainError(f"A transaction with this data needs at least {least:,} gas, and has {gas:,}.")
    fields: dict[str, Any] = {"chainId": chain_id, "nonce": nonce, "gas": gas}
    fields |= {"value": tx.value, "data": tx.data}
    if tx.to is not None:
        fields["to"] = address_bytes(tx.to)
    if fees.tip is None:
        return key.sign_transaction(fields | {"gasPrice": fees.most})
    return key.sign_transaction(fields | {"maxFeePerGas": fees.most, "maxPriorityFeePerGas": fees.tip})


_CALL = ("gas", "to", "value", "input")
_DYNAMIC = ("chainId", "nonce", "maxPriorityFeePerGas", "maxFeePerGas", *_CALL, "accessList")
_SIGNATURE = ("yParity", "r", "s")
# The JSON-RPC names of each transaction type's fields, in the order in which they are signed.
_FIELDS = {
    0: ("nonce", "gasPrice", *_CALL, "v", "r", "s"),
    1: ("chainId", "nonce", "gasPrice", *_CALL, "accessList", *_SIGNATURE),
    2: (*_DYNAMIC, *_SIGNATURE),
    3: (*_DYNAMIC, "maxFeePerBlobGas", "blobVersionedHashes", *_SIGNATURE),
    4: (*_DYNAMIC, "authorizationList", *_SIGNATURE),
}
_AUTHORISATION = ("chainId", "address", "nonce", *_SIGNATURE)
_BYTES = ("to", "input", "address")


def raw_from_json(fields: dict[str, Any]) -> bytes:
    """Rebuilds the signed bytes from a node's description, since not every node will hand them over."""
    kind = int(fields.get("type") or "0x0", 16)
    if kind not in _FIELDS:
        raise ChainError(f"Transaction {fields['hash']} is of type {kind}, which te-chain cannot read.")
    raw: bytes = (bytes([kind]) if kind else b"") + rlp.encode(
        [_read(fields, name) for name in _FIELDS[kind]]
    )
    if to_hex(keccak(raw)) != fields["hash"].lower():
        raise ChainError(f"The node's copy of transaction {fields['hash']} does not have that hash.")
    return raw


def _read(fields: dict[str, Any], name: str) -> Any:
    value: Any = fields.get(name, fields.get("v") if name == "yParity" else None)
    if name == "accessList":
        return [[from_hex(e["address"]), [from_hex(k) for k in e["storageKeys"]]] for e in value or ()]
    if name == "blobVersionedHashes":
        return [from_hex(digest) for digest in value]
    if name == "authorizationList":
        return [[_read(entry, part) for part in _AUTHORISATION] for entry in value]
    if name in _BYTES:
        return from_hex(value or "0x")
    return int(value, 16)


def json_from_raw(raw: bytes) -> dict[str, Any]:
    """The signed fields of a valid transaction, as JSON-RPC spells them."""
    kind = raw[0] if raw[0] in _FIELDS else 0
    values = rlp.decode(raw[1:] if kind else raw)
    fields = {name: _spell(name, value) for name, value in zip(_FIELDS[kind], values, strict=True)}
    if kind:
        fields["v"] = fields["yParity"]
    elif (v := int(fields["v"], 16)) >= 35:
        fields["chainId"] = hex((v - 35) // 2)
    return fields | {"type": hex(kind), "to": None if fields["to"] == "0x" else fields["to"]}


def _spell(name: str, value: Any) -> Any:
    if name == "accessList":
        return [{"address": to_hex(a), "storageKeys": [to_hex(k) for k in keys]} for a, keys in value]
    if name == "blobVersionedHashes":
        return [to_hex(digest) for digest in value]
    if name == "authorizationList":
        return [{n: _spell(n, v) for n, v in zip(_AUTHORISATION, entry, strict=True)} for entry in value]
    return to_hex(value) if name in _BYTES else hex(int.from_bytes(value))
