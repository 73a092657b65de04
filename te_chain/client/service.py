"""What the long-running roles share: a log of JSON lines, and the loop."""

import json
import logging
from abc import ABC, abstractmethod
from threading import Event
from typing import Any

from te_chain.client.text import iso_time
from te_chain.core.errors import TeChainError

LOGGER = logging.getLogger("te_chain")
LOGGER.addHandler(logging.NullHandler())
_LONGEST_PAUSE_S = 30


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {"time": iso_time(int(record.created)), "level": record.levelname.lower()}
        return json.dumps(line | {"event": record.getMessage()} | getattr(record, "fields", {}), default=str)


def describe(error: Exception) -> str:
    return str(error) if isinstance(error, TeChainError) else repr(error)


class Service(ABC):
    """A long-running role. It keeps nothing that the ledger cannot give back, so it is safe to kill."""

    def __init__(self) -> None:
        self.counts: dict[str, int] = {}  # of each event in the log
        self.last_problem = ""  # the newest warning or error in the log

    @abstractmethod
    def step(self) -> bool:
        """Reads the ledger and does the next one thing. Says whether there was one."""

    def catch_up(self) -> None:
        """Does all that is due now."""
        while self.step():
            pass

    def run(self, stop: Event | None = None, poll_s: float = 2.0) -> None:
        """Steps until `stop` is set, and waits `poll_s` seconds whenever nothing is due.

        A failure, such as a node that is down, is logged and not raised, and each one doubles the wait.
        """
        stop, pause_s = stop or Event(), poll_s
        while not stop.is_set():
            try:
                busy, pause_s = self.step(), poll_s
            except Exception as error:
                busy, pause_s = False, max(poll_s, min(2 * pause_s, _LONGEST_PAUSE_S))
                self.log("poll_failed", logging.ERROR, error=describe(error), retry_s=pause_s)
            if not busy:
                stop.wait(pause_s)

    def log(self, event: str, level: int = logging.INFO, **fields: Any) -> None:
        self.counts[event] = self.counts.get(event, 0) + 1
        if level >= logging.WARNING:
            self.last_problem = str(fields.get("error") or fields.get("faults") or event)
        LOGGER.log(level, event, extra={"fields": fields})
