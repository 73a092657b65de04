"""From an archive to a ledger, and from a live ledger to an archive."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from eth_abi.exceptions import DecodingError

from te_chain.audit.code import constructor_values, created_address, creation_transactions
from te_chain.chain import ArchiveError, Chain, Log, Transaction, export, keccak, read_archive, replay
from te_chain.chain.store import Store
from te_chain.chain.values import from_hex, to_hex
from te_chain.core.errors import ChainError, InputError, TeChainError
from te_chain.ledger.contract import Contract, items
from te_chain.ledger.deployment import CONTRACTS_BY_VERSION, PARTS, Deployment
from te_chain.ledger.ledger import Ledger

ARCHIVE, DEPLOYMENT = "ledger.jsonl", "deployment.json"
_REGISTRIES = {1: "Exchange", 2: "Registry"}  # by version, the contract that appoints committees
Progress = Callable[[int, int], None]


class DeploymentError(TeChainError):
    """An archive replays, but does not hold the deployment that it should."""


def open_archive(
    path: Path | str,
    progress: Progress | None = None,
    store: Store | None = None,
    *,
    trust_deposits: bool = False,
) -> Ledger:
    """Replays a run's folder or a bare archive on a new embedded chain, and returns its ledger.

    Args:
        path: The folder or the archive. A folder's deployment file, if any, must agree with the archive.
        progress: Called with the number of transactions replayed, and of all transactions.
        store: Where to keep the chain, so that a later call replays only what is new.
        trust_deposits: Whether to run OP-stack deposit transactions, which nothing signs.

    Raises:
        InputError: There is no archive at `path`.
        ArchiveError: The archive was changed, or does not replay as it says.
        DeploymentError: It does not hold the deployment that it should.
    """
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: there is no such folder or archive")
    archive = path / ARCHIVE if path.is_dir() else path
    if not archive.exists():
        raise InputError(f"{path} has no {ARCHIVE}. Name a folder that `run` or `export` wrote.")
    beside = archive.with_name(DEPLOYMENT)
    stated = Deployment.load(beside) if archive.name == ARCHIVE and beside.exists() else None
    chain = replay(archive, progress, store, trust_deposits=trust_deposits)
    found = _find_deployment(chain, archive, stated)
    if stated and (differing := _differences(stated, found)):
        raise DeploymentError(f"{beside} does not agree with {archive} on {', '.join(differing)}.")
    return Ledger(chain, found)


def export_ledger(
    ledger: Ledger,
    folder: Path | str,
    progress: Progress | None = None,
    *,
    token_creation: str | None = None,
    overwrite: bool = False,
) -> int:
    """Writes an archive and its deployment file to `folder`, and returns the number of transactions.

    `token_creation` is the transaction that made the token, where the deployment does not name it.
    Raises InputError if the files exist, and ChainError if the archive does not replay.
    """
    folder, chain, deployment = Path(folder), ledger.chain, ledger.deployment
    for name in (ARCHIVE, DEPLOYMENT):
        if (folder / name).exists() and not overwrite:
            raise InputError(f"{folder / name} already exists. Choose another folder, or add --overwrite.")
    created = creation_transactions(ledger)
    if lost := [name for name in deployment.transactions if name not in created]:
        raise ChainError(
            f"The chain has no transaction {deployment.transactions[lost[0]]}, which made {lost[0]}."
        )
    token = _token_creation(
        ledger, chain.transaction(token_creation) if token_creation else created.get("TestToken")
    )
    head = chain.head().number
    totals = _totals(ledger, head)
    first = min(deployment.block, token.block_number)
    logs = chain.logs([deployment.token, *deployment.contracts.values()], (), first, head)
    hashes = {tx.hash: tx.block_number for tx in (token, *created.values())}
    hashes |= {log.tx_hash: log.block_number for log in logs}
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder) as scratch:
        draft = Path(scratch) / ARCHIVE
        # Each transaction is counted once as it is written, and again as it is replayed.
        advance = progress or (lambda done, total: None)
        count = export(chain, hashes, draft, lambda done, total: advance(done, 2 * total))
        try:
            copy = open_archive(
                draft, lambda done, total: advance(total + done, 2 * total), trust_deposits=True
            )
        except ArchiveError as error:
            raw = next(entry.raw for entry in read_archive(draft) if entry.line == error.line)
            raise ChainError(
                f"This deployment cannot be archived: transaction {to_hex(keccak(from_hex(raw)))} does not "
                "replay. It depends on something outside the market and its token, such as a contract wallet "
                "or a chain's own gas rules, or the node left out events. Audit the live chain instead."
            ) from None
        if _totals(copy, None) != totals:
            raise ChainError("The node left out events, so nothing was written. Use one that keeps all logs.")
        draft.replace(folder / ARCHIVE)
    replace(deployment, block=first).save(folder / DEPLOYMENT, overwrite=True)
    return count


def _token_creation(ledger: Ledger, tx: Transaction | None) -> Transaction:
    token = ledger.deployment.token
    if tx is None:
        raise ChainError(
            f"The token at {token} was not made with this deployment, and an archive must replay the token's "
            "whole history. For a plain token, name the transaction that created it with --token-creation. "
            "A stablecoin or a proxy cannot be replayed: audit the live chain instead."
        )
    if created_address(tx) != token:
        raise InputError(f"Transaction {tx.hash} did not create the token at {token}.")
    return tx


def _totals(ledger: Ledger, block: int | None) -> list[object]:
    count = ledger.exchange.call("roundCount", block=block)
    last = ledger.round_state(count, block)
    return [count, last, ledger.exchange.call("totalOwed", block=block)]


def _find_deployment(chain: Chain, archive: Path, stated: Deployment | None) -> Deployment:
    """Returns the deployment that an archive holds, found from its first committee's appointment."""
    from te_chain.chain.signing import json_from_raw

    versions = {
        items(name, "event", number)["Appointed"].digest: number for number, name in _REGISTRIES.items()
    }
    logs = list(chain.logs([], [list(versions), bytes(32)]))
    logs = [log for log in logs if stated and log.address in stated.contracts.values()] or logs
    if not logs:
        raise DeploymentError(f"{archive} holds no deployment of te-chain's contracts.")
    if len(logs) > 1:
        raise DeploymentError(
            f"{archive} holds {len(logs)} deployments, and no {DEPLOYMENT} names one of them."
        )
    version = versions[logs[0].topics[0]]
    try:
        token, contracts = _addresses(chain, logs[0], version)
    except (ChainError, DecodingError, OverflowError):
        raise DeploymentError(f"{archive} holds no deployment of te-chain's contracts.") from None
    names = {token: "TestToken"} | {address: name for name, address in contracts.items()}
    transactions, block = {}, logs[0].block_number
    for entry in read_archive(archive):
        if "Exchange" in transactions:  # It is made last.
            break
        raw = from_hex(entry.raw)
        if not json_from_raw(raw)["to"]:
            receipt = chain.receipt(to_hex(keccak(raw)))
            if receipt.contract_address in names:
                transactions[names[receipt.contract_address]] = receipt.tx_hash
                block = min(block, receipt.block_number)
    return Deployment(chain.chain_id, block, token, contracts, transactions, version)


