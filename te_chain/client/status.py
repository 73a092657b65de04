"""Rounds and balances as plain documents. Amounts are exact `Decimal` tokens."""

from collections import Counter
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from te_chain.chain.values import to_hex
from te_chain.client.accounts import protection_row
from te_chain.client.following import Follower, follow
from te_chain.client.funds import cover_units, tokens
from te_chain.client.published import read_auction, read_notice
from te_chain.client.tariffs import membership_rows, period_label, published_tariffs, tariff_row
from te_chain.client.text import iso_time, printable
from te_chain.core.money import lock_unit
from te_chain.core.orders import Book
from te_chain.core.results import Result
from te_chain.core.rules import Rule
from te_chain.core.settlement import Bill
from te_chain.core.tariff import DAY_S
from te_chain.core.units import to_kwh, to_price
from te_chain.ledger import accounts
from te_chain.ledger.documents import UnreadableError
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.opening import Opening
from te_chain.ledger.periods import read_period
from te_chain.ledger.records import Phase, RoundRecord
from te_chain.ledger.results import read_result
from te_chain.ledger.settling import is_lone, net_payouts_units
from te_chain.ledger.tariff_records import NOT_LEFT
from te_chain.ledger.v1 import advice
from te_chain.ledger.wire import order_count
from te_chain.markets.fixed_load import fixed_load_faults

Document = dict[str, Any]
_RECENT_ROUNDS, _RECENT_DAYS = 10, 7
_TARIFF_KEYS = (
    "tariff",
    "first_day",
    "last_day",
    "timezone",
    "import_price",
    "export_price",
    "cover",
    "supplier",
)


def stage_of(phase: Phase, opening: Opening, now: int, payable_at: int = 0, lone: bool = True) -> str:
    """Returns what the round is waiting for."""
    if phase is Phase.OPEN:
        ends = {"bidding": opening.gate_closes, "revealing": opening.book_closes}
        ends["clearing"] = opening.result_deadline
        return next((stage for stage, end in ends.items() if now < end), "lapsed")
    if phase is Phase.CLEARED:
        ends = {"delivering": opening.terms.end_utc_s, "voidable": payable_at}
        ends["metering"] = opening.meter_deadline if lone else 0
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


def round_times(ledger: Ledger, record: RoundRecord) -> dict[str, int]:
    """Returns an opened round's times. Under a tariff, the meter deadline that counts is the day's."""
    times = times_of(record.opening)
    if record.under_tariff:
        times["meter_deadline"] = ledger.periods.call("getPeriod", record.period_start)["meterDeadline"]
    return times


def account_row(ledger: Ledger, address: str) -> Document:
    return account_rows(ledger, [address])[0]


def account_rows(ledger: Ledger, addresses: Iterable[str]) -> list[Document]:
    directory, rows = ledger.directory(), []
    # By address, the newest tariff that it has accepted, or zero if it has left that.
    accepted = {
        address: number * (membership.until_utc_s == NOT_LEFT)
        for number, memberships in sorted(directory.memberships.items())
        for address, membership in memberships.items()
    }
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
                "cover": tokens(ledger, cover_units(ledger, address)) if address in accepted else Decimal(0),
                "tariff": accepted.get(address) or None,
                "wallet": tokens(ledger, ledger.token.call("balanceOf", address)),
                "address": address,
            }
        )
    return rows


def overview(ledger: Ledger, address: str | None = None) -> Document:
    """The escrow, the schedules, the unfinished and the latest rounds, and one account or all."""
    follower, now, count = follow(ledger), ledger.chain.now(), ledger.round_count()
    tariffs = [tariff_row(ledger, published) for published in published_tariffs(ledger)]
    numbers = sorted({*follower.openings, *range(max(1, count - _RECENT_ROUNDS + 1), count + 1)})
    return {
        "time": iso_time(now),
        "version": ledger.version,
        "escrow_holds": tokens(ledger, ledger.token.call("balanceOf", ledger.exchange.address)),
        "escrow_owes": tokens(ledger, ledger.exchange.call("totalOwed")),
        "tariffs": [{key: row[key] for key in _TARIFF_KEYS} for row in tariffs],
        "schedules": _schedule_rows(follower, now),
        "standing_bids": _standing_rows(ledger, address),
        "rounds": [_round_row(ledger, follower, number, now) for number in numbers],
        "periods": _period_rows(ledger, follower, now),
        "accounts": account_rows(ledger, [address] if address else ledger.directory().addresses.values()),
        "debts": debt_rows(ledger, address),
        "memberships": membership_rows(ledger, address) if address else [],
        "protection": [protection_row(ledger, address)] if address and ledger.version > 1 else [],
    }


