"""From an archive to a chain, and from a chain to an archive."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

from te_chain.chain.archive import (
    ArchiveError,
    ArchiveWriter,
    Entry,
    logs_hash,
    read_archive,
    read_linked,
    require_replayable,
)
from te_chain.chain.base import Chain
from te_chain.chain.store import Store
from te_chain.chain.values import Reorganised, from_hex
from te_chain.core.errors import ChainError, InputError

if TYPE_CHECKING:
    from te_chain.chain.embedded import EmbeddedChain
    from te_chain.chain.machine import Draft

Progress = Callable[[int, int], None]
_BATCH = 100
_REPLAYED = "replayed"  # the setting that holds the link of the last line replayed
_MAX_GAS = 2**30  # Other chains have larger blocks, but a forged line must not run for ever.


def replay(
    path: Path | str,
    progress: Progress | None = None,
    store: Store | None = None,
    *,
    trust_deposits: bool = False,
) -> "EmbeddedChain":
    """Runs an archive on an embedded chain, with its chain id, block numbers and times.

    Raises ArchiveError unless the archive is whole and every transaction ends as it says. With the `store` of
    an earlier replay, it carries on from where that one stopped. OP-stack deposit transactions are
    unsigned, so whoever wrote the archive could have made them up: they run only with `trust_deposits`.
    """
    from te_chain.chain.embedded import EmbeddedChain

    path, store = Path(path), store or Store()
    # Damage is found in a quick first pass, before minutes of execution.
    total = 0
    for entry in read_archive(path):
        total += 1
        if _is_deposit(entry) and not trust_deposits:
            raise ChainError(
                f"{path}, line {entry.line}: this is an OP-stack deposit transaction. Nothing signs it, so "
                "only the live chain can show that it is real. Use the live chain, or add --trust-deposits."
            )
    first, first_link = next(read_linked(path))
    if first.block_number == 0:
        raise ArchiveError(path, 1, "block 0 cannot hold a transaction")
    with store.atomic():
        if store.setting("chain_id") is None:
            store.set_setting(_REPLAYED, first_link)
        else:
            _resume(path, store)
        chain = EmbeddedChain(first.chain_id, first.block_time, store)
    chain.machine.most_gas = _MAX_GAS
    kept = store.block().number
    remaining = (pair for pair in read_linked(path) if pair[0].block_number > kept)
    for (number, time), group in groupby(remaining, lambda pair: (pair[0].block_number, pair[0].block_time)):
        # With no base fee, any fee that was signed is enough. Fees do not change the gas used.
        draft = chain.machine.draft(time, number=number, base_fee=0)
        entries = []
        for entry, link in group:
            _run(path, draft, entry)
            entries.append((entry, link))
            if progress:
                progress(entry.line, total)
        with store.atomic():
            for (entry, _), (_, receipt) in zip(entries, draft.seal(), strict=True):
                if logs_hash(receipt.logs) != entry.logs_hash:
                    raise _differs(path, entry, "it emits other events than the archive says")
            store.set_setting(_REPLAYED, entries[-1][1])
    return chain


def _is_deposit(entry: Entry) -> bool:
    return entry.raw.lower().startswith("0x7e")


def _resume(path: Path, store: Store) -> None:
    replayed = store.setting(_REPLAYED)
    if not any(link == replayed for _, link in read_linked(path)):
        raise InputError(
            f"Cannot resume from {store.path}: {path} does not begin with the transactions replayed there. "
            "It is another history, or was shortened or rewritten. Name another file to start anew."
        )
    # A longer archive may add to the last block, so that one is run again.
    store.drop_after(max(store.block().number - 1, 0))


def _run(path: Path, draft: "Draft", entry: Entry) -> None:
    from te_chain.chain.machine import Rejected, decode, decode_deposit

    try:
        raw, accounts = from_hex(entry.raw), draft.accounts
        if _is_deposit(entry):
            request = decode_deposit(raw)
            request.nonce = accounts.get_nonce(request.sender)
        else:
            request = decode(raw, entry.chain_id)
        # A sender's unrelated transactions are left out, so its nonce may skip ahead, but never back.
        accounts.set_nonce(request.sender, max(request.nonce, accounts.get_nonce(request.sender)))
        blob_fee = len(request.blob_versioned_hashes) * 2**17 * request.max_fee_per_blob_gas
        draft.top_up(request.sender, request.gas * request.max_fee_per_gas + request.value + blob_fee)
        outcome = draft.run(request)
    except (Rejected, ValueError, OverflowError) as error:
        raise ArchiveError(path, entry.line, f"the transaction cannot be mined ({error})") from None
    if entry.succeeded == bool(outcome.failure):
        ending = f"it fails ({outcome.failure})" if outcome.failure else "it succeeds"
        raise _differs(path, entry, f"{ending}, and the archive says otherwise")
    # EIP-7702 refunds gas for each authority that already has an account, which no archive can show.
    if abs(outcome.gas_used - entry.gas_used) > 12_500 * len(request.authorization_list):
        raise _differs(path, entry, f"it uses {outcome.gas_used:,} gas, not {entry.gas_used:,}")
    draft.keep(request, outcome)


def _differs(path: Path, entry: Entry, how: str) -> ArchiveError:
    return ArchiveError(
        path, entry.line, f"on replay {how}. It was changed, or a transaction that it depends on is missing"
    )


def export(
    chain: Chain,
    tx_hashes: Iterable[str] | Mapping[str, int],
    path: Path | str,
    progress: Progress | None = None,
    *,
    overwrite: bool = False,
) -> int:
    """Writes transactions, given in any order and perhaps repeated, to an archive. Returns how many.

    With a mapping from each hash to its block's number, the node needs no index of transactions.
    """
    path = Path(path)
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Move it, or choose another place.")
    hashes = list({tx_hash.lower() for tx_hash in tx_hashes})
    if not hashes:
        raise InputError("There are no transactions to export.")
    known = {h.lower(): block for h, block in tx_hashes.items()} if isinstance(tx_hashes, Mapping) else {}
    hashes.sort(key=lambda tx_hash: known.get(tx_hash, 0))
    places = {
        receipt.tx_hash: receipt.place
        for batch in _batches(hashes)
        for receipt in chain.receipts(batch, [known[tx_hash] for tx_hash in batch] if known else None)
    }
    hashes.sort(key=places.__getitem__)
    last_block = places[hashes[-1]][0]
    require_replayable(chain.rules(last_block), f"Block {last_block} of chain {chain.chain_id}")
    # A part of an archive would pass for a whole one, so it gets its name only when complete.
    partial = path.with_name(path.name + ".partial")
    writer = ArchiveWriter(partial, chain.chain_id, overwrite=True)
    try:
        for batch in _batches(hashes):
            blocks = [places[tx_hash][0] for tx_hash in batch]
            receipts, transactions = chain.receipts(batch, blocks), chain.transactions(batch, blocks)
            if any(receipt.place != places[receipt.tx_hash] for receipt in receipts):
                raise Reorganised
            if odd := next((tx for tx in transactions if not tx.raw), None):
                raise ChainError(
                    f"Transaction {odd.hash} is of a type that only its own chain can run, so it cannot be "
                    "archived. Audit the live chain instead."
                )
            writer.append(zip((tx.raw for tx in transactions), receipts, strict=True))
            if progress:
                progress(writer.lines, len(hashes))
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    return writer.lines


def _batches(hashes: list[str]) -> Iterator[list[str]]:
    return (hashes[start : start + _BATCH] for start in range(0, len(hashes), _BATCH))
