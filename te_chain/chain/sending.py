"""Turns a list of transactions into batches that a node mines in the same order."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

from te_chain.chain.delivery import Delivery, Flight
from te_chain.chain.gas import Quote, estimate, quote
from te_chain.chain.journal import Journal
from te_chain.chain.keys import Key
from te_chain.chain.rpc import RpcError, call_json
from te_chain.chain.session import Session
from te_chain.chain.signing import Fees, least_gas
from te_chain.chain.values import TX_GAS_CAP, Receipt, Reverted, Tx, Unconfirmed, address_bytes, from_hex
from te_chain.core.errors import ChainError

Send = tuple[Key, Tx]
# Public nodes hold only a few pending transactions for each sender, and Hardhat holds none.
_BATCH_SIZE = {"te-chain": 250, "anvil": 500, "hardhat": 1, "other": 16}


class Sender:
    def __init__(self, session: Session) -> None:
        self._session, self._rpc, self._kind = session, session.rpc, session.kind
        # These two keep the order of many senders, and their gas is worthless.
        self._is_local = session.kind in ("te-chain", "anvil")
        self.journal = Journal()

    def send_all(
        self, sends: Sequence[Send], on_mined: Callable[[list[tuple[bytes, Receipt]]], None]
    ) -> list[Receipt]:
        receipts: list[Receipt] = []
        for _, tx in sends:
            if tx.to is not None:
                address_bytes(tx.to)
        while (start := len(receipts)) < len(sends):
            terms = quote(self._session)
            batch = self._batch(sends[start : start + _BATCH_SIZE[self._kind]], terms.block_gas)
            flights = self._flights(batch, terms, start)
            self._deliver(flights, terms)
            landed = [(f, f.receipt) for f in flights if f.receipt and not f.error]
            try:
                found = self._rpc.receipts_from_json([fields for _, fields in landed])
            except ChainError as error:
                tx_hash = landed[-1][1]["transactionHash"]
                raise Unconfirmed(tx_hash, f"was mined, but its block cannot be read. {error}") from None
            mined = [(f.versions[r.tx_hash], r) for (f, _), r in zip(landed, found, strict=True)]
            on_mined(sorted(mined, key=lambda pair: pair[1].place))
            for index, flight in enumerate(flights):
                if flight.error:
                    raise flight.error
                if not found[index].succeeded:
                    raise self._revert_of(flight, found[index], start + index)
            for before, after in pairwise(found):
                if after.place < before.place:
                    raise ChainError(
                        f"The node mined {after.tx_hash} ahead of {before.tx_hash}, out of order."
                    )
            receipts += found
        return receipts

    def _batch(self, sends: Sequence[Send], block_gas: int) -> Sequence[Send]:
        """Returns the leading transactions that may travel together."""
        first_key, first = sends[0]
        hinted_gas = first.gas or 0
        for count, (key, tx) in enumerate(sends[1:], start=1):
            hinted_gas += tx.gas or 0
            # Only nonces fix the order on a real network, so there a batch has one sender. Half a block's
            # gas always fits in one block, and never drives the base fee up.
            if (
                None in (first.gas, tx.gas)
                or (not self._is_local and key.address != first_key.address)
                or (self._kind == "anvil" and hinted_gas > block_gas // 2)
            ):
                return sends[:count]
        return sends

    def _flights(self, batch: Sequence[Send], terms: Quote, index: int) -> list[Flight]:
        """Gives each transaction its gas limit, fees and nonce. The result may be shorter than the batch."""
        first_key, first = batch[0]
        limits: list[int] = []
        if first.gas is None or not self._is_local:
            limits = estimate(self._session, terms, first_key.address, [tx for _, tx in batch], index)
            batch = batch[: len(limits)]
        counts = Counter(key.address for key, _ in batch)
        # Nonces are never remembered, as another program may use the same key.
        questions = (("eth_getTransactionCount", "pending"), ("eth_getBalance", "latest"))
        tag = "latest" if self._kind == "anvil" and len(counts) > 1 else None  # Its pending state is slow.
        answers = self._rpc.all([(method, [a, tag or block]) for method, block in questions for a in counts])
        numbers = [int(answer, 16) for answer in answers]
        nonces = dict(zip(counts, numbers[: len(counts)], strict=True))
        balances = dict(zip(counts, numbers[len(counts) :], strict=True))
        for key, tx in batch:
            balances[key.address] -= tx.value
        # anvil takes a batch in any order, and sorts a block by fee. So each transaction pays one wei less
        # than the one before.
        by_fee = self._kind == "anvil" and len(batch) > 1
        flights = []
        for position, (key, tx) in enumerate(batch):
            extra, tip = len(batch) - position if by_fee else 0, terms.fees.tip
            fees = Fees(terms.fees.most + extra, None if tip is None else tip + extra)
            if limits:
                gas = limits[position]
            else:
                # An estimate would run the transaction twice, so it gets all that its sender can afford.
                affordable = balances[key.address] // counts[key.address] // max(1, fees.most)
                most = max(terms.block_gas // 2, min(tx.gas or 0, terms.block_gas))
                gas = min(TX_GAS_CAP, most, max(affordable, tx.gas or 0))
            flights.append(Flight(key, tx, max(gas, least_gas(tx)), nonces[key.address], fees))
            nonces[key.address] += 1
            counts[key.address] -= 1
            balances[key.address] -= flights[-1].gas * fees.most
            if balances[key.address] < 0:
                raise ChainError(
                    f"{key.address} has insufficient funds for gas, by {-balances[key.address] / 10**18:.2g} "
                    "of the chain's coin. Send it some, or on a local chain run `te-chain key fund`."
                )
        return flights

    def _deliver(self, flights: list[Flight], terms: Quote) -> None:
        start = max(0, terms.block - self._session.confirmations)
        delivery = Delivery(self._session, self.journal, flights, start)
        # anvil is made to wait for a batch of many senders, so that it can sort it. A long batch of one
        # sender waits too, as anvil copies its whole state for every block.
        is_large = len({flight.key.address for flight in flights}) > 1 or len(flights) > 16
        if self._kind == "anvil" and is_large and self._rpc("anvil_getAutomine"):
            try:
                self._rpc("evm_setAutomine", False)
                delivery.broadcast(flights)
                for _ in flights:  # One block is enough, unless the gas hints were too low.
                    self._rpc("evm_mine")
                    if not int(self._rpc("txpool_status")["pending"], 16):
                        break
            finally:
                self._rpc("evm_setAutomine", True)
        delivery.run()

    def _revert_of(self, flight: Flight, receipt: Receipt, index: int) -> Reverted:
        """Finds why a mined transaction failed. A standard receipt does not say, so other ways are tried."""
        data: Any = (flight.receipt or {}).get("revertReason")
        call = call_json(flight.tx, flight.key.address, flight.gas)
        try:
            if not data:
                tracing = ("debug_traceTransaction", [receipt.tx_hash, {"tracer": "callTracer"}])
                (trace,) = self._rpc.attempt([tracing])
                if isinstance(trace, dict) and "type" in trace:
                    data = trace.get("output") or "0x"
            if isinstance(data, str) and data.startswith("0x"):
                reason = "out of gas" if receipt.gas_used >= flight.gas - flight.gas // 32 else ""
                return Reverted(from_hex(data), reason, receipt.tx_hash, index)
            for block in (receipt.block_number, receipt.block_number - 1):
                (answer,) = self._rpc.attempt([("eth_call", [call, hex(block)])])
                if isinstance(answer, RpcError) and (revert := answer.revert()):
                    return Reverted(revert.data, revert.reason, receipt.tx_hash, index)
        except ChainError:
            pass  # That it failed is known, and matters more than why.
        return Reverted(b"", tx_hash=receipt.tx_hash, index=index)
