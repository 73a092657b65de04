"""Opening a round, or a schedule from which the oracles open them."""

from dataclasses import dataclass, replace

from te_chain.chain import Key, Receipt
from te_chain.client.commitment import commitment
from te_chain.client.following import follow
from te_chain.client.published import fixed_load_payloads, round_document
from te_chain.core.errors import InputError
from te_chain.core.terms import Terms
from te_chain.inputs.messages import warn
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.opening import NO_HASH, Opening
from te_chain.ledger.records import Phase
from te_chain.ledger.refusals import utc_text
from te_chain.ledger.standing import payloads_hash
from te_chain.ledger.v1.advice import METERED_TWICE
from te_chain.markets.auction import Auction

_MAX_S = 90 * 86_400


@dataclass(frozen=True, kw_only=True)
class Timetable:
    """A round's times. By default, delivery is the first that leaves room for all that comes before it.

    Attributes:
        start_utc_s: When delivery starts, in seconds since 1970.
        gate_utc_s: When bidding ends. By default, as late as leaves time to reveal and clear.
        bidding_s: The least time to bid, if neither of those is given.
        reveal_s: The time to reveal sealed bids. With none, sealed bids are not taken.
        clearing_s: The time for the oracles to agree on a result.
        metering_s: The time for readings, after delivery ends.
        overlap: Whether the delivery is meant to overlap another round's.
        void_s: The time in which an arbiter, if there is one, can void the result.

    Raises:
        InputError: A time to bid, clear or meter is not from one second to 90 days.
    """

    start_utc_s: int | None = None
    gate_utc_s: int | None = None
    bidding_s: int = 900
    reveal_s: int = 0
    clearing_s: int = 900
    metering_s: int = 86_400
    overlap: bool = False
    void_s: int = 900

    def __post_init__(self) -> None:
        windows_s = (self.bidding_s, self.clearing_s, self.metering_s)
        if min(windows_s) <= 0 or self.reveal_s < 0 or max(*windows_s, self.reveal_s) > _MAX_S:
            raise InputError("the times to bid, to clear and to meter are each from one second to 90 days")
        if not 0 <= self.void_s <= _MAX_S:
            raise InputError("the time to void a result is at most 90 days")


def opening_for(
    auction: Auction, timetable: Timetable, now: int, bond_units: int, reveal_bond_micro: int = 0
) -> Opening:
    """Returns all that is fixed when the round opens. Raises InputError for times that cannot be kept."""
    lead_s = timetable.reveal_s + timetable.clearing_s
    start = timetable.start_utc_s
    if start is None:
        start = _next_start(auction.terms, (timetable.gate_utc_s or now + timetable.bidding_s) + lead_s)
    gate = timetable.gate_utc_s or start - lead_s
    if gate <= now:
        raise InputError(
            f"the gate would close at {utc_text(max(gate, 0))}, and the chain's time is {utc_text(now)}. "
            "Start later, or allow less time to clear"
        )
    terms = replace(auction.terms, start_utc_s=start)
    meter_deadline = max(gate + lead_s, terms.end_utc_s) + timetable.metering_s
    if meter_deadline > now + _MAX_S:
        raise InputError(
            f"a round must end within 90 days. This one would start at {utc_text(start)}, and the chain's "
            f"time is {utc_text(now)}. Start earlier, or allow less time to meter"
        )
    # A request must be payable by the end of its delivery, so that it cannot hold up its period.
    payable_by = terms.end_utc_s if terms.rule.is_flexibility else meter_deadline - 1
    return Opening(
        terms=terms,
        bus_count=len(auction.bus_names),
        gate_closes=gate,
        result_deadline=gate + lead_s,
        meter_deadline=meter_deadline,
        sponsor_bond_units=bond_units,
        reveal_window_s=timetable.reveal_s,
        reveal_bond_micro=reveal_bond_micro,
        void_window_s=max(0, min(timetable.void_s, payable_by - (gate + lead_s))),
        fixed_load_hash=payloads_hash(payloads) if (payloads := fixed_load_payloads(auction)) else NO_HASH,
    )


