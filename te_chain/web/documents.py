"""One round as JSON. Money is a string of whole token units, since JavaScript would round a number."""

from collections.abc import Iterator
from dataclasses import asdict
from hashlib import sha256
from json import dumps
from typing import Any

from te_chain.audit import Line
from te_chain.audit.history import History
from te_chain.audit.lines import Recomputed
from te_chain.audit.payouts import MALFORMED, merged_lines, recompute
from te_chain.audit.rounds import on_chain_proof
from te_chain.client.published import read_auction, read_notice
from te_chain.core.orders import Book, Side
from te_chain.core.results import Result
from te_chain.core.terms import TIERS
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import RoundRecord
from te_chain.ledger.results import read_result
from te_chain.markets.auction import Auction
from te_chain.markets.display import Description, wording
from te_chain.web import evidence, figures
from te_chain.web.runs import meter_columns
from te_chain.web.store import units_json

Item = dict[str, Any]
_PARTS = ("energy", "loss", "congestion", "voltage")
_MARKS = ("taker", "storage", "reactive", "indivisible", "withdrawn")


class RoundDocuments:
    """The documents of one round. What cannot be read is left out, and named among the `problems`."""

    def __init__(self, ledger: Ledger, record: RoundRecord, history: History) -> None:
        self._record, self._terms, self._directory = record, record.opening.terms, ledger.directory()
        self._problems: list[str] = []
        self._currency = ""
        self._result: Result | None = None
        self._lines: list[Line] = []
        self._paid: Recomputed | None = None
        self._history, self._proof = history, on_chain_proof(ledger, record)
        try:
            self._auction = read_auction(ledger, record)
            self._currency = read_notice(ledger, record.document).currency
        except MALFORMED as error:
            self._problems.append(str(error))
            book = record.book(self._directory.name)
            self._auction = Auction(market="", terms=self._terms, network=None, book=book)
        self._book: Book = self._auction.book
        try:
            if record.accepted:
                self._result = read_result(ledger, record, self._book, record.accepted)
            if self._result and record.settled:
                self._paid = recompute(ledger, record, self._book, self._result, history.periods)
                self._lines = merged_lines(self._paid)
                if record.ended_tx:
                    history.runs.remember(record, self._paid)
        except MALFORMED as error:
            self._problems.append(str(error))
        self.network = self._auction.network
        self.network_id = self.network and sha256(dumps(self.network.to_document()).encode()).hexdigest()[:16]
        self._congested = evidence.congested(self._auction, self._result) if self._result else None
        self._described = evidence.described(self._auction, self._result) if self._result else Description()
        self._wording = wording(self._auction.market)

    def summary(self) -> Item:
        record, terms, result = self._record, self._terms, self._result
        prices_nano = [price.price_nano for price in result.prices] if result else []
        traded = [
            fill
            for order, fill in zip(self._book.orders, result.fills if result else (), strict=False)
            if order.side is Side.SELL and not order.reactive
        ]
        sold_j = sum(fill.quantity_j for fill in traded)
        value = sum(fill.quantity_j * fill.price_nano for fill in traded)
        return {
            "round": record.number,
            "market": self._auction.market or None,
            "market_title": self._wording.title,
            "phase": record.phase.name.lower(),
            "currency": self._currency,
            "start_utc_s": terms.start_utc_s,
            "periods": terms.periods,
            "period_s": terms.period_s,
            "bidders": len(self._book.bids),
            "orders": len(self._book.orders),
            "sold_j": sold_j if result else None,
            "losses_j": sum(result.losses_j) if result else None,
            "mean_price_nano": value // sold_j if sold_j else None,
            "lowest_price_nano": min(prices_nano, default=None),
            "highest_price_nano": max(prices_nano, default=None),
            "congested": len({branch for full in self._congested or () for branch in full}),
            "transaction": record.ended_tx or self._result_tx() or record.opened_tx,
        }

    def detail(self) -> Item:
        record, opening, result = self._record, self._record.opening, self._result
        terms = {**asdict(self._terms), "rule": self._terms.rule.name.lower()}
        del terms["wants_proof"]  # The ledger does not keep it.
        times = {
            f"{name}_utc_s": getattr(opening, name)
            for name in ("gate_closes", "result_deadline", "meter_deadline")
        }
        return {
            "round": record.number,
            "network": self.network_id,
            "terms": {**terms, **times, "sponsor_bond_units": str(opening.sponsor_bond_units)},
            "sealed_bids": len(record.commitments),
            "shares_period": record.under_tariff or any(line.held for line in self._lines),
            "on_chain_proof": self._proof,
            "by_quorum": record.by_quorum if record.accepted else None,
            "voided": record.void_reason,
            "dismissed": record.dismissed,
            "approvals": len(record.accepted.approvals) if record.accepted else 0,
            "transactions": {
                "opened": record.opened_tx,
                "last_bid": record.submissions[-1].tx_hash if record.submissions else None,
                "result": self._result_tx(),
                "approved": [*record.accepted.approvals.values()][-1]
                if record.accepted and record.accepted.approvals
                else None,
                "metered": record.readings[max(record.readings)].tx_hash if record.readings else None,
                "ended": record.ended_tx,
            },
            "flows": figures.flows(self._lines) if record.ended_tx else [],
            "earn_split": figures.earn_split(self._lines, self._terms) if record.ended_tx else None,
            "storage": evidence.storage(self._auction, result) if result else [],
            "convergence": self._described.convergence or [],
            "charts": [evidence.chart_json(chart) for chart in self._described.charts],
            "tables": [evidence.table_json(table) for table in self._described.tables],
            "wording": asdict(self._wording),
            "traits": asdict(self._terms.rule.traits),
            "problems": self._problems,
        }

    def periods(self) -> Iterator[Item]:
        terms, result, count = self._terms, self._result, self._record.opening.bus_count
        places: list[list[int]] = [[] for _ in range(terms.periods)]
        for place, order in enumerate(self._book.orders):
            if not order.reactive:
                places[order.period].append(place)
        for period, in_period in enumerate(places):
            orders = [self._book.orders[place] for place in in_period]
            item: Item = {
                "round": self._record.number,
                "period": period,
                "start_utc_s": terms.start_utc_s + period * terms.period_s,
                "supply": figures.curve(orders, Side.SELL),
                "demand": figures.curve(orders, Side.BUY),
                **dict.fromkeys(("sold_j", "losses_j", "mean_price_nano", "prices_nano")),
                "congested": self._congested[period] if self._congested else [],
                "transaction": self._result_tx(),
            }
            if result:
                sold = [result.fills[at] for at in in_period if self._book.orders[at].side is Side.SELL]
                sold_j, cells = (
                    sum(fill.quantity_j for fill in sold),
                    result.prices[period * count : (period + 1) * count],
                )
                item |= {
                    "sold_j": sold_j,
                    "losses_j": result.losses_j[period],
                    "mean_price_nano": sum(f.quantity_j * f.price_nano for f in sold) // sold_j
                    if sold_j
                    else None,
                    "prices_nano": {part: [getattr(c, f"{part}_nano") for c in cells] for part in _PARTS},
                }
            yield item

    def orders(self) -> Iterator[Item]:
        record, result, names = self._record, self._result, self._auction.bus_names
        has_parts = self._terms.rule.uses_price_table and not self._terms.rule.is_flexibility
        for entry, places in zip(record.standing, record.order_places(), strict=True):
            for place in places:
                order = self._book.orders[place]
                fill = result.fills[place] if result else None
                is_priced = fill and (fill.quantity_j or self._terms.rule.uses_price_table)
                cell = order.period * record.opening.bus_count + order.bus
                yield {
                    "round": record.number,
                    "account": entry.account,
                    "period": order.period,
                    "start_utc_s": self._terms.start_utc_s + order.period * self._terms.period_s,
                    "bus": names[order.bus] if len(names) == record.opening.bus_count else None,
                    "side": order.side.value,
                    "marks": [mark for mark in _MARKS if getattr(order, mark)],
                    "quantity_j": order.quantity_j,
                    "limit_nano": order.price_nano,
                    "filled_j": fill and fill.quantity_j,
                    "price_nano": fill.price_nano if fill and is_priced else None,
                    "parts_nano": {part: getattr(result.prices[cell], f"{part}_nano") for part in _PARTS}
                    if result and has_parts
                    else None,
                    "transaction": entry.tx_hash,
                }

    def trades(self) -> Iterator[Item]:
        addresses, result_tx = self._directory.addresses, self._result_tx()
        for trade in self._described.trades or ():
            sell, buy = self._book.orders[trade.sell_order], self._book.orders[trade.buy_order]
            yield {
                "round": self._record.number,
                "period": sell.period,
                "seller": addresses.get(sell.participant, sell.participant),
                "seller_name": sell.participant,
                "buyer": addresses.get(buy.participant, buy.participant),
                "buyer_name": buy.participant,
                "quantity_j": trade.quantity_j,
                "price_nano": trade.price_nano,
                "charge_nano": trade.charge_nano,
                "transaction": result_tx,
            }

    def payouts(self) -> Iterator[Item]:
        paid = self._paid
        if paid is None:
            return
        metered_in = {
            line.account: readings.tx_hash
            for index, readings in self._record.readings.items()
            for lines in paid.chunks[index : index + 1]
            for line in lines
        }
        for line in self._lines:
            is_read = bool(line.readings_j)
            period = self._history.periods.of_round(self._record.number) if line.held else None
            meter = {
                "scheduled_j": paid.claims[paid.places[line.account]].expected_j if is_read else [],
                "readings_j": line.readings_j,
                "readings_transaction": metered_in.get(line.account) if is_read else None,
                "meter": line.metered and meter_columns(line.metered),
                "period_utc_s": period and period.span.start_utc_s,
            }
            yield self._payout(line) | meter

    def _payout(self, line: Line) -> Item:
        terms, split = self._terms, None
        if line.tier and figures.has_split(terms):
            split = {
                "tier": line.tier,
                "keep_bps": terms.earn.keep_bps[TIERS.index(line.tier)],
                "earn_nano": line.earn_nano,
                "earning_units": str(line.earning_units),
            }
        is_flexible = self._result and terms.rule.is_flexibility and line.role == "player"
        return {
            "round": self._record.number,
            "account": line.account,
            "role": line.role,
            "start_utc_s": terms.start_utc_s,
            "sold_j": line.sold_j,
            "bought_j": line.bought_j,
            "imbalance_j": line.imbalance_j,
            "amounts_units": units_json(line.amounts_units),
            "net_units": str(line.net_units),
            "unpaid_units": str(line.unpaid_units),
            "earn_split": split,
            "baseline_j": self._result.baselines_j.get(line.name, 0)
            if self._result and is_flexible
            else None,
            "transaction": line.transaction,
        }

    def _result_tx(self) -> str | None:
        accepted = self._record.accepted
        return accepted.chunks[0].tx_hash if accepted and accepted.chunks else None
