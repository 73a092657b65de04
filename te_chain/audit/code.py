"""Whether a deployment runs the released code, and was made by the released constructors."""

from collections.abc import Iterator
from typing import Any

from eth_abi.exceptions import DecodingError

from te_chain.audit.arithmetic import collateral_step
from te_chain.audit.findings import Finding
from te_chain.audit.gaps import is_behind_node, what_to_keep
from te_chain.chain import MissingHistory, Transaction, address_bytes, checksummed, keccak
from te_chain.core.errors import InputError
from te_chain.ledger.compiled import FOLDERS, artifact
from te_chain.ledger.contract import creation, items, unpack
from te_chain.ledger.deployment import CONTRACTS_BY_VERSION, NOBODY, PARTS, Committee, constructor_arguments
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.signatures import hash_words

_DOMAIN = b"EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)"
_NAME = b"te-chain"
_MOST_BLOCKS_SEARCHED = 10_000
_ANY_COMMITTEE = Committee((NOBODY,), 1, NOBODY, NOBODY, NOBODY)  # for the constructors that take none


def is_test_token(ledger: Ledger) -> bool:
    """Returns whether the token is either version's test token, as a market that has moved keeps its own."""
    code = ledger.chain.code(ledger.deployment.token)
    return any(artifact("TestToken", folder).immutables(code) is not None for folder in FOLDERS.values())


def check_code(ledger: Ledger) -> tuple[tuple[Finding, ...], tuple[str, ...]]:
    """Returns the findings on the contracts' code and creation, and what a node's gaps left unchecked."""
    deployment, head = ledger.deployment, ledger.chain.head().number
    if is_behind_node(ledger) and head < deployment.block:
        return (), (f"The node is at block {head}, before the deployment.", what_to_keep(ledger))
    names = CONTRACTS_BY_VERSION[ledger.version]
    problems = [(name, "code", problem) for name in names for problem in _runtime(ledger, name)]
    unfinished: tuple[str, ...] = ()
    try:
        found = creation_transactions(ledger)
        problems += (
            (name, "creation", p) for name in names for p in _creation(ledger, name, found.get(name))
        )
    except MissingHistory as error:
        unfinished = (f"The contracts' creation cannot be checked. {error}", what_to_keep(ledger))
    findings = (
        Finding(
            rule, f"{name} {problem}", None, deployment.transactions.get(name), deployment.contracts[name]
        )
        for name, rule, problem in problems
    )
    return tuple(findings), unfinished


def creation_transactions(ledger: Ledger) -> dict[str, Transaction]:
    """Returns, by name, those transactions of the deployment file that the chain has.

    geth forgets the hashes of old transactions but keeps their blocks, so any that the node cannot find are
    looked for in the blocks up to the exchange's first event. Raises MissingHistory if it lacks those too.
    """
    chain, deployment = ledger.chain, ledger.deployment
    found, lost = {}, {}
    for name, tx_hash in deployment.transactions.items():
        try:
            found[name] = chain.transaction(tx_hash)
        except MissingHistory:
            lost[tx_hash.lower()] = name
        except InputError:
            continue  # It is no hash, so the chain has no such transaction.
    if not lost:
        return found
    first_log = next(iter(chain.logs(ledger.exchange.address, (), deployment.block)), None)
    last = first_log.block_number if first_log else chain.head().number
    for number in range(deployment.block, last + 1):
        if number - deployment.block == _MOST_BLOCKS_SEARCHED:
            raise MissingHistory(f"The node has no transaction {next(iter(lost))}.")
        found |= {lost.pop(tx.hash): tx for tx in chain.block_transactions(number) if tx.hash in lost}
        if not lost:
            break
    return found


def created_address(tx: Transaction) -> str | None:
    """Returns the address of the contract that a transaction creates, if it is a creation."""
    import rlp

    return None if tx.to else checksummed(keccak(rlp.encode([address_bytes(tx.sender), tx.nonce]))[12:])


def constructor_values(name: str, sent: bytes, version: int) -> dict[str, Any]:
    """Returns the arguments that follow a contract's code in a creation. Raises DecodingError if none do."""
    code = artifact(name, FOLDERS[version]).bytecode
    return unpack(items(name, "constructor", version)[""].inputs, sent[len(code) :])


def _runtime(ledger: Ledger, name: str) -> Iterator[str]:
    code = ledger.chain.code(ledger.deployment.contracts[name])
    found = artifact(name, FOLDERS[ledger.version]).immutables(code)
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
    address, version = deployment.contracts[name], str(ledger.version).encode()
    hashes = (keccak(_NAME), keccak(version))
    words = {
        "_cachedDomainSeparator": hash_words(keccak(_DOMAIN), *hashes, deployment.chain_id, address),
        "_hashedName": hashes[0],
        "_hashedVersion": hashes[1],
        # A short string keeps its length in its last byte.
        "_name": _NAME.ljust(31, b"\0") + bytes([len(_NAME)]),
        "_version": version.ljust(31, b"\0") + bytes([len(version)]),
    }
    return {
        **{PARTS[part].upper(): int(place, 16) for part, place in deployment.contracts.items()},
        **{variable: int.from_bytes(word) for variable, word in words.items()},
        "TOKEN": int(deployment.token, 16),
        "UNITS_PER_TOKEN": 10**decimals,
        "LOCK_UNIT": step,
        "LOCKS_PER_TOKEN": 10**decimals // step,
        "_cachedChainId": deployment.chain_id,
        "_cachedThis": int(address, 16),
    }


def _creation(ledger: Ledger, name: str, tx: Transaction | None) -> Iterator[str]:
    """Checks the constructor, since another could leave the released code with balances of its choosing.

    It needs no receipt: only one transaction can create a given address, and the code is there.
    """
    deployment = ledger.deployment
    if tx is None:
        yield "has no creation transaction on this chain, so its constructor cannot be checked"
        return
    if created_address(tx) != deployment.contracts[name]:
        yield "was not created by the transaction that the deployment names"
    elif tx.input != _released_input(ledger, name, tx.input):
        yield "was not created by the released constructor with this deployment's addresses"
    if tx.block_number < deployment.block:
        yield f"is from block {tx.block_number}, but the deployment file starts at block {deployment.block}"


def _released_input(ledger: Ledger, name: str, sent: bytes) -> bytes | None:
    """Returns the input that creates a contract of this deployment, with the committee in `sent`."""
    deployment, version = ledger.deployment, ledger.version
    try:
        arguments = constructor_values(name, sent, version)
        committee = Committee.from_struct(arguments["first"]) if "first" in arguments else _ANY_COMMITTEE
    except (DecodingError, OverflowError, InputError):
        return None
    expected = constructor_arguments(deployment.contracts, deployment.token, committee, version)[name]
    return creation(name, *expected, version=version).data
