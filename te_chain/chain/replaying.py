"""From an archive to a chain, and from a chain to an archive."""

from collections.abc import Callable, Iterable, Iterator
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
)
from te_chain.chain.base import Chain
from te_chain.chain.store import Store
from te_chain.chain.values import Reorganised, from_hex
from te_chain.core.errors import InputError

if TYPE_CHECKING:
    from te_chain.chain.embedded import EmbeddedChain
    from te_chain.chain.machine import Draft

Progress = Callable[[int, int], None]
_BATCH = 100
_REPLAYED = "replayed"  # the setting that holds the link of the last line replayed
_MAX_GAS = 2**30  # Other chains have larger blocks, but a forged line must not run for ever.


def replay(path: Path | str, progress: Progress | None = None, store: Store | None = None) -> "EmbeddedChain":
    """Runs an archive on an embedded chain, with its chain id, block numbers and times.

    Raises ArchiveError unless the archive is whole and every transaction ends as it says. With the `store` of
    an earlier replay, it carries on from where that one stopped.
    """
    from te_chain.chain.embedded import EmbeddedChain

    path, store = Path(path), store or Store()
    # Damage is found in a quick first pass, before minutes of execution.
    total = sum(1 for _ in read_archive(path))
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
    from te_chain.chain.machine import Rejected, decode

    try:
        request = decode(from_hex(entry.raw), entry.chain_id)
        # A sender's unrelated transactions are left out, so its nonce may skip ahead, but never back.
        accounts = draft.accounts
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
    tx_hashes: Iterable[str],
    path: Path | str,
    progress: Progress | None = None,
    *,
    overwrite: bool = False,
) -> int:
    """Writes transactions, given in any order and perhaps repeated, to an archive. Returns how many."""
    path = Path(path)
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Move it, or choose another place.")
    hashes = list({tx_hash.lower() for tx_hash in tx_hashes})
    if not hashes:
        raise InputError("There are no transactions to export.")
    places = {r.tx_hash: r.place for batch in _batches(hashes) for r in chain.receipts(batch)}
    hashes.sort(key=places.__getitem__)
    # A part of an archive would pass for a whole one, so it gets its name only when complete.
    partial = path.with_name(path.name + ".partial")
    writer = ArchiveWriter(partial, chain.chain_id, overwrite=True)
    try:
        for batch in _batches(hashes):
            receipts = chain.receipts(batch)
            if any(receipt.place != places[receipt.tx_hash] for receipt in receipts):
                raise Reorganised
            writer.append(zip((tx.raw for tx in chain.transactions(batch)), receipts, strict=True))
            if progress:
                progress(writer.lines, len(hashes))
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    return writer.lines


def _batches(hashes: list[str]) -> Iterator[list[str]]:
    return (hashes[start : start + _BATCH] for start in range(0, len(hashes), _BATCH))
