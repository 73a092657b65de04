"""The arbiter's service: it audits each accepted result, and voids one that fails."""

import logging

from te_chain.audit.gaps import missing_events
from te_chain.audit.rounds import audit_round
from te_chain.chain import Key
from te_chain.client.following import Follower
from te_chain.client.service import Service, describe
from te_chain.core.errors import ChainError, InputError, TeChainError
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import Phase, RoundRecord

_RETRY_S = 10
_MAX_REASON_CHARACTERS = 300


class Arbiter(Service):
    """The arbiter service, as `Market.arbiter` returns it. Drive it with `run`, `catch_up` or `step`."""

    def __init__(self, ledger: Ledger, key: Key) -> None:
        super().__init__()
        ledger.require_version_2("An arbiter")
        if not any(key.address == committee.arbiter for committee in ledger.directory().committees):
            raise InputError(
                f"{key.address} is not the arbiter here. The operator can `te-chain appoint` it."
            )
        self.ledger, self.key, self.follower = ledger, key, Follower(ledger)
        self._done: set[int] = set()
        self._retry_at: dict[int, int] = {}

    def step(self) -> bool:
        """Upholds or voids the next accepted result. Returns False if there is none."""
        now = self.ledger.chain.now()
        if self.follower.refresh():
            self._done.clear()
        self._done.intersection_update(self.follower.openings)
        self._retry_at = {number: at for number, at in self._retry_at.items() if at > now}
        for number, opening in list(self.follower.openings.items()):
            if number in self._done or number in self._retry_at or now < opening.book_closes:
                continue
            try:
                if self._review(self.follower.record(number), now):
                    return True
            except TeChainError as error:  # One round must not hold up the others, whose windows run too.
                self._retry_at[number] = now + _RETRY_S
                self.follower.forget(number)
                self.log("task_failed", logging.ERROR, round=number, error=describe(error))
        return False

    def _review(self, record: RoundRecord, now: int) -> bool:
        if record.phase is Phase.OPEN:
            return False
        is_mine = self.ledger.committee(record).arbiter == self.key.address
        if record.phase is not Phase.CLEARED or record.accepted is None or not is_mine:
            self._done.add(record.number)
            return False
        faults = self._faults(record)
        if not faults:
            self.log("upheld", round=record.number)
        elif now >= record.payable_at:
            self.log(
                "void_failed", logging.ERROR, round=record.number, error="its window is over", faults=faults
            )
        else:
            tx = self.ledger.clearing.tx("voidResult", record.number, faults[0][:_MAX_REASON_CHARACTERS])
            sent = self.ledger.send(self.key, tx).tx_hash
            self.log("voided", logging.WARNING, round=record.number, faults=faults, transaction=sent)
        self._done.add(record.number)
        return True

    def _faults(self, record: RoundRecord) -> list[str]:
        """Returns the audit's findings. Events that this node has left out are no fault of the result."""
        findings = audit_round(self.ledger, record).findings
        if gap := next((finding for finding in findings if finding.rule == missing_events("").rule), None):
            raise ChainError(gap.message)
        return [f"{finding.rule}: {finding.message}" for finding in findings[:5]]
