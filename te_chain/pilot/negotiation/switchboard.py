"""The coordinator's HTTP endpoint. Parties call it for their questions, so a home needs no open port."""

import json
import secrets
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from threading import Condition
from typing import Any, TypeVar

from te_chain.chain import Key
from te_chain.pilot.negotiation.messages import FORMAT, MAX_BODY_BYTES, PATH, Body, Channel

PATIENCE_S = 10.0
# The server's threads. A few more than may wait for a question, so that an answer always gets through.
THREADS, _MOST_WAITING = 72, 64
_HOLD_S = 5
_MOST_MESSAGES = 2000
# Over one negotiation, a party may keep the others waiting for this many times the patience.
_DELAY_ALLOWANCE = 6
# Parties call less often while a coordinator is down, so after a start they get this many times as long.
_START_ALLOWANCE = 4

_Answer = TypeVar("_Answer")


class Switchboard:
    """Puts signed questions to parties and collects their signed answers. It is a WSGI application."""

    def __init__(self, channel: Channel, key: Key, patience_s: float = PATIENCE_S) -> None:
        self._channel, self._key, self._patience_s = channel, key, patience_s
        self._changed = Condition()
        self._awaits_callers_until = time.monotonic() + _START_ALLOWANCE * patience_s
        self._session, self._round, self._serial = "", 0, 0
        # All by account.
        self._signers: Mapping[str, Collection[str]] = {}
        self._unanswered: dict[str, dict[str, str]] = {}
        self._answers: dict[str, tuple[Any, float]] = {}  # each with the time at which it came
        self._delays_s: defaultdict[str, float] = defaultdict(float)
        self._waiting: set[frozenset[str]] = set()

    @contextmanager
    def session(self, round_number: int, signers: Mapping[str, Collection[str]]) -> Iterator[None]:
        """Opens one round's negotiation. `signers` gives the keys that may speak for each account."""
        with self._changed:
            self._session, self._round, self._signers = secrets.token_hex(16), round_number, signers
            self._delays_s.clear()
        try:
            yield
        finally:
            with self._changed:
                self._session, self._signers, self._unanswered = "", {}, {}
                self._changed.notify_all()

    def ask(self, questions: Mapping[str, Body], parse: Callable[[Any], _Answer]) -> dict[str, _Answer]:
        """Asks all the accounts at once, and returns their answers.

        An account is left out if it is silent, declines, keeps lagging, or answers what `parse` rejects.
        """
        with self._changed:
            self._serial += 1
            heading = {"session": self._session, "question": self._serial, "round": self._round}
            self._answers = {}
            self._unanswered = {
                account: self._channel.sign(self._key, {**heading, "account": account, **question})
                for account, question in questions.items()
            }
            self._changed.notify_all()
            patience_s = max(self._patience_s, self._awaits_callers_until - time.monotonic())
            self._changed.wait_for(lambda: not self._unanswered, patience_s)
            answers, self._unanswered = self._answers, {}
        times = sorted(at for _, at in answers.values())
        parsed = {}
        for account in (account for account in questions if account in answers):
            answer, at = answers[account]
            self._delays_s[account] += max(0, at - times[(len(times) - 1) // 2])
            if answer is None or self._delays_s[account] > _DELAY_ALLOWANCE * self._patience_s:
                continue
            try:
                parsed[account] = parse(answer)
            except (ValueError, TypeError, AttributeError, OverflowError):
                continue
        return parsed

    def __call__(self, environ: dict[str, Any], start_response: Callable[..., Any]) -> Iterable[bytes]:
        status, document = "200 OK", {}
        if (environ["REQUEST_METHOD"], environ["PATH_INFO"]) != ("POST", PATH):
            status, document = "404 Not Found", {"error": f"this is a coordinator: POST to {PATH}"}
        else:
            try:
                size = min(int(environ.get("CONTENT_LENGTH") or 0), MAX_BODY_BYTES)
                document = self._exchange(self._read(environ["wsgi.input"].read(size)))
            except (ValueError, RecursionError) as error:
                status, document = "400 Bad Request", {"error": str(error)}
        body = json.dumps({"format": FORMAT, **document}).encode()
        start_response(status, [("Content-Type", "application/json"), ("Content-Length", str(len(body)))])
        return [body]

    def _read(self, data: bytes) -> list[tuple[str, Body]]:
        request = json.loads(data)
        if not isinstance(request, dict) or request.get("format") != FORMAT:
            raise ValueError(f"a request is an object of the format {FORMAT}")
        if not isinstance(messages := request.get("messages"), list) or len(messages) > _MOST_MESSAGES:
            raise ValueError(f"a request has a list of at most {_MOST_MESSAGES} messages")
        return [self._channel.read(message) for message in messages]

    def _exchange(self, messages: list[tuple[str, Body]]) -> dict[str, Any]:
        """Takes the answers in a request, and returns its parties' next questions once there are any."""
        with self._changed:
            session, accounts = self._session, set()
            for signer, body in messages:
                account = str(body.get("account"))
                if body.get("session") != session or signer not in self._signers.get(account, ()):
                    continue
                accounts.add(account)
                if body.get("question") == self._serial and self._unanswered.pop(account, None):
                    self._answers[account] = (body.get("answer"), time.monotonic())
            if accounts and not self._unanswered:
                self._changed.notify_all()

            def has_news() -> bool:
                return self._session != session or not accounts.isdisjoint(self._unanswered)

            caller = frozenset(accounts)
            if caller and caller not in self._waiting and len(self._waiting) < _MOST_WAITING:
                self._waiting.add(caller)
                self._changed.wait_for(has_news, _HOLD_S)
                self._waiting.remove(caller)
            asked = accounts & self._unanswered.keys() if self._session == session else ()
            return {
                "session": self._session,
                "taking_part": bool(accounts and self._session),
                "questions": [self._unanswered[account] for account in asked],
            }
