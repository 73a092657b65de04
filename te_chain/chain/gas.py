"""Asks a node what gas costs, and how much of it a transaction needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from te_chain.chain.rpc import RpcError, call_json
from te_chain.chain.session import Session, rules_of
from te_chain.chain.signing import Fees
from te_chain.chain.values import TX_GAS_CAP, Reverted, Tx
from te_chain.core.errors import ChainError

# Others may change the state first, so a limit leaves room to fill two empty storage slots.
_SPARE_GAS = 40_000
_SPARE_GAS_AMSTERDAM = 220_000  # EIP-8037 makes new state about five times dearer


@dataclass(frozen=True)
class Quote:
    """The newest block's number and gas limit, and fees that outlast six full blocks."""

    block: int
    block_gas: int
    fees: Fees
    spare_gas: int

    def limit(self, tx: Tx, needed_gas: int) -> int:
        """Returns an estimate with a margin, which passes neither the block's limit nor EIP-7825's cap."""
        # A node that estimates more than the cap has none, or has EIP-8037, under which new state is exempt.
        most = min(self.block_gas, TX_GAS_CAP) if needed_gas <= TX_GAS_CAP else self.block_gas
        return min(most, needed_gas + needed_gas // 5 + self.spare_gas) if tx.data else needed_gas


def quote(session: Session) -> Quote:
    """Reads the present fees and gas limit."""
    block, tip, price = session.rpc.attempt(
        [("eth_getBlockByNumber", ["latest", False]), ("eth_maxPriorityFeePerGas", []), ("eth_gasPrice", [])]
    )
    for answer in (block, price):
        if isinstance(answer, RpcError):
            raise answer
    if block.get("baseFeePerGas") is None:
        fees = Fees(int(price, 16), None)
    else:
        base = int(block["baseFeePerGas"], 16)
        # The gas price covers a node's own minimum, which its suggested tip may not.
        tip = max(0, int(price, 16) - base, int(tip, 16) if isinstance(tip, str) else 0)
        fees = Fees(2 * base + tip, tip)
    spare_gas = _SPARE_GAS_AMSTERDAM if rules_of(block) == "Amsterdam" else _SPARE_GAS
    return Quote(int(block["number"], 16), int(block["gasLimit"], 16), fees, spare_gas)


def estimate(session: Session, terms: Quote, sender: str, txs: Sequence[Tx], index: int) -> list[int]:
    """Returns gas limits for the leading transactions that run on the present state.

    A later one that fails may depend on those before it, so it is left for the next batch. If the first
    fails, this raises Reverted with `index`.
    """
    method, limits = "eth_estimateGas", list[int]()
    block = session.present(method) or []
    answers: list[Any] = session.rpc.attempt([(method, [call_json(tx, sender), *block]) for tx in txs])
    for tx, answer in zip(txs, answers, strict=True):
        if not isinstance(answer, RpcError) and int(answer, 16) <= terms.block_gas:
            limits.append(terms.limit(tx, int(answer, 16)))
        elif limits:
            break
        else:
            raise _failure(answer, terms.block_gas, index)
    return limits


def _failure(answer: object, block_gas: int, index: int) -> ChainError:
    if isinstance(answer, RpcError):
        if (revert := answer.revert()) is None:
            return answer
        if revert.reason != "out of gas":
            return Reverted(revert.data, index=index)
    reason = f"out of gas. This chain's blocks hold {block_gas:,}, and it may cap a transaction lower"
    return Reverted(b"", reason, index=index)
