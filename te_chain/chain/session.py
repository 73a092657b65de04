"""What is known about the node at the other end: its client, its chain, its rules and its clock."""

import time
from typing import Any, Literal

from te_chain.chain.rpc import Rpc, RpcError
from te_chain.chain.values import Rules
from te_chain.core.errors import ChainError

NodeKind = Literal["te-chain", "anvil", "hardhat", "other"]
_KINDS: dict[str, NodeKind] = {"te-chain": "te-chain", "anvil": "anvil", "HardhatNetwork": "hardhat"}


def rules_of(header: dict[str, Any]) -> Rules:
    """Tells a block's rules by the fields that each fork added. Osaka added none, and reads as Prague."""
    if header.get("l1BlockNumber"):
        return "Arbitrum"
    if header.get("blockAccessListHash") or header.get("slotNumber"):
        return "Amsterdam"
    return "Prague"


class Session:
    def __init__(self, url: str, confirmations: int, timeout_s: float) -> None:
        self.rpc, self.timeout_s = Rpc(url), timeout_s
        try:
            self.chain_id = int(self.rpc("eth_chainId"), 16)
        except (TypeError, ValueError):
            raise ChainError(f"{self.rpc.name} does not answer as an EVM node does.") from None
        client = str(self.rpc.attempt([("web3_clientVersion", [])])[0]).partition("/")[0]
        self.kind = _KINDS.get(client, "other")
        # te-chain's node never replaces a block, and makes no empty ones to wait for.
        self.confirmations = 0 if self.kind == "te-chain" else confirmations
        self._ways: dict[str, str | None] = {}
        if self.kind != "other":
            call = "override" if self.kind == "anvil" else "pending"
            self._ways = {"eth_call": call, "eth_estimateGas": "pending"}

    def now(self) -> int:
        """Returns the time that the next block would have."""
        if self.kind == "other":
            return max(int(self.rpc.block("latest")["timestamp"], 16) + 1, int(time.time()))
        return int(self.rpc.block("pending")["timestamp"], 16)

    def present(self, method: str) -> list[Any] | None:
        """Returns the parameters that make a call or an estimate run at the present time, if any do.

        By default they run at the newest block's time, which is long past on a chain that mines on demand.
        """
        if method not in self._ways:
            latest_time = int(self.rpc.block("latest")["timestamp"], 16)
            # TIMESTAMP PUSH8 latest_time LT PUSH1 15 JUMPI INVALID JUMPDEST: it fails unless time has passed.
            probe = {"data": f"0x4267{latest_time:016x}10600f57fe5b"}
            ways = ("override", "pending")
            answers = self.rpc.attempt([(method, [probe, *self._parameters(way)]) for way in ways])
            working = (way for way, got in zip(ways, answers, strict=True) if not isinstance(got, RpcError))
            self._ways[method] = next(working, None)
        way = self._ways[method]
        return self._parameters(way) if way else None

    def _parameters(self, way: str) -> list[Any]:
        return ["pending"] if way == "pending" else ["latest", {}, {"time": hex(self.now())}]
