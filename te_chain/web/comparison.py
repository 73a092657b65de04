"""The report of `te-chain compare`: tables and charts in one file that works offline."""

import json
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from te_chain.web import page

_STATIC = Path(__file__).with_name("static")
_COLOURS = ("#8a94a3", "#2f7de1", "#e8890c", "#1d9a5b", "#9550c8", "#d6455d", "#0f9bab", "#7a5c2e")
_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="generator" content="{format}">
<title>Market designs compared</title>
<style>
{style}
.scroll {{ overflow-x: auto }}
.compared {{ border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }}
.compared th, .compared td {{ padding: 5px 10px; border-bottom: 1px solid var(--line); text-align: right }}
.compared th:first-child, .compared td:first-child {{ text-align: left; white-space: nowrap }}
.loss {{ color: #a3190f }}
</style>
<header><div class="bar"><span class="brand">te-chain</span></div></header>
<main aria-busy="true">
{body}
</main>
<footer>Every bill is worked out with the contracts' arithmetic. No chain was used.</footer>
"""
# Draws each chart from the JSON in its attribute, so that no name from a user's file is ever run as code.
_DRAW = b"""for (const chart of document.querySelectorAll(".chart")) {
  const { data, layout } = JSON.parse(chart.dataset.figure);
  Plotly.newPlot(chart, data, layout, { responsive: true, displayModeBar: false });
}
document.querySelector("main").ariaBusy = "false";"""


def write_comparison_report(document: Mapping[str, Any], path: Path) -> None:
    """Writes the report for the document of `te-chain compare`."""
    scripts = [page.inlined(page.chart_library()), _DRAW]
    style = (_STATIC / "style.css").read_text(encoding="utf-8")
    body = "\n".join(_Report(document).sections())
    text = _PAGE.format(policy=page.policy(scripts), format=document["format"], style=style, body=body)
    path.write_bytes(b"".join([text.encode(), *(b"<script>%s</script>\n" % code for code in scripts)]))


class _Report:
    def __init__(self, document: Mapping[str, Any]) -> None:
        self.document, self.designs = document, document["designs"]
        self.baseline, *self.markets = self.designs
        self.currency = document["currency"] or "currency"
        self.colours = {each["design"]: _COLOURS[n % len(_COLOURS)] for n, each in enumerate(self.designs)}
        self.periods: dict[str, list[Mapping[str, Any]]] = {name: [] for name in self.colours}
        for row in document["periods"]:
            self.periods[row["design"]].append(row)

    def sections(self) -> Iterable[str]:
        document = self.document
        yield (
            f"<div><h1>Market designs compared</h1><p>{escape(document['description'])}</p>"
            f"<p class=quiet>{len(self.baseline['bills'])} connections, from {document['start'][:16]} to "
            f"{document['end'][:16]} local time. Forecast: {document['forecast']}. "
            f"Money is in {escape(self.currency)}.</p></div>"
        )
        yield _card(
            "Designs",
            "With no market, each home pays the tariff and its battery serves that home alone. "
            "Self-consumption is the share of generation that is not sold to the supplier, and "
            "self-sufficiency is the share of consumption that is not bought from it.",
            self._design_table(),
        )
        yield _card(
            "Saving of all homes",
            "Perfect sharing nets the no-market meters against each other, with no losses and no errors.",
            self._saving_chart(),
            "half",
        )
        yield _card(
            "Who receives the homes' money", "Net of what each pays out.", self._income_chart(), "half"
        )
        yield _card(
            "Saving of each home", "A bar below zero is a home that is worse off.", self._home_chart()
        )
        yield _card(
            "Import at the point of connection",
            "From the AC power flow of every meter and the network's own load. Export is negative.",
            self._import_chart(),
        )
        yield _card(
            "Prices", "The mean price of the homes' trades, between the tariff's two.", self._price_chart()
        )
        yield _card("Limits that the metered flows break", "", self._limit_table())
        yield _card("Bills", "What each home pays. Red is more than with no market.", self._bill_table())

    def _design_table(self) -> str:
        figures = (
            ("Homes pay", "total_cost", "z,.2f"),
            ("Saving", "saving", "z,.2f"),
            ("Share of perfect sharing", "share_of_perfect_sharing", "z.0%"),
            ("Homes worse off", "worse_off", ""),
            ("Supplier receives", "supplier", "z,.2f"),
            ("DSO receives", "dso", "z,.2f"),
            ("Traded between homes, kWh", "local_kwh", ",.1f"),
            ("Self-consumption", "self_consumption", ".1%"),
            ("Self-sufficiency", "self_sufficiency", ".1%"),
            ("Peak import, kW", "peak_import_kw", ",.1f"),
            ("Peak export, kW", "peak_export_kw", ",.1f"),
            ("Losses, kWh", "losses_kwh", ",.1f"),
            ("Periods with a broken limit", "limit_periods", ","),
            ("In batteries at the end, kWh", "stored_kwh", ",.1f"),
            ("Cancelled rounds", "cancelled_rounds", ","),
        )
        rows = [
            [_cell(title), *(_cell(each[key], form) for each in self.designs)] for title, key, form in figures
        ]
        return _table(["", *self.colours], rows)

    def _bill_table(self) -> str:
        rows = [
            [
                _cell(home),
                *(_cell(each["bills"][home], "z,.2f", home in each["worse_off"]) for each in self.designs),
            ]
            for home in self.baseline["bills"]
        ]
        return _table(["Home", *self.colours], rows)

    def _limit_table(self) -> str:
        columns = {"design": "", "kind": "", "place": "", "periods": ",", "worst": ".4g", "limit": ".4g"}
        columns |= {"unit": "", "worst_at": ""}
        rows = [[_cell(row[key], form) for key, form in columns.items()] for row in self.document["limits"]]
        headings = [key.replace("_", " ").capitalize() for key in columns]
        return _table(headings, rows) if rows else "<p>None, under any design.</p>"

    def _saving_chart(self) -> str:
        names = [each["design"] for each in self.markets]
        bars = {
            "type": "bar",
            "x": [*names, "perfect sharing"],
            "y": [*(each["saving"] for each in self.markets), self.document["perfect_sharing_saving"]],
            "marker": {"color": [*(self.colours[name] for name in names), "#c9d0d9"]},
            "texttemplate": "%{y:,.2f}",
        }
        return _chart("Saving of all homes", [bars], self.currency, showlegend=False)

    def _income_chart(self) -> str:
        parties = {"supplier": "Supplier", "dso": "DSO", "provider": "Provider", "tax": "Tax"}
        bars = [
            {"type": "bar", "name": title, "x": list(self.colours), "y": [each[key] for each in self.designs]}
            for key, title in parties.items()
            if any(each[key] for each in self.designs)
        ]
        colours = ["#12263f", "#6db1ff", "#efd595", "#c9d0d9"]
        return _chart(
            "Who receives the homes' money", bars, self.currency, barmode="relative", colorway=colours
        )

    def _home_chart(self) -> str:
        bills = self.baseline["bills"]
        bars = [
            {
                "type": "bar",
                "name": each["design"],
                "x": [escape(home) for home in bills],
                "y": [round(bill - each["bills"][home], 4) for home, bill in bills.items()],
                "marker": {"color": self.colours[each["design"]]},
            }
            for each in self.markets
        ]
        return _chart(
            "Saving of each home", bars, self.currency, xaxis={"type": "category", "automargin": True}
        )

    def _import_chart(self) -> str:
        lines = [self._line(name, name, "import_kw", colour) for name, colour in self.colours.items()]
        return _chart("Import at the point of connection", lines, "kW", hovermode="x unified")

    def _price_chart(self) -> str:
        baseline = self.baseline["design"]
        lines = [
            self._line(f"{way} tariff", baseline, f"{way}_price", "#17212e", "dot")
            for way in ("import", "export")
        ]
        for name in (each["design"] for each in self.markets):
            lines.append(self._line(name, name, "market_price", self.colours[name]))
        return _chart("Prices", lines, f"{self.currency}/kWh", hovermode="x unified")

    def _line(self, name: str, design: str, column: str, colour: str, dash: str = "solid") -> dict[str, Any]:
        rows = self.periods[design]
        return {
            "name": name,
            "mode": "lines",
            "x": [row["start"][:16] for row in rows],
            "y": [row[column] for row in rows],
            "line": {"color": colour, "width": 1.3, "shape": "hv", "dash": dash},
        }


def _card(title: str, about: str, content: str, kind: str = "") -> str:
    return f'<section class="card {kind}"><h2>{title}</h2><p class="quiet">{about}</p>{content}</section>'


def _chart(title: str, data: Sequence[Mapping[str, Any]], unit: str, **layout: Any) -> str:
    layout = {
        "height": 320,
        "margin": {"l": 55, "r": 10, "t": 10, "b": 35},
        "font": {"family": "system-ui, Liberation Sans, sans-serif", "color": "#17212e"},
        "showlegend": True,
        "legend": {"orientation": "h", "y": 1.02, "yanchor": "bottom"},
        "yaxis": {"title": {"text": escape(unit)}},
        **layout,
    }
    figure = json.dumps({"data": data, "layout": layout}, separators=(",", ":"))
    figure = figure.replace("&", "&amp;").replace("'", "&#39;")
    return f"<div class=chart role=figure aria-label=\"{escape(title)}\" data-figure='{figure}'></div>"


def _cell(value: Any, form: str = "", is_loss: bool = False) -> str:
    text = "" if value is None else format(len(value) if isinstance(value, list) else value, form)
    return f"<td{' class=loss' * is_loss}>{escape(text)}</td>"


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    head = "".join(f"<th>{escape(heading)}</th>" for heading in headings)
    body = "\n".join(f"<tr>{''.join(row)}</tr>" for row in rows)
    return f"<div class=scroll><table class=compared><tr>{head}</tr>\n{body}</table></div>"
