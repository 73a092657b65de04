"""The verifier contract: what a round and a result commit to, and sending a proof in chunks."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from te_chain.chain import Receipt, Tx, keccak
from te_chain.core.proofs import PackedNetwork, Proof, Witness
from te_chain.ledger.contract import Contract, items, pack

VERIFIER = "NodalVerifier"
# Nodes relay transactions of up to 128 KiB, which must also hold the header and the carry. Checking this much
# takes under 7M gas.
CHUNK_BYTES = 110_000
_CARRY_BYTES_PER_SLOT = 11 * 32
_SEGMENT_BYTES = 12 * 32  # its offsets, lengths and padding


def network_hash(network: PackedNetwork) -> bytes:
    """Returns the `networkHash` of a round on this network."""
    return keccak(pack(items(VERIFIER, "function")["prove"].inputs[1:2], [network_struct(network)]))


def proof_hash(witness: Witness) -> bytes:
    """Returns the `proofHash` of a result's header. It depends on the fills and the prices alone."""
    return _chained(segment.claims for segment in witness.segments)


def proof_of(verifier: Contract, result_hash: bytes) -> Proof:
    """Returns what has been proven of a result."""
    return Proof(verifier.call("proofOf", result_hash))


def send_proof(
    send: Callable[[Tx], Receipt],
    verifier: Contract,
    header: Mapping[str, Any],
    price_pages: Sequence[bytes],
    witness: Witness,
    chunk_bytes: int = CHUNK_BYTES,
) -> list[Receipt]:
    """Sends a whole proof, from one account. The result must have been posted."""
    network, carry = network_struct(witness.network), b""
    receipts: list[Receipt] = []
    room = chunk_bytes - _CARRY_BYTES_PER_SLOT * witness.network.slots
    for chunk in proof_chunks(witness, price_pages, room):
        if receipts:
            carry = verifier.event_in(receipts[-1], "ProofAdvanced").args["carry"]
        receipts.append(send(verifier.tx("prove", header, network, chunk, carry)))
    return receipts


@dataclass
class _Chunk:
    price_pages: list[bytes] = field(default_factory=list)
    network_pages: set[int] = field(default_factory=set)
    segments: list[dict[str, bytes]] = field(default_factory=list)
    size: int = 0


def proof_chunks(witness: Witness, price_pages: Sequence[bytes], room: int) -> Iterator[dict[str, Any]]:
    """Yields the proof as `ProofChunk` structs of about `room` bytes at most."""
    pages, chunks = witness.network.pages, [_Chunk()]

    def with_room(size: int) -> _Chunk:
        if chunks[-1].size and chunks[-1].size + size > room:
            chunks.append(_Chunk())
        return chunks[-1]

    for page in price_pages:
        chunk = with_room(len(page))
        chunk.price_pages.append(page)
        chunk.size += len(page)
    for index, (segment, loads) in enumerate(zip(witness.segments, witness.network.loads, strict=True)):
        number, fields = index % len(pages), {"loads": loads, **asdict(segment)}
        size = _SEGMENT_BYTES + sum(map(len, fields.values()))
        chunk = with_room(size + (0 if number in chunks[-1].network_pages else len(pages[number])))
        chunk.size += size + (0 if number in chunk.network_pages else len(pages[number]))
        chunk.network_pages.add(number)
        chunk.segments.append(fields)
    for chunk in chunks:
        yield {
            "pricePages": chunk.price_pages,
            "networkPages": [
                page if number in chunk.network_pages else b"" for number, page in enumerate(pages)
            ],
            "segments": chunk.segments,
        }


def network_struct(network: PackedNetwork) -> dict[str, Any]:
    """Returns the contract's `Network`."""
    return {
        "baseW": network.base_w,
        "slots": network.slots,
        "lossToleranceJ": network.loss_tolerance_j,
        "loadsHash": _chained(network.loads),
        "pageHashes": [keccak(page) for page in network.pages],
    }


def _chained(pieces: Iterable[bytes]) -> bytes:
    running = bytes(32)
    for piece in pieces:
        running = keccak(running + keccak(piece))
    return running
