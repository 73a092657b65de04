"""Sees signed transactions through to confirmation: nonce races, drops, replacements and reorganisations."""

import time
from dataclasses import dataclass, field
from typing import Any

from te_chain.chain.journal import Broadcast, Journal
from te_chain.chain.keys import Key
from te_chain.chain.rpc import RpcError
from te_chain.chain.session import Session
from te_chain.chain.signing import Fees, raw_from_json, sign
from te_chain.chain.values import Tx, Unconfirmed, keccak, to_hex
from te_chain.core.errors import ChainError

_KNOWN = ("already known", "already imported", "known transaction", "alreadyknown", "already exists")
_NONCE_TAKEN = ("nonce too low", "oldnonce", "replacement", "nonce has already")
_TOO_CHEAP = ("underpriced", "less than block base fee", "fee too low", "below configured minimum")
# Hardhat queues no nonces, and geth holds one transaction of an EIP-7702 account.
_NOT_YET = ("nonce too high", "gapped-nonce", "in-flight transaction limit", "account limit", "pool is full")
# Any other error, such as a provider's "internal error", may have come after the transaction was passed on.
_INVALID = ("insufficient funds", "balance", "gas", "invalid", "oversized", "not supported", "exceed")
_MAX_RAISES = 6
_OUTAGE_S = 30  # how long a node may fail on end before a flight is reported as unconfirmed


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
    deferred: bool = False  # a node will take it only after those before it
    raises: int = 0
    receipt: dict[str, Any] | None = None
    error: ChainError | None = None