def debt_rows(ledger: Ledger, party: str | None = None) -> list[Document]:
    """Returns who owes whom, or only what one account owes and is owed."""
    name = ledger.directory().name
    debts_units = accounts.debts_units(ledger)
    if ledger.version == 1:
        debts_units = advice.debts_units(ledger, [party] if party else ledger.directory().registrations)
    return [
        {"debtor": name(debtor), "creditor": name(creditor), "debt": tokens(ledger, units)}
        for (debtor, creditor), units in debts_units.items()
        if party in (None, debtor, creditor)
    ]


def period_details(ledger: Ledger, start_utc_s: int) -> Document:
    """Returns a settlement period's deadlines and rounds, and each connection's readings and bill so far."""
    period, name = read_period(ledger, start_utc_s), ledger.directory().name
    rows = []
    for account in period.accounts:
        runs, readings = period.runs.get(account, []), period.readings(account)
        needed = [readings[index] for index in period.needed_intervals(account)]
        bill = runs[-1].bill if runs else Bill()
        trades_units = sum(position.gain_units for position in period.positions.get(account, ()))
        amounts_units = {
            "trades": trades_units,
            "imbalance": bill.imbalance_units,
            "fees": bill.standing_charge_units + bill.network_fee_units + bill.tax_units,
            "non_delivery": sum(bill.non_delivery_units),
            "received": trades_units + bill.total_units,
        }
        rows.append(
            {
                "participant": name(account),
                "runs": len(runs),
                "net_export_kwh": to_kwh(sum(reading.net_export_j for reading in needed if reading)),
                "missing": needed.count(None),
                "estimated": sum(reading.estimated for reading in needed if reading),
                **{line: tokens(ledger, units) for line, units in amounts_units.items()},
            }
        )
    return {
        "period": period_label(ledger, start_utc_s),
        "starts": iso_time(start_utc_s),
        "ends": iso_time(period.span.end_utc_s),
        "meter_deadline": iso_time(period.meter_deadline),
        "final_at": iso_time(period.final_at),
        "prices": "published" if period.prices_published else "default",
        "rounds": [{"round": record.number, "phase": record.phase.name.lower()} for record in period.rounds],
        "connections": rows,
    }


