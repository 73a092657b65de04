"""Imbalances under version 1: each round alone, against its sponsor's bond and the bidder's collateral."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import islice
from math import ceil, floor

from te_chain.audit.arithmetic import MOST_DEBT_UNITS, Claim, exact_units
from te_chain.audit.imbalance import Interval, Metered
from te_chain.audit.lines import Line
from te_chain.core.terms import Terms
from te_chain.ledger.records import RoundRecord
from te_chain.ledger.v1.wire import decode_readings


class RoundMeter:
    """Settles a round's chunks in order. A surplus gets no more than the sponsor has left by then."""

    def __init__(self, record: RoundRecord, claims: Sequence[Claim], decimals: int) -> None:
        self._record, self._terms, self._decimals = record, record.opening.terms, decimals
        self._reserve_units = record.opening.sponsor_bond_units - sum(claim.cash_units for claim in claims)

    def settle(self, index: int, lines: Sequence[Line], claims: Sequence[Claim]) -> list[Line]:
        """Returns the lines of a chunk with their imbalances and debts."""
        posted = self._record.readings.get(index)
        count = sum(claim.metered for claim in claims) * self._terms.periods
        readings, settled = iter(decode_readings(posted.data if posted else b"", count)), []
        for line, claim in zip(lines, claims, strict=True):
            self._reserve_units += claim.withheld_units - claim.provider_units
            if claim.metered:
                readings_j = [
                    read.net_export_j if read else None for read in islice(readings, self._terms.periods)
                ]
                line = self._metered(line, claim, readings_j)
                self._reserve_units -= line.imbalance_units + line.debt_units
            settled.append(line)
        return settled

    def _metered(self, line: Line, claim: Claim, readings_j: Sequence[int | None]) -> Line:
        terms = self._terms
        pairs = zip(readings_j, claim.expected_j, strict=True)
        gaps_j = [0 if read_j is None else read_j - due_j for read_j, due_j in pairs]
        due_units = imbalance_units(claim, gaps_j, terms, self._decimals)
        moved_units = max(min(due_units, self._reserve_units), -(claim.collateral_units + line.net_units))
        # A requester's claim ends with the bidder's bond.
        debt_units = 0 if terms.rule.is_flexibility else min(max(moved_units - due_units, 0), MOST_DEBT_UNITS)
        return replace(
            line,
            imbalance_j=sum(gaps_j),
            imbalance_units=moved_units - debt_units,
            debt_units=debt_units,
            readings_j=tuple(readings_j),
            unpaid_units=max(due_units - moved_units, 0),
            metered=Metered(_intervals(claim, readings_j, terms), moved_units - debt_units, 0, 0, 0, []),
        )


def imbalance_units(claim: Claim, gaps_j: Sequence[int], terms: Terms, decimals: int) -> int:
    """Returns what the meters add to a claim. A gap is the reading less the baseline and the schedule."""
    if not terms.rule.is_flexibility:
        short_j, over_j = sum(gap for gap in gaps_j if gap < 0), sum(gap for gap in gaps_j if gap > 0)
        value = short_j * terms.shortfall_price_nano + over_j * terms.surplus_price_nano
        return floor(exact_units(value, decimals))
    (committed_j,), (gap_j,) = claim.scheduled_j, gaps_j
    undelivered_j = min(max(-gap_j, 0), committed_j)
    if not undelivered_j:
        return 0
    unearned = ceil(Fraction(claim.cash_units * undelivered_j, committed_j))
    return -unearned - ceil(exact_units(undelivered_j * terms.shortfall_price_nano, decimals))


def _intervals(claim: Claim, readings_j: Sequence[int | None], terms: Terms) -> list[Interval]:
    """Returns each period as an interval in which only the round's two imbalance prices apply."""
    return [
        Interval(
            *(
                terms.start_utc_s + period * terms.period_s,
                terms.shortfall_price_nano,
                terms.surplus_price_nano,
            ),
            reading_j=read_j,
            estimated=False,
            sold_j=max(due_j, 0),
            bought_j=max(-due_j, 0),
            billed=True,
            metered_j=read_j,
        )
        for period, (read_j, due_j) in enumerate(zip(readings_j, claim.scheduled_j, strict=True))
    ]
