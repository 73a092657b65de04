"""Whether a deployment runs the released code, and was made by the released constructors."""

from collections.abc import Iterator

from eth_abi.exceptions import DecodingError

from te_chain.audit.arithmetic import collateral_step
from te_chain.audit.findings import Finding
from te_chain.chain import keccak
from te_chain.core.errors import ChainError, InputError
from te_chain.ledger.compiled import artifact
from te_chain.ledger.contract import creation, items, unpack
from te_chain.ledger.deployment import CONTRACTS
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.signatures import hash_words

_DOMAIN = b"EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)"
_NAME, _VERSION = b"te-chain", b"1"


def is_test_token(ledger: Ledger) -> bool:
    return artifact("TestToken").immutables(ledger.chain.code(ledger.deployment.token)) is not None


def code_findings(ledger: Ledger) -> list[Finding]:
    findings: list[Finding] = []
    for name in CONTRACTS:
        address, tx_hash = ledger.deployment.contracts[name], ledger.deployment.transactions.get(name)
        for rule, problems in (("code", _runtime(ledger, name)), ("creation", _creation(ledger, name))):
            findings += (Finding(rule, f"{name} {problem}", None, tx_hash, address) for problem in problems)
    return findings


def _runtime(ledger: Ledger, name: str) -> Iterator[str]:
    code = ledger.chain.code(ledger.deployment.contracts[name])
    found = artifact(name).immutables(code)
    if found is None:
        yield (
            "is not the released code"
            if code
            else "is not on this chain. Check that the node and the deployment file belong together"
        )
        return
    values = {variable.rpartition(".")[2]: int.from_bytes(value) for variable, value in found.items()}
    expected = _immutables(ledger, name, len(str(values.get("UNITS_PER_TOKEN", 1))) - 1)
    for variable, value in values.items():
        if value != expected[variable]:
            yield f"has {value:#x} as its {variable}, where the deployment calls for {expected[variable]:#x}"


def _immutables(ledger: Ledger, name: str, decimals: int) -> dict[str, int]:
    deployment, step = ledger.deployment, collateral_step(decimals)
    address, hashes = deployment.contracts[name], (keccak(_NAME), keccak(_VERSION))
    words = {
        "_cachedDomainSeparator": hash_words(keccak(_DOMAIN), *hashes, deployment.chain_id, address),
        "_hashedName": hashes[0],
        "_hashedVersion": hashes[1],
        # A short string keeps its length in its last byte.
        "_name": _NAME.ljust(31, b"\0") + bytes([len(_NAME)]),
        "_version": _VERSION.ljust(31, b"\0") + bytes([len(_VERSION)]),
    }
    return {
        **{part.upper(): int(place, 16) for part, place in deployment.contracts.items()},
        **{variable: int.from_bytes(word) for variable, word in words.items()},
        "TOKEN": int(deployment.token, 16),
        "UNITS_PER_TOKEN": 10**decimals,
        "LOCK_UNIT": step,
        "LOCKS_PER_TOKEN": 10**decimals // step,
        "_cachedChainId": deployment.chain_id,
        "_cachedThis": int(address, 16),
    }


def _creation(ledger: Ledger, name: str) -> Iterator[str]:
    """Another constructor could leave the released code in place, with balances of its own choosing."""
    deployment = ledger.deployment
    if name not in deployment.transactions:
        yield "has no creation transaction on record, so its constructor cannot be checked"
        return
    try:
        tx = ledger.chain.transaction(deployment.transactions[name])
        receipt = ledger.chain.receipt(tx.hash)
    except (ChainError, InputError) as error:
        yield f"has a creation transaction that cannot be read: {error}"
        return
    if tx.to or not receipt.succeeded or receipt.contract_address != deployment.contracts[name]:
        yield "was not created by the transaction that the deployment names"
    elif tx.input != _released_input(ledger, name, tx.input):
        yield "was not created by the released constructor with this deployment's addresses"
    if tx.block_number < deployment.block:
        yield f"is from block {tx.block_number}, but the deployment file starts at block {deployment.block}"


def _released_input(ledger: Ledger, name: str, sent: bytes) -> bytes | None:
    *parts, exchange = (ledger.deployment.contracts[part] for part in CONTRACTS)
    if name != "Exchange":
        return creation(name, exchange, *parts[: CONTRACTS.index(name)]).data
    try:
        committee = unpack(items(name, "constructor")[""].inputs, sent[len(artifact(name).bytecode) :])[
            "first"
        ]
    except (DecodingError, OverflowError):
        return None
    return creation(name, ledger.deployment.token, committee, parts).data