def check_overlap(ledger: Ledger, terms: Terms) -> None:
    """Warns of another round under the same rule for the same time, as when `open` is run twice.

    Version 1 settles each round on the whole reading, so there any overlap is refused.
    """
    now = ledger.chain.now()
    for number, other in reversed(follow(ledger).openings.items()):
        theirs = other.terms
        if (
            theirs.rule.is_flexibility != terms.rule.is_flexibility
            or max(theirs.start_utc_s, terms.start_utc_s) >= min(theirs.end_utc_s, terms.end_utc_s)
            or (now >= other.result_deadline and ledger.round(number).phase is not Phase.CLEARED)
        ):
            continue
        start, end = utc_text(theirs.start_utc_s), utc_text(theirs.end_utc_s)
        overlap = f"round {number} already delivers from {start} until {end}"
        if ledger.version == 1:
            raise InputError(f"{overlap}, {METERED_TWICE}")
        if (theirs.rule, theirs.periods) == (terms.rule, terms.periods):
            warn(f"{overlap} in the same market. Trades in both add up. --overlap says that this is meant")
            return


def bonds_held(opening: Opening, every_s: int, until_utc_s: int) -> int:
    """The most rounds of a schedule that hold a bond at once, if the first is settled by then.

    A round takes its bond when the gate before its own closes, and oracles open before they settle.
    """
    return (until_utc_s - opening.gate_closes) // every_s + 2


@dataclass(frozen=True)
class Draft:
    """A round that is ready to publish. The auction's book is not part of it."""

    auction: Auction
    opening: Opening
    currency: str | None
    may_prove: bool = True  # whether the verifier may serve it

    def open(self, ledger: Ledger, key: Key) -> tuple[int, list[Receipt]]:
        """Opens the round. Returns its number, and the receipts."""
        receipts = self._publish(ledger, key, "open")
        return ledger.calendar.event_in(receipts[-1], "RoundOpened").args["round"], receipts

    def schedule(self, ledger: Ledger, key: Key, every_s: int) -> tuple[bytes, list[Receipt]]:
        """Publishes the round as a schedule. Returns the schedule's id, and the receipts."""
        terms = self.opening.terms
        if terms.rule.is_flexibility:
            raise InputError("a flexibility round is opened by its requester each time, and has no schedule")
        if every_s < (length_s := terms.end_utc_s - terms.start_utc_s):
            raise InputError(
                f"a round delivers for {length_s} s, so one every {every_s} s would overlap the next"
            )
        receipts = self._publish(ledger, key, "schedule", every_s)
        schedule = ledger.calendar.event_in(receipts[-1], "Scheduled").args["schedule"]
        if follow(ledger).schedules.keys() - {schedule}:
            warn("another schedule is in force. If this one replaces it, stop it with `te-chain unschedule`")
        return schedule, receipts

    def _publish(self, ledger: Ledger, key: Key, function: str, *args: int) -> list[Receipt]:
        """Publishes the network first, so that no round is ever open without it."""
        document, pieces = round_document(self.auction, self.currency)
        tx = ledger.calendar.tx(function, self._with_verifier(ledger).to_struct(), *args, document)
        return [*ledger.publish(key, pieces), ledger.send(key, tx)]

    def _with_verifier(self, ledger: Ledger) -> Opening:
        """Returns the opening, which names the verifier if that can serve. Warns if it should and cannot."""
        auction = replace(self.auction, terms=self.opening.terms)
        network_hash, obstacle = commitment(auction) if self.may_prove else (None, None)
        if network_hash and ledger.version > 1:
            return replace(self.opening, verifier=ledger.verifier.address, network_hash=network_hash)
        # On version 1 that goes without saying, unless the scenario asks for the proof.
        if (network_hash or obstacle) and (ledger.version > 1 or auction.terms.wants_proof):
            cause = obstacle or "this deployment is version 1, which has no verifier"
            warn(f"the contracts will not prove the prices, so a quorum of oracles is trusted: {cause}")
        return self.opening


def _next_start(terms: Terms, earliest: int) -> int:
    """The scenario's own start, or the first of its back-to-back repeats that is late enough."""
    if terms.start_utc_s >= earliest:
        return terms.start_utc_s
    return earliest + (terms.start_utc_s - earliest) % (terms.end_utc_s - terms.start_utc_s)
