"""The Merkle tree of the bills of one settlement run, as `BillTree.sol` builds it."""

from collections.abc import Sequence

from te_chain.chain import keccak
from te_chain.core.settlement import Bill
from te_chain.ledger.wire import Reader, signed_bytes

_HASH_BYTES = 31


def bill_leaf(period_start_utc_s: int, account: str, legs: bytes, bill: Bill) -> bytes:
    """Returns the leaf of an account's legs and its bill."""
    reader, running = Reader(legs), bytes(_HASH_BYTES)
    while reader:
        leg = reader.take(32)
        position = reader.take(int.from_bytes(leg[-2:]))
        running = keccak(running + b"\0" + keccak(leg + keccak(position)))[:_HASH_BYTES]
    running = keccak(running + b"".join(signed_bytes(units, 32) for units in bill.lines))[:_HASH_BYTES]
    return keccak(period_start_utc_s.to_bytes(32) + int(account, 16).to_bytes(32) + running + b"\0")


class BillTree:
    """Each level hashes its nodes in sorted pairs, and an odd one at the end moves up as it is."""

    def __init__(self, leaves: Sequence[bytes]) -> None:
        self._levels = [list(leaves)]
        while len(nodes := self._levels[-1]) > 1:
            pairs = (sorted(nodes[index : index + 2]) for index in range(0, len(nodes), 2))
            self._levels.append([keccak(b"".join(pair)) if len(pair) == 2 else pair[0] for pair in pairs])

    @property
    def root(self) -> bytes:
        return self._levels[-1][0]

    def proof(self, index: int) -> list[bytes]:
        """Returns the siblings on the way from a leaf to the root."""
        siblings = ((nodes, (index >> height) ^ 1) for height, nodes in enumerate(self._levels))
        return [nodes[sibling] for nodes, sibling in siblings if sibling < len(nodes)]
