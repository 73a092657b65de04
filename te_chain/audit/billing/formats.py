"""A bill as JSON, as CSV and as a page to print. All three show the same cents."""

from datetime import date, datetime
from decimal import Decimal
from io import StringIO
from typing import Any

from te_chain.audit.billing.bill import ITEMS, Bill, Day
from te_chain.audit.billing.cents import share_out, to_cents
from te_chain.audit.pages import render
from te_chain.core.spreadsheet import write_csv
from te_chain.core.units import J_PER_KWH, to_kwh

FORMAT = "te-chain-bill/1"
ENERGIES = ("bought_locally", "bought_at_tariff", "sold_locally", "sold_at_tariff")
CSV_COLUMNS = (
    *("date", "account", "status", "imported_kwh", "exported_kwh", *(f"{key}_kwh" for key in ENERGIES)),
    *(*ITEMS, "total", "corrections", "tariff_alone", "saving", "currency", "format"),
)


def to_json(bill: Bill) -> dict[str, Any]:
    """Returns the bill as a document. Costs are whole cents, and positive where the account pays.

    The total is the exact cost, rounded once. The lines add up to it, and the days add up to each line.
    """
    decimals, days = bill.decimals, bill.days
    total_cents = to_cents(bill.total_units, decimals)
    lines_units = {key: sum(day.costs_units[key] for day in days) for key in ITEMS}
    lines_cents = share_out(total_cents, lines_units, decimals)
    cells_cents = {
        key: share_out(cents, {day.date: day.costs_units[key] for day in days}, decimals)
        for key, cents in lines_cents.items()
    }
    saving_cents = None if bill.saving_units is None else to_cents(bill.saving_units, decimals)
    savings_units = {
        d.date: d.tariff_alone_units - d.total_units for d in days if d.tariff_alone_units is not None
    }
    savings_cents = share_out(saving_cents or 0, savings_units, decimals)
    rows = [
        _day(
            bill,
            day,
            {key: cells[day.date] for key, cells in cells_cents.items()},
            savings_cents.get(day.date),
        )
        for day in days
    ]
    return {
        "format": FORMAT,
        "account": bill.name,
        "address": bill.address,
        "chain_id": bill.chain_id,
        "exchange": bill.exchange,
        "test_token": bill.test_token,
        "token_decimals": decimals,
        "currency": bill.currency or None,
        "time_zone": str(bill.zone),
        "from": bill.first_day.isoformat(),
        "to": bill.last_day.isoformat(),
        "as_of": _time(bill, bill.as_of_utc_s),
        "status": bill.status,
        "imported_kwh": to_kwh(sum(day.imported_j for day in days)),
        "exported_kwh": to_kwh(sum(day.exported_j for day in days)),
        "lines": [line for key in ITEMS if (line := _line(bill, key, lines_units[key], lines_cents[key]))],
        "total_cents": total_cents,
        "total_units": str(bill.total_units),
        "corrections_cents": sum(row["corrections_cents"] for row in rows),
        "tariff_alone_cents": None if saving_cents is None else total_cents + saving_cents,
        "saving_cents": saving_cents,
        "balance_cents": to_cents(bill.balance_units, decimals),
        "debt_cents": -(-100 * bill.debt_units // 10**decimals),  # Rounded up, so that no debt shows as none.
        "days": rows,
    }


def to_csv(bill: Bill) -> str:
    """Returns a row for each day, and a last one, dated "total", that is their sum."""
    document = to_json(bill)
    days = document["days"]
    total = {
        **document,
        "date": "total",
        "energies_kwh": {key: to_kwh(sum(day.energies_j[key] for day in bill.days)) for key in ENERGIES},
        "costs_cents": {line["item"]: line["cost_cents"] for line in document["lines"]},
    }
    rows = (
        {
            **document,
            **row,
            **{f"{key}_kwh": row["energies_kwh"][key] for key in ENERGIES},
            **{key: in_tokens(row["costs_cents"].get(key, 0)) for key in ITEMS},
            **{
                key: in_tokens(row[f"{key}_cents"])
                for key in ("total", "corrections", "tariff_alone", "saving")
            },
        }
        for row in (*days, total)
    )
    text = StringIO()
    write_csv(text, CSV_COLUMNS, rows)
    return text.getvalue()


def to_html(bill: Bill) -> str:
    """Returns one page, with no script and nothing to fetch."""
    filters = {
        "money": lambda cents: f"{in_tokens(cents):,}".replace("-", "\N{MINUS SIGN}"),
        "day": lambda text: "{0:%a} {0.day} {0:%b}".format(date.fromisoformat(text[:10])),
        "date": lambda text: "{0.day} {0:%B %Y}".format(date.fromisoformat(text[:10])),
    }
    return render("billing/bill.html", filters, b=to_json(bill))


def in_tokens(cents: int | None) -> Decimal | None:
    return None if cents is None else Decimal(cents).scaleb(-2)


def _line(bill: Bill, key: str, units: int, cents: int) -> dict[str, Any] | None:
    """Returns a line of the bill, unless it has neither a cost nor an energy."""
    energy_j = sum(day.energies_j[key] for day in bill.days)
    if not (units or energy_j):
        return None
    sign = -1 if key in ("sold_locally", "sold_at_tariff", "flexibility") else 1
    return {
        "item": key,
        **ITEMS[key]._asdict(),
        "kwh": to_kwh(energy_j) if energy_j else None,
        "average_price": round(sign * units * J_PER_KWH / (energy_j * 10**bill.decimals), 6)
        if energy_j
        else None,
        "cost_cents": cents,
        "cost_units": str(units),
    }


def _day(bill: Bill, day: Day, costs_cents: dict[str, int], saving_cents: int | None) -> dict[str, Any]:
    total_cents = sum(costs_cents.values())
    changes_cents = [to_cents(correction.cost_units, bill.decimals) for correction in day.corrections]
    return {
        "date": day.date.isoformat(),
        "status": day.status,
        "imported_kwh": to_kwh(day.imported_j),
        "exported_kwh": to_kwh(day.exported_j),
        "energies_kwh": {key: to_kwh(day.energies_j[key]) for key in ENERGIES},
        "costs_cents": {key: cents for key, cents in costs_cents.items() if cents},
        "total_cents": total_cents,
        "total_units": str(day.total_units),
        "corrections_cents": sum(changes_cents),
        "corrections": [
            {
                "time": _time(bill, correction.time_utc_s),
                "used_kwh": to_kwh(-correction.metered_j),
                "cost_cents": cents,
                "transaction": correction.transaction,
            }
            for correction, cents in zip(day.corrections, changes_cents, strict=True)
        ],
        # A day that cannot be compared counts as it is, so that the days add up to the bill's figure.
        "tariff_alone_cents": None if bill.saving_units is None else total_cents + (saving_cents or 0),
        "saving_cents": saving_cents,
    }


def _time(bill: Bill, utc_s: int) -> str:
    return datetime.fromtimestamp(utc_s, bill.zone).isoformat()
