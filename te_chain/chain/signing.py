"""Signed transactions as bytes."""

from dataclasses import dataclass
from typing import Any

import rlp

from te_chain.chain.keys import Key
from te_chain.chain.values import Tx, address_bytes, from_hex, keccak, to_hex
from te_chain.core.errors import ChainError


@dataclass(frozen=True)
class Fees:
    """Wei for each unit of gas. A chain from before EIP-1559 has no tip."""

    most: int
    tip: int | None


def intrinsic_gas(data: bytes, *, creates: bool) -> int:
    return 21_000 + 4 * _tokens(data) + (32_000 if creates else 0)


def floor_gas(data: bytes) -> int:
    """Returns the least gas that a transaction with this data pays, under EIP-7623."""
    return 21_000 + 10 * _tokens(data)


def least_gas(tx: Tx) -> int:
    """Returns the lowest limit that is valid under Prague. anvil accepts a lower one, and then drops it."""
    return max(floor_gas(tx.data), intrinsic_gas(tx.data, creates=tx.to is None))


def _tokens(data: bytes) -> int:
    return 4 * len(data) - 3 * data.count(0)


def sign(key: Key, tx: Tx, *, chain_id: int, nonce: int, gas: int, fees: Fees) -> bytes:
    """Returns the signed bytes of a transaction."""
    fields: dict[str, Any] = {"chainId": chain_id, "nonce": nonce, "gas": gas}
    fields |= {"value": tx.value, "data": tx.data}
    if tx.to is not None:
        fields["to"] = address_bytes(tx.to)
    if fees.tip is None:
        return key.sign_transaction(fields | {"gasPrice": fees.most})
    return key.sign_transaction(fields | {"maxFeePerGas": fees.most, "maxPriorityFeePerGas": fees.tip})


DEPOSIT_TYPE = 0x7E  # a transaction that an OP-stack chain takes from its parent chain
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
    DEPOSIT_TYPE: ("sourceHash", "from", "to", "mint", "value", "gas", "isSystemTx", "input"),
}
_AUTHORISATION = ("chainId", "address", "nonce", *_SIGNATURE)
_BYTES = ("to", "input", "address", "sourceHash", "from")


def raw_from_json(fields: dict[str, Any]) -> bytes:
    """Rebuilds the signed bytes from a node's description, since not every node will hand them over.

    The result is empty for a type of transaction that te-chain does not know.
    """
    kind = int(fields.get("type") or "0x0", 16)
    if kind not in _FIELDS:
        return b""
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
    if name == "isSystemTx":
        return int(value is True)
    return int(value or "0x0", 16) if name == "mint" else int(value, 16)


def json_from_raw(raw: bytes) -> dict[str, Any]:
    """Returns the signed fields of a valid transaction, as JSON-RPC spells them."""
    kind = raw[0] if raw[0] in _FIELDS else 0
    values = rlp.decode(raw[1:] if kind else raw)
    fields = {name: _spell(name, value) for name, value in zip(_FIELDS[kind], values, strict=True)}
    if kind == DEPOSIT_TYPE:
        fields |= dict.fromkeys(("nonce", "v", "r", "s"), "0x0")
    elif kind:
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
