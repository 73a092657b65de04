"""A statement as JSON, as CSV and as a page."""

from collections.abc import Callable, Iterator
from datetime import datetime
from decimal import Decimal
from functools import partial
from io import StringIO
from typing import Any

from te_chain.audit.entries import COLUMNS, FEES, Entry, Filled
from te_chain.audit.imbalance import Interval, Metered
from te_chain.audit.pages import render
from te_chain.audit.statements import Standing, Statement
from te_chain.core.spreadsheet import write_csv
from te_chain.core.terms import TIERS
from te_chain.core.units import BPS, format_units, to_kwh, to_price

FORMAT = "te-chain-statement/1"
_ENERGIES = ("sold", "bought", "imbalance")
CSV_COLUMNS = (
    *("time", "account", "kind", "round", "market", "delivery_start"),
    *(f"{name}_kwh" for name in _ENERGIES),
    *("tier", "readings_missing", *(column for column in COLUMNS if column not in FEES)),
    *("net", "balance", "unpaid_surplus", "transaction", "format"),
    *(*FEES, "debt_change"),  # These come last, so that no column of an older statement moves.
)
_PARTS = ("energy", "loss", "congestion", "voltage")


class Tokens(Decimal):
    """An exact amount that a spreadsheet takes for a number, and that never prints with an exponent."""

    def __str__(self) -> str:
        return f"{self:f}"


def to_json(statement: Statement) -> dict[str, Any]:
    """Money is in whole token units, energy in kWh, and prices are for one kWh."""
    deployment = statement.deployment
    return {
        "format": FORMAT,
        "account": statement.name,
        "address": statement.address,
        "chain_id": deployment.chain_id,
        "exchange": deployment.contracts["Exchange"],
        "token": deployment.token,
        "test_token": statement.test_token,
        "token_decimals": statement.decimals,
        "currency": statement.currency or None,
        "time_zone": str(statement.zone),
        "from": _time(statement, statement.start_utc_s),
        "until": _time(statement, statement.end_utc_s),
        "as_of": _time(statement, statement.as_of_utc_s),
        "dated_by": statement.dated_by,
        "opening": _standing(statement, statement.opening),
        "closing": _standing(statement, statement.closing),
        "totals": statement.totals_units,
        "unpaid_surplus": statement.unpaid_units,
        "held": sum(entry.movement.units for entry in statement.held),
        "lines": [_line(statement, entry) for entry in statement.entries],
    }


def rows(statement: Statement) -> list[dict[str, Any]]:
    """The opening balance, each line and the closing balance, with money in tokens."""
    document = to_json(statement)
    opening, closing = (
        {"time": document[edge], "kind": kind, "balance": document[kind]["balance"]}
        for edge, kind in (("from", "opening"), ("until", "closing"))
    )
    table = []
    for row in (opening, *document["lines"], closing):
        money = (
            name for name in (*COLUMNS, "net", "balance", "unpaid_surplus", "debt_change") if name in row
        )
        tokens = {name: Tokens(format_units(row[name], statement.decimals)) for name in money}
        table.append({**row, **tokens, "account": statement.name, "format": FORMAT})
    return table


def to_csv(statement: Statement) -> str:
    text = StringIO()
    write_csv(text, CSV_COLUMNS, rows(statement))
    return text.getvalue()


def to_html(statement: Statement) -> str:
    """One file, with no script and nothing to fetch."""
    filters: dict[str, Callable[..., str]] = {
        "money": partial(_money, decimals=statement.decimals),
        "when": lambda text: text[:16].replace("T", " "),
    }
    document = to_json(statement)
    used = [column for column in COLUMNS if any(line[column] for line in document["lines"])]
    has_flexibility = any(entry.terms and entry.terms.rule.is_flexibility for entry in statement.entries)
    return render("statement.html", filters, s=document, columns=used, has_flexibility=has_flexibility)


def _money(units: int, decimals: int) -> str:
    return _signed(f"{Decimal(format_units(units, decimals)):z,.{min(decimals, 6)}f}")


def _signed(text: str) -> str:
    return text.replace("-", "\N{MINUS SIGN}")


def _time(statement: Statement, utc_s: int) -> str:
    return datetime.fromtimestamp(utc_s, statement.zone).isoformat()


def _standing(statement: Statement, standing: Standing) -> dict[str, Any]:
    names = ("balance", "free", "locked", "pledged", "bonded", "debt")
    figures = {name: getattr(standing.account, name) for name in names}
    if statement.dated_by == "delivery":
        # A balance by value date was never the contract's at any block, so it has no parts.
        figures |= dict.fromkeys(names[1:-1])
    return {**figures, "block": standing.block, "checked_block": standing.checked_block}


