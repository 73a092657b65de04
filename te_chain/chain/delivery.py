"""Sees signed transactions through to confirmation: nonce races, drops, replacements and reorganisations."""

import time
from dataclasses import dataclass, field
from typing import Any

from te_chain.chain.keys import Key
from te_chain.chain.rpc import Rpc, RpcError
from te_chain.chain.signing import Fees, raw_from_json, sign
from te_chain.chain.values import Tx, keccak, to_hex
from te_chain.core.errors import ChainError

_KNOWN = ("already known", "already imported", "known transaction", "alreadyknown", "already exists")
_NONCE_TAKEN = ("nonce too low", "oldnonce", "replacement", "nonce has already")
_TOO_CHEAP = ("underpriced", "less than block base fee", "fee too low", "below configured minimum")
_MAX_RAISES = 6


@dataclass
class Flight:
    """One transaction on its way. All its signed versions share a nonce, so at most one is mined."""

    key: Key
    tx: Tx
    gas: int
    nonce: int
    fees: Fees
    versions: dict[str, bytes] = field(default_factory=dict)
    accepted: bool = False  # a node has taken some version
    nonce_taken: bool = False  # a node has said that another transaction has the nonce
    raises: int = 0
    receipt: dict[str, Any] | None = None
    error: ChainError | None = None


class Delivery:
    """A batch of flights, first signed when `start` was the newest confirmed block."""

    def __init__(
        self, rpc: Rpc, chain_id: int, confirmations: int, flights: list[Flight], start: int
    ) -> None:
        self._rpc, self._chain_id, self._confirmations = rpc, chain_id, confirmations
        self._flights, self._start = flights, start

    def broadcast(self, flights: list[Flight]) -> None:
        calls = []
        for f in flights:
            raw = sign(f.key, f.tx, chain_id=self._chain_id, nonce=f.nonce, gas=f.gas, fees=f.fees)
            f.versions[to_hex(keccak(raw))] = raw
            calls.append(("eth_sendRawTransaction", [to_hex(raw)]))
        stuck: dict[str, ChainError] = {}
        for flight, answer in zip(flights, self._rpc.attempt(calls), strict=True):
            address = flight.key.address
            if not isinstance(answer, RpcError) or answer.says(*_KNOWN):
                flight.accepted, flight.nonce_taken = True, False
            elif answer.says(*_NONCE_TAKEN):
                flight.nonce_taken = True
            elif not flight.accepted and not answer.says(*_TOO_CHEAP):
                problem = f"The node rejected a transaction from {address}: {answer.message}"
                stuck.setdefault(address, ChainError(problem))
            # A sender's later transactions cannot pass one that was rejected.
            flight.error = stuck.get(address)

    def wait(self, timeout_s: float, resend_s: float) -> None:
        """Returns once each flight has a confirmed receipt or an error."""
        started = sent = checked = advanced = time.monotonic()
        best_depth = -1
        while flights := [flight for flight in self._flights if not flight.error]:
            latest = int(self._rpc("eth_blockNumber"), 16) if self._confirmations else 0
            self._find_receipts(flights)
            missing = [flight for flight in flights if not flight.receipt]
            now = time.monotonic()
            if not missing:
                if not self._confirmations:
                    return
                depth = latest - max(int(f.receipt["blockNumber"], 16) for f in flights if f.receipt)
                if depth >= self._confirmations:
                    return
                if depth > best_depth:
                    best_depth, advanced = depth, now
            elif now - checked > 1 or any(flight.nonce_taken for flight in missing):
                checked = now
                self._follow_nonces(missing)
            if missing and now - sent > resend_s:
                sent = now
                self._resend([flight for flight in missing if not flight.error])
            if now - advanced > timeout_s:
                for flight in missing or flights:
                    flight.error = ChainError(
                        f"Transaction {next(reversed(flight.versions))} was not "
                        f"{'mined' if missing else 'confirmed'} within {timeout_s:g} s. "
                        "It may yet be, so check before you send it again."
                    )
                return
            time.sleep(min(1, 0.002 + (now - started) / 4))

    def _find_receipts(self, flights: list[Flight]) -> None:
        # Until it is confirmed, a receipt is asked for again, as its block may be replaced.
        asked = [(f, h) for f in flights if self._confirmations or not f.receipt for h in f.versions]
        answers = self._rpc.attempt([("eth_getTransactionReceipt", [tx_hash]) for _, tx_hash in asked])
        for flight, _ in asked:
            flight.receipt = None
        for (flight, _), answer in zip(asked, answers, strict=True):
            if isinstance(answer, dict) and answer.get("blockNumber"):
                flight.receipt = answer

    def _follow_nonces(self, flights: list[Flight]) -> None:
        """Gives a flight a new nonce only on proof that another transaction has used its own."""
        head = max(0, int(self._rpc("eth_blockNumber"), 16) - self._confirmations)
        used = self._counts(flights, hex(head))
        passed = [flight for flight in flights if flight.nonce < used[flight.key.address]]
        if not passed:
            return
        mined = {
            (tx["from"].lower(), int(tx["nonce"], 16)): tx
            for number in range(self._start + 1, head + 1)
            for tx in self._rpc.block(number, full=True)["transactions"]
            if any(tx["from"].lower() == address.lower() for address in used)
        }
        again = [f for f in passed if self._is_lost(f, mined.get((f.key.address.lower(), f.nonce)))]
        free = self._counts(again, "pending")
        for flight in again:
            address = flight.key.address
            held = (f.nonce + 1 for f in self._flights if f.key.address == address)
            flight.nonce = max(free[address], used[address], *held)
            flight.versions, flight.accepted, flight.nonce_taken = {}, False, False
        self.broadcast(again)

    def _is_lost(self, flight: Flight, winner: dict[str, Any] | None) -> bool:
        if winner is None:
            # A node refuses a nonce that was spent before. If it took this one, its count is only ahead of
            # its blocks, and a new nonce would send the transaction twice.
            return not flight.accepted
        if winner["hash"].lower() in flight.versions:
            return False  # Only its receipt is late.
        if not flight.accepted:
            return True
        content = ((winner.get("to") or "").lower(), winner["input"].lower(), int(winner["value"], 16))
        if content == ((flight.tx.to or "").lower(), to_hex(flight.tx.data), flight.tx.value):
            flight.versions[winner["hash"].lower()] = raw_from_json(winner)  # Its owner sped it up.
            return False
        if content == (flight.key.address.lower(), "0x", 0):
            flight.error = ChainError(f"The transaction was cancelled by its sender, in {winner['hash']}.")
            return False
        return True

    def _resend(self, flights: list[Flight]) -> None:
        for flight in flights:
            # Paying more for a nonce that another program holds would throw out its transaction.
            if (flight.accepted or not flight.nonce_taken) and flight.raises < _MAX_RAISES:
                most, tip = flight.fees.most, flight.fees.tip
                flight.fees = Fees(most + -(-most // 4), None if tip is None else tip + -(-tip // 4))
                flight.raises += 1
        self.broadcast(flights)

    def _counts(self, flights: list[Flight], block: str) -> dict[str, int]:
        senders = list({flight.key.address for flight in flights})
        counts = self._rpc.all([("eth_getTransactionCount", [sender, block]) for sender in senders])
        return {sender: int(count, 16) for sender, count in zip(senders, counts, strict=True)}
