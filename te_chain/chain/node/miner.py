"""The node's chain: a clock that follows real time, and a block for each transaction as it arrives."""

import time
from pathlib import Path

from te_chain.chain.base import LOCAL_CHAIN_ID
from te_chain.chain.machine import BLOCK_GAS, Draft, Machine, Rejected, Request, decode
from te_chain.chain.store import Store
from te_chain.chain.values import keccak
from te_chain.core.errors import InputError

FILE_NAME = "chain.sqlite"
_MAX_WAITING = 256
_LAST_TIME = 253_402_300_799  # the end of the year 9999


class Miner:
    """With `stopped_at`, a new chain's clock stands at that time and moves only by jumps."""

    def __init__(
        self,
        folder: Path,
        chain_id: int | None = None,
        *,
        allow_jumps: bool = False,
        stopped_at: int | None = None,
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.store = Store(folder / FILE_NAME)
        stored = self.store.setting("chain_id")
        if stored and chain_id not in (None, stored):
            self.store.close()
            raise InputError(f"{folder} holds chain {stored}, not chain {chain_id}.")
        if stopped_at and not stored:
            self.store.set_setting("clock_stopped_at", stopped_at)
        self._stopped_at: int | None = self.store.setting("clock_stopped_at")
        self.machine = Machine(self.store, stored or chain_id or LOCAL_CHAIN_ID, self._clock())
        self.allow_jumps = allow_jumps
        # Clients send in parallel, so a transaction may arrive before the one with the nonce below it.
        self._waiting: dict[tuple[bytes, int], Request] = {}

    def now(self) -> int:
        """Never before the newest block, even if the machine's clock is set back."""
        return max(self.store.block().time, self._clock() + (self.store.setting("clock_offset_s") or 0))

    def jump(self, seconds: int) -> None:
        if not self.allow_jumps:
            raise Rejected("this node's clock follows real time; start it with --allow-jumps to move it")
        target = self.now() + seconds
        if seconds < 0 or target > _LAST_TIME:
            raise Rejected("the clock moves only forward, and not past the year 9999")
        self.store.set_setting("clock_offset_s", target - self._clock())

    def draft(self) -> Draft:
        return self.machine.draft(self.now())

    def submit(self, raw: bytes) -> bytes:
        request = decode(raw, self.machine.chain_id)
        if request.type_id == 3:
            raise Rejected("transaction type not supported: this node takes no blobs")
        if request.gas > BLOCK_GAS:
            raise Rejected("exceeds block gas limit")
        request.validate()
        if request.nonce > self.machine.accounts().get_nonce(request.sender):
            self._waiting[request.sender, request.nonce] = request
            if len(self._waiting) > _MAX_WAITING:
                del self._waiting[next(iter(self._waiting))]
            return keccak(raw)
        self._mine(request)
        while following := self._waiting.pop((request.sender, request.nonce + 1), None):
            request = following
            try:
                self._mine(request)
            except Rejected:
                break
        return keccak(raw)

    def _clock(self) -> int:
        return self._stopped_at or int(time.time())

    def _mine(self, request: Request) -> None:
        draft = self.draft()
        draft.keep(request, draft.run(request))
        draft.seal()
