"""Rounds and balances as plain documents. Amounts are exact `Decimal` tokens."""

from collections.abc import Iterable
from typing import Any

from te_chain.chain.values import to_hex
from te_chain.client.following import Follower, follow
from te_chain.client.funds import tokens
from te_chain.client.published import read_auction, read_notice
from te_chain.client.text import iso_time
from te_chain.core.money import lock_unit
from te_chain.core.orders import Book
from te_chain.core.results import Result
from te_chain.core.units import to_kwh, to_price
from te_chain.ledger.documents import UnreadableError
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.opening import Opening
from te_chain.ledger.records import Phase, RoundRecord
from te_chain.ledger.results import read_result
from te_chain.ledger.settling import net_payouts_units
from te_chain.markets.fixed_load import fixed_load_faults

Document = dict[str, Any]
_RECENT_ROUNDS = 10


def stage_of(phase: Phase, opening: Opening, now: int) -> str:
    """What the round is waiting for."""
    if phase is Phase.OPEN:
        ends = {"bidding": opening.gate_closes, "revealing": opening.book_closes}
        ends["clearing"] = opening.result_deadline
        return next((stage for stage, end in ends.items() if now < end), "lapsed")
    if phase is Phase.CLEARED:
        ends = {"delivering": opening.terms.end_utc_s, "metering": opening.meter_deadline}
        return next((stage for stage, end in ends.items() if now < end), "settling")
    return phase.name.lower()


def times_of(opening: Opening) -> dict[str, int]:
    return {
        "gate_closes": opening.gate_closes,
        "book_closes": opening.book_closes,
        "result_deadline": opening.result_deadline,
        "delivery_starts": opening.terms.start_utc_s,
        "delivery_ends": opening.terms.end_utc_s,
        "meter_deadline": opening.meter_deadline,
    }


def account_row(ledger: Ledger, address: str) -> Document:
    return account_rows(ledger, [address])[0]


def account_rows(ledger: Ledger, addresses: Iterable[str]) -> list[Document]:
    directory, rows = ledger.directory(), []
    for address in addresses:
        held, registered = ledger.balances(address), directory.registrations.get(address)
        rows.append(
            {
                "account": directory.name(address),
                "role": registered.member.role.name.lower() if registered else None,
                "bus": registered.bus_name if registered else None,
                "free": tokens(ledger, held.free_units),
                "locked": tokens(ledger, held.locked_units),
                "pledged": tokens(ledger, held.pledged_units),
                "debt": tokens(ledger, held.debt_units),
                "wallet": tokens(ledger, ledger.token.call("balanceOf", address)),
                "address": address,
            }
        )
    return rows


def overview(ledger: Ledger, address: str | None = None) -> Document:
    """The escrow, the schedules, the unfinished and the latest rounds, and one account or all."""
    follower, now, count = follow(ledger), ledger.chain.now(), ledger.round_count()
    numbers = sorted({*follower.openings, *range(max(1, count - _RECENT_ROUNDS + 1), count + 1)})
    return {
        "time": iso_time(now),
        "escrow_holds": tokens(ledger, ledger.token.call("balanceOf", ledger.exchange.address)),
        "escrow_owes": tokens(ledger, ledger.exchange.call("totalOwed")),
        "schedules": _schedule_rows(follower, now),
        "rounds": [_round_row(ledger, number, now) for number in numbers],
        "accounts": account_rows(ledger, [address] if address else ledger.directory().addresses.values()),
    }


def round_summary(ledger: Ledger, record: RoundRecord) -> Document:
    opening = record.opening
    return {
        "round": record.number,
        "stage": stage_of(record.phase, opening, ledger.chain.now()),
        "finished": record.finished,
        **{name: iso_time(utc_s) for name, utc_s in times_of(opening).items()},
    }