def _addresses(chain: Chain, appointed: Log, version: int) -> tuple[str, dict[str, str]]:
    """Returns the token and the contracts, from the contract that appointed the first committee."""
    names = CONTRACTS_BY_VERSION[version]
    if version == 1:
        exchange = Contract(chain, "Exchange", appointed.address, version)
        contracts = {name: exchange.call(name.upper()) for name in names[:-1]} | {
            "Exchange": exchange.address
        }
    else:
        parts = constructor_values("Registry", chain.transaction(appointed.tx_hash).input, version)["parts"]
        contracts = {name: parts[PARTS[name]] for name in names}
    return Contract(chain, "Exchange", contracts["Exchange"], version).call("TOKEN"), contracts


def _differences(stated: Deployment, found: Deployment) -> list[str]:
    created = ((name, tx_hash.lower()) for name, tx_hash in stated.transactions.items())
    agrees = {
        "the chain id": stated.chain_id == found.chain_id,
        "the version": stated.version == found.version,
        "the token": stated.token == found.token,
        **{
            f"the address of {name}": stated.contracts.get(name) == address
            for name, address in found.contracts.items()
        },
        **{f"the creation of {name}": found.transactions.get(name) == tx_hash for name, tx_hash in created},
    }
    return [what for what, same in agrees.items() if not same]
