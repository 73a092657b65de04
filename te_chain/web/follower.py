"""Keeps the index and its audit up to date while the explorer is served."""

import logging
import sqlite3
import time
from pathlib import Path
from threading import Event, Lock

from te_chain.audit import audit_ledger
from te_chain.chain import Reorganised
from te_chain.core.errors import TeChainError
from te_chain.ledger.ledger import Ledger
from te_chain.web.indexer import Indexer

_log = logging.getLogger(__name__)
# An audit reads every balance, so the next waits this many times as long as the last one took.
_AUDIT_REST = 4


class Follower:
    def __init__(self, ledger: Ledger, indexer: Indexer, audit_state: Path | None = None) -> None:
        self.ledger = ledger
        self.lock = Lock()  # held by whoever uses the ledger
        self.stalled = False
        self.indexer, self._audit_state = indexer, audit_state
        self._audit_due, self._audit_after = True, 0.0

    def step(self) -> None:
        """One update. The cause of a failure is only logged, since it may hold the node's address."""
        try:
            with self.lock:
                self._update()
        except Reorganised:
            self._audit_due = True
        except Exception as error:
            if not self.stalled:
                is_known = isinstance(error, TeChainError | OSError | sqlite3.Error)
                _log.warning("The explorer is not being updated: %s", error, exc_info=not is_known)
            self.stalled = self._audit_due = True
        else:
            self.stalled = False

    def follow(self, stop: Event, every_s: float) -> None:
        self.step()
        while not stop.wait(every_s):
            self.step()

    def _update(self) -> None:
        self._audit_due |= self.indexer.sync()
        if self._audit_due and (started := time.monotonic()) >= self._audit_after:
            report = audit_ledger(self.ledger, state=self._audit_state)
            # The audit may have read further than the index has, or on another fork.
            self._audit_due = self.indexer.sync()
            if self.indexer.holds(report):
                self.indexer.record_audit(report)
            self._audit_after = time.monotonic() + _AUDIT_REST * (time.monotonic() - started)