class Delivery:
    """A batch of flights, first signed when `start` was the newest confirmed block."""

    def __init__(self, session: Session, journal: Journal, flights: list[Flight], start: int) -> None:
        self._session, self._rpc, self._confirmations = session, session.rpc, session.confirmations
        self._journal, self._flights, self._start = journal, flights, start
        self._sent_at = self._checked_at = 0.0

    def broadcast(self, flights: list[Flight]) -> None:
        """Signs and sends flights, and notes what the node says of each."""
        calls, chain_id = [], self._session.chain_id
        for f in flights:
            raw = sign(f.key, f.tx, chain_id=chain_id, nonce=f.nonce, gas=f.gas, fees=f.fees)
            tx_hash = to_hex(keccak(raw))
            self._journal.add(Broadcast(tx_hash, f.key.address, f.nonce, f.tx.to))
            f.versions[tx_hash] = raw
            calls.append(("eth_sendRawTransaction", [to_hex(raw)]))
        try:
            answers = self._rpc.attempt(calls)
        except ChainError:
            return  # They may have arrived. If not, they are sent again with the same nonces.
        stuck: dict[str, ChainError] = {}
        for flight, answer in zip(flights, answers, strict=True):
            address = flight.key.address
            flight.deferred = isinstance(answer, RpcError) and answer.says(*_NOT_YET)
            # Hardhat mines a transaction that fails, and answers with the failure.
            if not isinstance(answer, RpcError) or answer.says(*_KNOWN, "vm exception", "ran out of gas"):
                flight.accepted, flight.nonce_taken = True, False
            elif answer.says(*_NONCE_TAKEN):
                flight.nonce_taken = True
            elif not (flight.accepted or flight.deferred or answer.says(*_TOO_CHEAP)):
                stuck.setdefault(address, self._rejection(flight, answer))
            # A sender's later transactions cannot pass one that was rejected.
            flight.error = stuck.get(address)

    def _rejection(self, flight: Flight, answer: RpcError) -> ChainError:
        if answer.says(*_INVALID) and not answer.says("deadline", "timeout") and len(flight.versions) == 1:
            self._journal.discard(flight.versions)
            return ChainError(f"The node rejected a transaction from {flight.key.address}: {answer.message}")
        state = f"may have been passed on, although the node answered: {answer.message.rstrip('.')}."
        return Unconfirmed(next(reversed(flight.versions)), state)

    def run(self) -> None:
        """Returns once each flight has a confirmed receipt or an error. It outlasts a short outage."""
        timeout_s = self._session.timeout_s
        if unsent := [flight for flight in self._flights if not flight.versions]:
            self.broadcast(unsent)
        self._sent_at = self._checked_at = advanced_at = answered_at = time.monotonic()
        best = (0, -1)
        while flights := [flight for flight in self._flights if not flight.error]:
            try:
                progress, cause = self._poll(flights), ""
                answered_at = time.monotonic()
            except ChainError as error:
                progress, cause = best, str(error)
            if progress >= (len(flights), self._confirmations):
                break
            if progress > best:
                best, advanced_at = progress, time.monotonic()
            waited_s = time.monotonic() - advanced_at
            if waited_s > timeout_s or time.monotonic() - answered_at > _OUTAGE_S:
                for flight in [flight for flight in flights if not flight.receipt] or flights:
                    goal = "confirmed" if flight.receipt else "mined"
                    state = f"was not {goal} within {timeout_s:g} s, and may yet be."
                    if cause:
                        state = f"was sent, and may have been mined. {cause}"
                    newest = flight.receipt["transactionHash"] if flight.receipt else [*flight.versions][-1]
                    flight.error = Unconfirmed(newest, state)
                break
            time.sleep(min(1, 0.002 + waited_s / 4))
        for flight in self._flights:
            if flight.receipt and not flight.error:
                void = set(flight.versions)
                if int(flight.receipt["status"], 16):
                    void.discard(flight.receipt["transactionHash"].lower())
                if void:
                    self._journal.discard(void)

    def _poll(self, flights: list[Flight]) -> tuple[int, int]:
        """Moves the flights along. Returns how many are mined and, once all are, their confirmations."""
        latest = int(self._rpc("eth_blockNumber"), 16) if self._confirmations else 0
        self._find_receipts(flights)
        blocks = [int(flight.receipt["blockNumber"], 16) for flight in flights if flight.receipt]
        missing, now = [flight for flight in flights if not flight.receipt], time.monotonic()
        if not missing:
            return len(blocks), max(0, latest - max(blocks))
        if missing[0].deferred:
            self.broadcast(missing[:1])
        if now - self._checked_at > 1 or any(flight.nonce_taken for flight in missing):
            self._checked_at = now
            self._follow_nonces(missing)
        if now - self._sent_at > self._session.timeout_s / 10:
            self._sent_at = now
            self._resend([flight for flight in missing if not flight.error and not flight.deferred])
        return len(blocks), -1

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
            self._journal.discard(flight.versions)
            flight.versions, flight.accepted, flight.nonce_taken = {}, False, False
        try:
            self.broadcast(again)
        except ChainError as error:  # The journal stopped it.
            for flight in again:
                flight.error = error

    def _is_lost(self, flight: Flight, winner: dict[str, Any] | None) -> bool:
        if winner is None:
            # Either the nonce was spent before the start, or the node's count is only ahead of its blocks.
            # In the second case a new nonce would send the transaction twice.
            if flight.accepted:
                return False
            return flight.nonce < self._counts([flight], hex(self._start))[flight.key.address]
        if winner["hash"].lower() in flight.versions:
            return False  # Only its receipt is late.
        if not flight.accepted:
            return True
        content = ((winner.get("to") or "").lower(), winner["input"].lower(), int(winner["value"], 16))
        if content == ((flight.tx.to or "").lower(), to_hex(flight.tx.data), flight.tx.value):
            flight.versions[winner["hash"].lower()] = raw_from_json(winner)  # Its owner sped it up.
            self._journal.add(
                Broadcast(winner["hash"].lower(), flight.key.address, flight.nonce, flight.tx.to)
            )
            return False
        if content == (flight.key.address.lower(), "0x", 0):
            self._journal.discard(flight.versions)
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