def round_summary(ledger: Ledger, record: RoundRecord) -> Document:
    opening, lone = record.opening, is_lone(ledger, record)
    return {
        "round": record.number,
        "stage": stage_of(record.phase, opening, ledger.chain.now(), record.payable_at, lone),
        "period": None if lone or record.period_start is None else period_label(ledger, record.period_start),
        "payable_at": iso_time(record.payable_at) if record.payable_at else None,
        "voided": record.void_reason and printable(record.void_reason),
        "finished": record.finished,
        **{name: iso_time(utc_s) for name, utc_s in round_times(ledger, record).items()},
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
        accepted = None if record.phase is Phase.CANCELLED else record.accepted
        result = read_result(ledger, record, book, accepted) if accepted else None
        awaits_load = record.phase is Phase.OPEN and terms.rule.traits.retailer
        if awaits_load and fixed_load_faults(read_auction(ledger, record)):
            problem = "it cannot clear unless a retailer bids the fixed load: `te-chain bid --fixed-load`"
    except UnreadableError as error:
        problem = str(error)
    gains = _round_gains_units(ledger, record) if record.phase is Phase.SETTLED else {}
    # A tariff's own prices settle every imbalance, whatever the round's terms say.
    has_own_prices = not record.under_tariff or terms.rule.is_flexibility
    return {
        **round_summary(ledger, record),
        "market": market,
        "problem": problem,
        "periods": terms.periods,
        "period_s": terms.period_s,
        "price_floor": to_price(terms.price_floor_nano),
        "price_cap": to_price(terms.price_cap_nano),
        "bond_price": to_price(terms.bond_price_nano),
        "shortfall_price": to_price(terms.shortfall_price_nano) if has_own_prices else None,
        "surplus_price": to_price(terms.surplus_price_nano) if has_own_prices else None,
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


def _round_gains_units(ledger: Ledger, record: RoundRecord) -> dict[str, int]:
    """Returns each address's gain from a settled round, with what runs have billed for that round alone.

    That is a flexibility round's non-delivery, and with no tariff the imbalances of the only energy round.
    """
    gains, is_flexibility = (
        Counter(net_payouts_units(ledger, record)),
        record.opening.terms.rule.is_flexibility,
    )
    if record.period_start is None or is_lone(ledger, record) or (record.under_tariff and not is_flexibility):
        return gains
    period = read_period(ledger, record.period_start)
    settled = [each for each in period.rounds if each.phase is Phase.SETTLED]
    requests = [each.number for each in settled if each.opening.terms.rule.is_flexibility]
    for account, runs in period.runs.items():
        numbers, bill = (
            [position.round_number for position in period.positions.get(account, ())],
            runs[-1].bill,
        )
        if record.number in numbers and is_flexibility:
            charges = zip(sorted(set(numbers) & set(requests)), bill.non_delivery_units, strict=True)
            units, counterparty = dict(charges)[record.number], record.sponsor
        elif record.number in numbers and len(settled) - len(requests) == 1:
            units, counterparty = bill.imbalance_units, period.supplier or record.sponsor
        else:
            continue
        gains.update({account: units})
        gains.subtract({counterparty: units})
    return gains


def _round_row(ledger: Ledger, follower: Follower, number: int, now: int) -> Document:
    """Summarises a round from the contracts' state, so that no book is read."""
    state, period = ledger.round_state(number), follower.period_of(number)
    opening = ledger.opening(number)
    if not opening.gate_closes:  # It was dismissed, and only its events still have the gate.
        opening = ledger.round(number).opening
    return {
        "round": number,
        "rule": _rule_name(opening.terms.rule),
        "stage": stage_of(
            Phase(state["phase"]), opening, now, state.get("payableAt", 0), not (period and period.shared)
        ),
        "bids": max(0, state["book"]["entries"] - state["book"]["replaced"]),
        "gate_closes": iso_time(opening.gate_closes),
        "delivery_starts": iso_time(opening.terms.start_utc_s),
        "delivery_ends": iso_time(opening.terms.end_utc_s),
    }


def _period_rows(ledger: Ledger, follower: Follower, now: int) -> list[Document]:
    """Returns the latest shared periods that have begun, and any older one that holds money."""
    starts = {
        start
        for start, period in follower.periods.items()
        if period.shared and start <= now < period.final_at
    }
    for published in published_tariffs(ledger):
        starts |= {day.start_utc_s for day in published.tariff.days(now - _RECENT_DAYS * DAY_S, now + 1)}
    rows = []
    for start in sorted(starts):
        progress = ledger.metering.call("progress", start)
        if progress["held"] or start > now - (_RECENT_DAYS + 1) * DAY_S:
            state = ledger.periods.call("getPeriod", start)
            stage = "metering" if progress["held"] or not progress["bills"] else "correctable"
            if now < start + state["intervals"] * state["intervalS"]:
                stage = "delivering"
            rows.append(
                {
                    "period": period_label(ledger, start),
                    "stage": "final" if now >= state["finalAt"] and not progress["held"] else stage,
                    "held": progress["held"],
                    "bills": progress["bills"],
                    "meter_deadline": iso_time(state["meterDeadline"]),
                    "final_at": iso_time(state["finalAt"]),
                }
            )
    return rows


def _standing_rows(ledger: Ledger, address: str | None) -> list[Document]:
    directory = ledger.directory()
    return [
        {
            "account": directory.name(account),
            "rule": _rule_name(shape.rule),
            "periods": shape.periods,
            "period_s": shape.period_s,
            "bids": "the fixed load" if bid.fixed_load else f"{sum(map(order_count, bid.payloads))} orders",
            "most_collateral": tokens(ledger, bid.most_lock_micro * lock_unit(ledger.decimals)),
        }
        for (account, shape), bid in directory.standing_bids.items()
        if address in (None, account)
    ]


def _rule_name(rule: Rule) -> str:
    return rule.name.lower().replace("_", "-")


def _schedule_rows(follower: Follower, now: int) -> list[Document]:
    return [
        {
            "every_s": schedule.every_s,
            "next_gate": iso_time(schedule.gate(schedule.slot(now))),
            "schedule": to_hex(schedule.id),
        }
        for schedule in follower.schedules.values()
    ]