def _line(statement: Statement, entry: Entry) -> dict[str, Any]:
    line, terms, kind = entry.line, entry.terms, entry.movement.kind
    metered = entry.metered or (line.metered if line else None)
    energies_kwh = {f"{name}_kwh": line and to_kwh(getattr(line, f"{name}_j")) for name in _ENERGIES}
    if entry.metered:
        energies_kwh["imbalance_kwh"] = to_kwh(
            sum(interval.imbalance_j for interval in entry.metered.intervals)
        )
    split = None
    if line and terms and line.tier and line.earn_nano is not None:
        kept = terms.earn.keep_bps[TIERS.index(line.tier)] / BPS
        split = {"earn_price": to_price(line.earn_nano), "earning": line.earning_units, "share_kept": kept}
    return {
        "time": _time(statement, entry.time_utc_s),
        "kind": line.role if line and kind in ("sponsor", "counterparty") else kind,
        "round": entry.round,
        "market": entry.market,
        "delivery_start": _time(statement, entry.delivery_utc_s)
        if terms or entry.movement.period_utc_s
        else None,
        **energies_kwh,
        "tier": line and line.tier,
        "readings_missing": entry.metered.readings_missing
        if entry.metered
        else line and line.readings_missing,
        **entry.amounts_units,
        "net": entry.movement.units,
        "balance": entry.balance_units,
        "unpaid_surplus": line.unpaid_units if line else 0,
        "debt_change": entry.movement.debt_units,
        "transaction": entry.transaction,
        "split": split,
        "orders": [_order(statement, entry, filled) for filled in entry.orders],
        "meter": list(_meter(statement, entry, metered)),
        "reductions": [
            {
                "round": reduction.round,
                "committed_kwh": to_kwh(reduction.committed_j),
                "delivered_kwh": to_kwh(reduction.delivered_j),
                "charge": reduction.charge_units,
            }
            for reduction in (metered.reductions if metered else ())
        ],
    }


def _period_start(statement: Statement, entry: Entry, period: int) -> str | None:
    return _time(statement, entry.terms.start_utc_s + period * entry.terms.period_s) if entry.terms else None


def _order(statement: Statement, entry: Entry, filled: Filled) -> dict[str, Any]:
    order, fill, parts = filled.order, filled.fill, filled.parts
    return {
        "start": _period_start(statement, entry, order.period),
        "side": order.side.value,
        "reactive": order.reactive,
        "ordered_kwh": to_kwh(order.quantity_j),
        "limit": None if order.taker else to_price(order.price_nano),
        "filled_kwh": to_kwh(fill.quantity_j),
        "price": to_price(fill.price_nano) if parts or fill.quantity_j else None,
        "price_parts": parts and {part: to_price(getattr(parts, f"{part}_nano")) for part in _PARTS},
    }


def _meter(statement: Statement, entry: Entry, metered: Metered | None) -> Iterator[dict[str, Any]]:
    """Yields the net export in each interval. In a flexibility round only a shortfall has a price."""
    for at, interval in enumerate(metered.intervals if metered else ()):
        row = _interval(statement, interval)
        if entry.terms and entry.terms.rule.is_flexibility:
            due_j, read_j = entry.expected_j[at], interval.reading_j
            is_short = read_j is not None and (read_j > due_j if entry.terms.downward else read_j < due_j)
            price = (
                to_price(entry.terms.shortfall_price_nano * is_short) if read_j not in (None, due_j) else None
            )
            row |= {"scheduled_kwh": to_kwh(due_j), "billed_kwh": row["metered_kwh"], "price": price}
            row |= {"undelivered_kwh": 0.0, "undelivered_price": None}
        elif not interval.billed:
            continue
        yield row


def _interval(statement: Statement, interval: Interval) -> dict[str, Any]:
    is_dearer = interval.value != interval.tariff_value
    return {
        "start": _time(statement, interval.start_utc_s),
        "scheduled_kwh": to_kwh(interval.position_j),
        "metered_kwh": None if interval.reading_j is None else to_kwh(interval.reading_j),
        "estimated": interval.estimated,
        "billed_kwh": None if interval.metered_j is None else to_kwh(interval.metered_j),
        "price": to_price(interval.price_nano) if interval.imbalance_j else None,
        "undelivered_kwh": to_kwh(interval.undelivered_j * is_dearer),
        "undelivered_price": to_price(interval.undelivered_price_nano) if is_dearer else None,
    }
