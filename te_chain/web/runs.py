"""One connection's settlement run or correction as JSON, with what its "why?" page needs."""

from dataclasses import asdict
from typing import Any

from te_chain.audit.accounts import Movement, Run
from te_chain.audit.entries import bill_change
from te_chain.audit.history import History
from te_chain.audit.imbalance import Metered
from te_chain.web.store import Item, units_json

_INTERVAL_FIELDS = ("sold_j", "bought_j", "reading_j", "estimated", "billed", "metered_j", "price_nano")


def run_item(history: History, movement: Movement, run: Run) -> Item:
    """Returns the contract's bill and what it moved, with the auditor's figures for each interval."""
    period, metered = history.periods.at(run.period_utc_s), history.runs.recompute(run)
    return {
        "account": run.account,
        "kind": movement.kind,
        **asdict(period.span),
        "final_utc_s": period.final_utc_s,
        "tariff": period.tariff or None,
        "fees": asdict(period.fees),
        "rounds": [_round(history, number, run.account) for number in run.rounds],
        "amounts_units": units_json(bill_change(run.lines_units)),
        "net_units": str(sum(run.lines_units)),
        "change_units": str(sum(run.lines_units) - sum(run.earlier_units)),
        "deferred_units": str(movement.deferred_units),
        "explained": metered is not None and metered.lines_units == run.lines_units,
        "meter": metered and meter_columns(metered),
        "reductions": [
            {**asdict(reduction), "charge_units": str(reduction.charge_units)}
            for reduction in (metered.reductions if metered else ())
        ],
    }


def _round(history: History, number: int, account: str) -> Item:
    paid = history.runs.round(number)
    if paid is None:
        return {
            "round": number,
            **dict.fromkeys(("start_utc_s", "sold_j", "bought_j", "net_units", "flexibility")),
        }
    line, terms = paid.bidders[paid.places[account]], paid.record.opening.terms
    energies = {"sold_j": line.sold_j, "bought_j": line.bought_j, "flexibility": terms.rule.is_flexibility}
    return {"round": number, "start_utc_s": terms.start_utc_s, **energies, "net_units": str(line.net_units)}


def meter_columns(metered: Metered) -> dict[str, Any]:
    """Returns a list for each figure, with a value for each interval."""
    intervals = metered.intervals
    dearer = [interval.value != interval.tariff_value for interval in intervals]
    return {
        **{name: [getattr(interval, name) for interval in intervals] for name in _INTERVAL_FIELDS},
        "undelivered_j": [
            i.undelivered_j * is_dearer for i, is_dearer in zip(intervals, dearer, strict=True)
        ],
        "undelivered_price_nano": [
            i.undelivered_price_nano if is_dearer else None
            for i, is_dearer in zip(intervals, dearer, strict=True)
        ],
    }