def round_details(ledger: Ledger, record: RoundRecord) -> Document:
    """A round's terms and book, and as far as it has come, its fills, prices, readings and payouts."""
    name, opening, terms = ledger.directory().name, record.opening, record.opening.terms
    book, market, result, problem = record.book(name), None, None, None
    buses = [str(bus + 1) for bus in range(opening.bus_count)]
    try:
        notice = read_notice(ledger, record.document)
        market = notice.market
        if notice.network and len(notice.network.buses) == len(buses):
            buses = [bus.name for bus in notice.network.buses]
        result = read_result(ledger, record, book, record.accepted) if record.accepted else None
        awaits_load = record.phase is Phase.OPEN and terms.rule.traits.retailer
        if awaits_load and fixed_load_faults(read_auction(ledger, record)):
            problem = "it cannot clear unless a retailer bids the fixed load: `te-chain bid --fixed-load`"
    except UnreadableError as error:
        problem = str(error)
    gains = net_payouts_units(ledger, record) if record.phase is Phase.SETTLED else {}
    return {
        **round_summary(ledger, record),
        "market": market,
        "problem": problem,
        "periods": terms.periods,
        "period_s": terms.period_s,
        "price_floor": to_price(terms.price_floor_nano),
        "price_cap": to_price(terms.price_cap_nano),
        "bond_price": to_price(terms.bond_price_nano),
        "shortfall_price": to_price(terms.shortfall_price_nano),
        "surplus_price": to_price(terms.surplus_price_nano),
        "sponsor_bond": tokens(ledger, opening.sponsor_bond_units),
        "reveal_bond": tokens(ledger, opening.reveal_bond_micro * lock_unit(ledger.decimals)),
        "sealed_bids": [name(account) for account in record.commitments],
        "orders": order_rows(book, buses, result),
        "prices": [
            {"period": price.period + 1, "bus": buses[price.bus], "price": to_price(price.price_nano)}
            for price in (result.prices if result else ())
        ],
        "readings": [
            {"participant": name(account), "period": period, "net_export_kwh": to_kwh(reading_j)}
            for account, row in record.readings_j().items()
            for period, reading_j in enumerate(row, start=1)
            if reading_j is not None
        ],
        "payouts": {name(account): tokens(ledger, units) for account, units in gains.items()},
    }


def order_rows(book: Book, bus_names: list[str], result: Result | None = None) -> list[Document]:
    fills = iter(result.fills if result else ())
    rows = []
    for bid in book.bids:
        for number, order in enumerate(bid.orders, start=1):
            fill = next(fills, None)
            rows.append(
                {
                    "participant": order.participant,
                    "order": number,
                    "period": order.period + 1,
                    "bus": bus_names[order.bus],
                    "side": order.side.value,
                    "quantity_kwh": to_kwh(order.quantity_j),
                    "limit": to_price(order.price_nano),
                    "withdrawn": order.withdrawn,
                    "filled_kwh": to_kwh(fill.quantity_j) if fill else None,
                    "price": to_price(fill.price_nano) if fill else None,
                }
            )
    return rows


def _round_row(ledger: Ledger, number: int, now: int) -> Document:
    """From the contracts' state, so that no book is read."""
    state = ledger.exchange.call("getRound", number)
    opening = ledger.opening(number)
    return {
        "round": number,
        "rule": opening.terms.rule.name.lower().replace("_", "-"),
        "stage": stage_of(Phase(state["phase"]), opening, now),
        "bids": max(0, state["book"]["entries"] - state["book"]["replaced"]),
        "gate_closes": iso_time(opening.gate_closes),
        "delivery_starts": iso_time(opening.terms.start_utc_s),
        "delivery_ends": iso_time(opening.terms.end_utc_s),
    }


def _schedule_rows(follower: Follower, now: int) -> list[Document]:
    return [
        {
            "every_s": schedule.every_s,
            "next_gate": iso_time(schedule.gate(schedule.slot(now))),
            "schedule": to_hex(schedule.id),
        }
        for schedule in follower.schedules.values()
    ]
