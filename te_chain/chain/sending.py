"""Turns a list of transactions into batches that a node mines in the same order."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, Literal

from te_chain.chain.delivery import Delivery, Flight
from te_chain.chain.keys import Key
from te_chain.chain.rpc import Rpc, RpcError
from te_chain.chain.signing import Fees
from te_chain.chain.values import MAX_TX_GAS, Receipt, Reverted, Tx, address_bytes, from_hex, to_hex
from te_chain.core.errors import ChainError

NodeKind = Literal["te-chain", "anvil", "other"]
Send = tuple[Key, Tx]
# Public nodes hold only a few pending transactions for each sender.
_BATCH_SIZE = {"te-chain": 250, "anvil": 500, "other": 16}


def call_json(tx: Tx, sender: str | None, gas: int | None = None) -> dict[str, str]:
    fields = {"from": sender, "to": tx.to, "data": to_hex(tx.data), "value": tx.value and hex(tx.value)}
    return {name: value for name, value in (fields | {"gas": gas and hex(gas)}).items() if value}


class Sender:
    def __init__(self, rpc: Rpc, kind: NodeKind, chain_id: int, confirmations: int, timeout_s: float) -> None:
        self._rpc, self._kind, self._chain_id = rpc, kind, chain_id
        self._confirmations, self._timeout_s = confirmations, timeout_s
        self._block_gas = int(rpc.block("latest")["gasLimit"], 16)

    def send_all(
        self, sends: Sequence[Send], on_mined: Callable[[list[tuple[bytes, Receipt]]], None]
    ) -> list[Receipt]:
        receipts: list[Receipt] = []
        for batch in self._batches(sends):
            flights = self._deliver(batch, len(receipts))
            landed = [(f, f.receipt) for f in flights if f.receipt and not f.error]
            own = self._rpc.receipts_from_json([fields for _, fields in landed])
            mined = [(f.versions[r.tx_hash], r) for (f, _), r in zip(landed, own, strict=True)]
            on_mined(sorted(mined, key=lambda pair: pair[1].place))
            for index, flight in enumerate(flights):
                if flight.error:
                    raise flight.error
                if not own[index].succeeded:
                    raise self._refusal(flight, own[index], len(receipts) + index)
            for before, after in pairwise(own):
                if after.place < before.place:
                    raise ChainError(
                        f"The node mined {after.tx_hash} ahead of {before.tx_hash}, out of order."
                    )
            receipts += own
        return receipts

    def _batches(self, sends: Sequence[Send]) -> Iterator[list[Send]]:
        batch: list[Send] = []
        gas = 0
        for key, tx in sends:
            # Only nonces fix the order on a real network, so there a batch has one sender. Half a block's
            # gas always fits in one block, and never drives the base fee up.
            if batch and (
                tx.gas is None
                or batch[-1][1].gas is None
                or (self._kind == "other" and key.address != batch[0][0].address)
                or (self._kind == "anvil" and gas + tx.gas > self._block_gas // 2)
                or len(batch) == _BATCH_SIZE[self._kind]
            ):
                yield batch
                batch, gas = [], 0
            batch.append((key, tx))
            gas += tx.gas or 0
        if batch:
            yield batch

    def _deliver(self, batch: list[Send], index: int) -> list[Flight]:
        limits = [self._estimate(key, tx, index) if tx.gas is None else tx.gas for key, tx in batch]
        senders = list(dict.fromkeys(key.address for key, _ in batch))
        latest, fees = self._quote()
        # Nonces are never remembered, as another program may use the same key.
        questions = (("eth_getTransactionCount", "pending"), ("eth_getBalance", "latest"))
        tag = "latest" if self._kind == "anvil" and len(senders) > 1 else None  # Its pending state is slow.
        answers = self._rpc.all([(method, [a, tag or block]) for method, block in questions for a in senders])
        numbers = [int(answer, 16) for answer in answers]
        nonces = dict(zip(senders, numbers[: len(senders)], strict=True))
        balances = dict(zip(senders, numbers[len(senders) :], strict=True))
        # anvil takes a batch in any order, and sorts a block by fee. So it is made to wait for the whole
        # batch, in which each transaction pays one wei less than the one before.
        by_fee = self._kind == "anvil" and len(batch) > 1
        flights = []
        for position, ((key, tx), gas) in enumerate(zip(batch, limits, strict=True)):
            extra = len(batch) - position if by_fee else 0
            own = Fees(fees.most + extra, None if fees.tip is None else fees.tip + extra)
            flights.append(Flight(key, tx, gas, nonces[key.address], own))
            nonces[key.address] += 1
            balances[key.address] -= gas * own.most + tx.value
            if balances[key.address] < 0:
                raise ChainError(
                    f"{key.address} has insufficient funds for gas, by {-balances[key.address] / 10**18:.2g} "
                    "of the chain's coin. Send it some, or on a local chain run `te-chain key fund`."
                )
        delivery = Delivery(
            self._rpc, self._chain_id, self._confirmations, flights, max(0, latest - self._confirmations)
        )
        # A long batch of one sender waits too, as anvil copies its whole state for every block.
        if by_fee and (len(senders) > 1 or len(batch) > 16) and self._rpc("anvil_getAutomine"):
            try:
                self._rpc("evm_setAutomine", False)
                delivery.broadcast(flights)
                self._rpc("evm_mine")
            finally:
                self._rpc("evm_setAutomine", True)
        else:
            delivery.broadcast(flights)
        delivery.wait(self._timeout_s, resend_s=self._timeout_s / 10)
        return flights

    def _quote(self) -> tuple[int, Fees]:
        """The newest block's number, and fees that outlast six full blocks."""
        block, tip, price = self._rpc.attempt(
            [
                ("eth_getBlockByNumber", ["latest", False]),
                ("eth_maxPriorityFeePerGas", []),
                ("eth_gasPrice", []),
            ]
        )
        for answer in (block, price):
            if isinstance(answer, RpcError):
                raise answer
        number = int(block["number"], 16)
        if block.get("baseFeePerGas") is None:
            return number, Fees(int(price, 16), None)
        base = int(block["baseFeePerGas"], 16)
        # The gas price covers a node's own minimum, which its suggested tip may not.
        tip = max(0, int(price, 16) - base, int(tip, 16) if isinstance(tip, str) else 0)
        return number, Fees(2 * base + tip, tip)

    def _estimate(self, key: Key, tx: Tx, index: int) -> int:
        if tx.to is not None:
            address_bytes(tx.to)
        most = min(MAX_TX_GAS, self._block_gas)
        block = [] if self._kind == "other" else ["pending"]
        try:
            needed = int(self._rpc("eth_estimateGas", call_json(tx, key.address, most), *block), 16)
        except RpcError as error:
            if refusal := error.refusal():
                raise Reverted(refusal.data, refusal.reason, index=index) from None
            raise
        if needed > most:
            raise Reverted(b"", "out of gas", index=index)
        # Others may change the state first, and a write to an empty slot costs 17,100 gas more.
        return min(most, needed + needed // 5 + 40_000) if tx.data else needed

    def _refusal(self, flight: Flight, receipt: Receipt, index: int) -> Reverted:
        """A standard receipt holds no revert data, so it is sought wherever nodes keep it."""
        data: Any = (flight.receipt or {}).get("revertReason")
        if not data:
            (trace,) = self._rpc.attempt(
                [("debug_traceTransaction", [receipt.tx_hash, {"tracer": "callTracer"}])]
            )
            if isinstance(trace, dict) and "type" in trace:
                data = trace.get("output") or "0x"
        if isinstance(data, str) and data.startswith("0x"):
            reason = "out of gas" if receipt.gas_used >= flight.gas - flight.gas // 32 else ""
            return Reverted(from_hex(data), reason, receipt.tx_hash, index)
        call = call_json(flight.tx, flight.key.address, flight.gas)
        for block in (receipt.block_number, receipt.block_number - 1):
            (answer,) = self._rpc.attempt([("eth_call", [call, hex(block)])])
            if isinstance(answer, RpcError) and (refusal := answer.refusal()):
                return Reverted(refusal.data, refusal.reason, receipt.tx_hash, index)
        return Reverted(b"", tx_hash=receipt.tx_hash, index=index)
