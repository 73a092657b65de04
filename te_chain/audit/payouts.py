"""A round's payouts, recomputed and itemised for each account."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

from te_chain.audit.arithmetic import Claim, claims_of
from te_chain.audit.imbalance import Connection, Holding, decode_readings, settle_connection
from te_chain.audit.lines import AMOUNTS, Line, Recomputed
from te_chain.audit.periods import Periods
from te_chain.audit.v1.payouts import RoundMeter
from te_chain.core.orders import Book
from te_chain.core.results import Result
from te_chain.core.tariff import NO_FEES, Prices, Span
from te_chain.core.terms import TIERS
from te_chain.ledger.documents import UnreadableError
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import Entry, RoundRecord
from te_chain.ledger.results import read_result

# What a published document of the wrong shape can raise while it is being read.
MALFORMED = (UnreadableError, ArithmeticError, AttributeError, LookupError, TypeError, ValueError)


def round_lines(ledger: Ledger, record: RoundRecord) -> list[Line]:
    """Returns a line for each account and role that the round has paid so far, with the auditor's figures.

    The bidders come first, then the sponsor, the supplier and the provider. Raises UnreadableError if the
    result cannot be read.
    """
    return merged_lines(recompute_round(ledger, record)) if record.accepted and record.settled else []


def merged_lines(paid: Recomputed) -> list[Line]:
    merged: dict[tuple[str, str], Line] = {}
    counterparty = (line for line in paid.counterparty if line.imbalance_units)
    for line in (*paid.bidders, paid.sponsor, *counterparty, *paid.provider):
        if line:
            key = (line.account, line.role)
            merged[key] = _added(line, merged[key]) if key in merged else line
    return list(merged.values())


def recompute_round(ledger: Ledger, record: RoundRecord, periods: Periods | None = None) -> Recomputed:
    """Reads a round's book and result, and recomputes it. Raises one of `MALFORMED` if it cannot."""
    if record.accepted is None:
        raise LookupError("the round has no result")
    book = record.book(ledger.directory().name)
    return recompute(ledger, record, book, read_result(ledger, record, book, record.accepted), periods)


def recompute(
    ledger: Ledger, record: RoundRecord, book: Book, result: Result, periods: Periods | None = None
) -> Recomputed:
    """Works out every payout. Of the contract's it reads only how many each chunk has, and which are held."""
    terms, directory, periods = record.opening.terms, ledger.directory(), periods or Periods(ledger)
    bids = zip((entry.role for entry in record.standing), record.order_places(), strict=True)
    claims = claims_of(book, result, terms, bids, ledger.decimals)
    old_meter = RoundMeter(record, claims, ledger.decimals) if ledger.version == 1 else None
    waiting = zip(record.standing, claims, strict=True)
    provider = directory.committees[record.committee_id].provider
    chunks, shares, counterparty = [], [], []
    for index, settled in enumerate(record.settled):
        bids_here = list(islice(waiting, len(settled.payouts)))
        claims_here = [claim for _, claim in bids_here]
        lines = [
            _line(entry, directory.name(entry.account), claim, settled.tx_hash) for entry, claim in bids_here
        ]
        if old_meter:
            lines = old_meter.settle(index, lines, claims_here)
        else:
            lines = _with_meters(record, index, lines, claims_here, periods, ledger.decimals)
            counterparty.append(_counterparty(ledger, record, lines, settled.tx_hash, periods))
        chunks.append(lines)
        share_units = sum(claim.provider_units for claim in claims_here)
        shares.append(
            Line(
                provider, directory.name(provider), "provider", settled.tx_hash, earn_split_units=share_units
            )
        )
    others = [*(line for chunk in chunks for line in chunk), *shares, *counterparty]
    sponsor = _sponsor(record, directory.name(record.sponsor), others)
    return Recomputed(record, book, result, claims, chunks, shares, counterparty, sponsor)


def _line(entry: Entry, name: str, claim: Claim, tx_hash: str) -> Line:
    return Line(
        *(entry.account, name, entry.role.name.lower(), tx_hash),
        sold_j=claim.sold_j,
        bought_j=claim.bought_j,
        earn_split_units=-claim.withheld_units,
        earn_nano=claim.earn_nano,
        earning_units=claim.earning_units,
        tier=None if claim.tier is None else TIERS[claim.tier],
        **{f"{part}_units": units for part, units in claim.parts_units.items()},  # type: ignore[arg-type]
    )


def _with_meters(
    record: RoundRecord,
    index: int,
    lines: list[Line],
    claims: Sequence[Claim],
    periods: Periods,
    decimals: int,
) -> list[Line]:
    """Settles a chunk's players against their meters if the round is alone, or else marks them as held."""
    terms, settled = record.opening.terms, record.settled[index]
    players = [at for at, claim in enumerate(claims) if claim.metered]
    if any(payout.held for payout in settled.payouts):
        return [replace(line, held=claim.metered) for line, claim in zip(lines, claims, strict=True)]
    packed = record.readings[index].data if index in record.readings else b""
    readings = iter(decode_readings(packed, len(players) * terms.periods))
    span = Span(terms.start_utc_s, terms.period_s, terms.periods)
    prices = Prices.flat(terms.shortfall_price_nano, terms.surplus_price_nano, terms.periods)
    for at in players:
        line, claim, own_readings = lines[at], claims[at], list(islice(readings, terms.periods))
        if terms.rule.is_flexibility and not claim.sold_j:
            continue  # Nothing was promised, so no reading is needed.
        capacity = periods.capacity(line.account, (settled.log.block_number, settled.log.log_index))
        holdings = [Holding(record.number, terms, claim)]
        metered = settle_connection(
            span, prices, NO_FEES, Connection(False, *capacity), holdings, own_readings, decimals
        )
        readings_j = tuple(interval.reading_j for interval in metered.intervals)
        gaps_j = (
            read_j - due_j
            for read_j, due_j in zip(readings_j, claim.expected_j, strict=True)
            if read_j is not None
        )
        lines[at] = replace(
            line,
            imbalance_j=sum(gaps_j),
            imbalance_units=sum(metered.lines_units),
            readings_j=readings_j,
            metered=metered,
        )
    return lines


def _counterparty(
    ledger: Ledger, record: RoundRecord, lines: Sequence[Line], tx_hash: str, periods: Periods
) -> Line:
    """Returns the other side of a chunk's imbalances: the supplier, or the requester of flexibility."""
    is_request = record.opening.terms.rule.is_flexibility
    address = record.sponsor if is_request else periods.of_round(record.number).supplier
    role = "requester" if is_request else "dso" if address == record.sponsor else "supplier"
    units = -sum(line.imbalance_units for line in lines)
    return Line(address, ledger.directory().name(address), role, tx_hash, imbalance_units=units)


def _sponsor(record: RoundRecord, name: str, others: Sequence[Line]) -> Line | None:
    if not record.ended_tx:
        return None
    role = "requester" if record.opening.terms.rule.is_flexibility else "dso"
    sums = {f"{part}_units": -sum(getattr(line, f"{part}_units") for line in others) for part in AMOUNTS}
    bought_j = sum(line.sold_j for line in others) if role == "requester" else 0
    return Line(record.sponsor, name, role, record.ended_tx, bought_j=bought_j, **sums)  # type: ignore[arg-type]


def _added(line: Line, earlier: Line) -> Line:
    """Sums two lines of one account, such as the parts of a retailer's bid."""
    names = ("sold_j", "bought_j", *(f"{part}_units" for part in AMOUNTS))
    return replace(line, **{name: getattr(line, name) + getattr(earlier, name) for name in names})
