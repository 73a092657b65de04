"""ERC-2612 permits: finding out whether the market's token has them, and what an owner signs."""

from typing import Any

from eth_abi.abi import decode
from eth_abi.exceptions import DecodingError

from te_chain.chain import Reverted, keccak
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.signatures import hash_words, typed_data

_DOMAIN = b"EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)"
_PERMIT = "Permit(address owner,address spender,uint256 value,uint256 nonce,uint256 deadline)"
_ERC_5267 = ("bytes1", "string", "string", "uint256", "address", "bytes32", "uint256[]")


def permit_data(ledger: Ledger, owner: str, units: int, deadline: int) -> dict[str, Any] | None:
    """Returns the permit for a deposit, as `eth_signTypedData_v4` takes it. None if the token has none."""
    domain = _domain(ledger)
    if domain is None:
        return None
    nonce = ledger.token.call("nonces", owner)
    # The amount is text, since a wallet's JSON numbers lose digits.
    data = typed_data(ledger.token, _PERMIT, (owner, ledger.accounts.address, str(units), nonce, deadline))
    data["domain"] |= domain
    return data


def _domain(ledger: Ledger) -> dict[str, str] | None:
    """Returns the name and version that give the token's domain separator. Few tokens state them outright."""
    (separator,) = _view(ledger, "DOMAIN_SEPARATOR()", "bytes32") or (None,)
    # DAI and its copies have a function called permit that takes other arguments.
    type_hash = _view(ledger, "PERMIT_TYPEHASH()", "bytes32")
    if separator is None or type_hash not in ((), (keccak(_PERMIT.encode()),)):
        return None
    stated = _view(ledger, "eip712Domain()", *_ERC_5267)
    names = (*stated[1:2], *_view(ledger, "name()", "string"))
    versions = (*stated[2:3], *_view(ledger, "version()", "string"), "1", "2")
    for name in names:
        for version in versions:
            hashes = (keccak(text) for text in (_DOMAIN, name.encode(), version.encode()))
            if hash_words(*hashes, ledger.chain.chain_id, ledger.token.address) == separator:
                return {"name": name, "version": version}
    return None


def _view(ledger: Ledger, function: str, *types: str) -> tuple[Any, ...]:
    """Returns what a function of the token returns, or nothing if the token lacks it."""
    try:
        return decode(types, ledger.chain.call(ledger.token.address, keccak(function.encode())[:4]))
    except (Reverted, DecodingError, UnicodeDecodeError):
        return ()
