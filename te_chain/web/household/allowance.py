"""Limits on how much each caller may use within a stretch of time."""

import time
from collections import Counter, deque
from collections.abc import Callable
from math import ceil
from threading import Lock

from werkzeug.exceptions import TooManyRequests


class Allowance:
    """A sliding window. It is kept in memory, and holds only what was used within the window."""

    def __init__(
        self, most: int, window_s: int, refusal: str, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._most, self._window_s, self._refusal, self._clock = most, window_s, refusal, clock
        self._uses: deque[tuple[float, str, int]] = deque()  # when each expires, who made it, and its amount
        self._totals = Counter[str]()
        self._lock = Lock()

    def check(self, caller: str) -> None:
        """Raises TooManyRequests, with the time to wait, if the caller has nothing left."""
        with self._lock:
            now = self._clock()
            while self._uses and self._uses[0][0] <= now:
                _, user, amount = self._uses.popleft()
                self._totals[user] -= amount
                if not self._totals[user]:
                    del self._totals[user]
            if (used := self._totals[caller]) < self._most:
                return
            for expires, user, amount in self._uses:
                used -= amount if user == caller else 0
                if used < self._most:
                    raise TooManyRequests(self._refusal, retry_after=ceil(expires - now))

    def use(self, caller: str, amount: int = 1) -> None:
        """Counts an amount against the caller."""
        if amount:
            with self._lock:
                self._uses.append((self._clock() + self._window_s, caller, amount))
                self._totals[caller] += amount
