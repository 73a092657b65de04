"""What settlement needs besides the rounds: periods, their prices, and what each account agreed to."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from te_chain.audit.imbalance import Connection
from te_chain.chain import Chain, Cursor, MissingHistory, keccak
from te_chain.core.tariff import NO_FEES, Fees, Prices, Span
from te_chain.ledger.contract import Event
from te_chain.ledger.ledger import Ledger

# The lines of a bill that the supplier is the other side of, in the contracts' order.
BILL_LINES = ("imbalance", "standing_charge", "network_fee", "tax")
_PRICE_BYTES = 6
Place = tuple[int, int]  # a block, and the index of a log in it
_NOW = (2**63, 0)


@dataclass(frozen=True)
class Period:
    """A settlement period's terms, which are fixed once any of it has been paid."""

    span: Span
    tariff: int  # its number, or zero
    supplier: str
    final_utc_s: int
    default_prices: Prices
    fees: Fees
    fee_accounts: dict[str, str]  # who the supplier passes the network fee and the tax on to


class Membership(NamedTuple):
    """A tariff's days that start from `from_utc_s` and before `until_utc_s` are billed."""

    from_utc_s: int = 0
    until_utc_s: int = 0
    import_w: int = 0
    export_w: int = 0
    number: int = 0


class Periods:
    """Reads periods and consents from a ledger, and remembers them. Make a new one after a reorganisation."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._periods: dict[int, Period] = {}
        self._starts: dict[int, int] = {}
        self._prices: tuple[int, Prices] | None = None
        self._consents_read_to = -1

    def at(self, start_utc_s: int) -> Period:
        if start_utc_s not in self._periods:
            self._periods[start_utc_s] = self._read(start_utc_s)
        return self._periods[start_utc_s]

    def of_round(self, number: int) -> Period:
        """Returns the period of a round that has delivered. Until then a round can still move."""
        if number not in self._starts:
            self._starts[number] = self._ledger.periods.call("placeOf", number)["period"]
        return self.at(self._starts[number])

    def prices(self, period: Period) -> Prices:
        """Returns the prices that a run of the period must use: those published, or else the defaults."""
        start = period.span.start_utc_s
        if not period.tariff:
            return period.default_prices
        if self._prices is None or self._prices[0] != start:
            self._prices = (start, self._published_prices(period) or period.default_prices)
        return self._prices[1]

    def capacity(self, account: str, place: Place = _NOW) -> tuple[int, int]:
        """Returns the import and export in watts that an account had accepted just before `place`."""
        return _before(self._consents(place).capacities[account], place) or (0, 0)

    def membership(self, tariff: int, account: str, place: Place = _NOW) -> Membership:
        return _before(self._consents(place).memberships[tariff, account], place) or Membership()

    def connection(self, period: Period, account: str, place: Place, is_final: bool) -> Connection:
        """Returns what an account could be billed for at `place`. After the final date nobody is a member."""
        joined = self.membership(period.tariff, account, place)
        if joined.from_utc_s <= period.span.start_utc_s < joined.until_utc_s and not is_final:
            return Connection(True, joined.import_w, joined.export_w)
        return Connection(False, *self.capacity(account, place))

    def _consents(self, place: Place) -> "_Consents":
        consents = _CONSENTS.get(self._ledger)
        if consents is None:
            consents = _CONSENTS[self._ledger] = _Consents(self._ledger.chain)
        if place[0] > self._consents_read_to:
            self._consents_read_to = consents.catch_up(self._ledger)
        return consents

    def _read(self, start_utc_s: int) -> Period:
        state = self._ledger.periods.call("getPeriod", start_utc_s)
        fees, fee_accounts = NO_FEES, {}
        if state["tariff"]:
            tariff = self._ledger.periods.call("getTariff", state["tariff"])
            fees = Fees(tariff["standingCharge"], tariff["networkFee"], tariff["tax"])
            fee_accounts = {"network_fee": tariff["dso"], "tax": tariff["taxAccount"]}
        return Period(
            Span(start_utc_s, state["intervalS"], state["intervals"]),
            *(state["tariff"], state["supplier"], state["finalAt"]),
            Prices.flat(state["importPrice"], state["exportPrice"], state["intervals"]),
            *(fees, fee_accounts),
        )

    def _published_prices(self, period: Period) -> Prices | None:
        contract, start = self._ledger.periods, period.span.start_utc_s
        digest = contract.call("pricesHash", period.tariff, start)
        if not any(digest):
            return None
        for event in self._ledger.events(0, None, [contract.topic("PricesPublished"), start.to_bytes(32)]):
            if keccak(packed := event.args["prices"]) == digest:
                starts = range(0, len(packed), _PRICE_BYTES)
                prices = tuple(int.from_bytes(packed[at : at + _PRICE_BYTES], signed=True) for at in starts)
                return Prices(prices[::2], prices[1::2])
        raise MissingHistory(f"The node lacks the prices that were published for the day from {start}.")


class _Consents:
    """Every capacity and membership that each account has had, with the place from which it held."""

    def __init__(self, chain: Chain) -> None:
        self._cursor = Cursor(chain)
        self.capacities: defaultdict[str, list[tuple[Place, Any]]] = defaultdict(list)
        self.memberships: defaultdict[tuple[int, str], list[tuple[Place, Any]]] = defaultdict(list)

    def catch_up(self, ledger: Ledger) -> int:
        """Reads the new blocks, and returns the number of the last."""
        if self._cursor.rewind():
            self.capacities.clear()
            self.memberships.clear()
        topics = [ledger.exchange.topic("CapacityAccepted"), *map(ledger.metering.topic, ("Joined", "Left"))]
        for event in self._cursor.read(partial(_events, ledger, topics)):
            self._take(event)
        return self._cursor.head.number

    def _take(self, event: Event) -> None:
        args, place = event.args, (event.log.block_number, event.log.log_index)
        if event.name == "CapacityAccepted":
            self.capacities[args["account"]].append((place, (args["importW"], args["exportW"])))
            return
        history = self.memberships[args["tariff"], args["account"]]
        if event.name == "Joined":
            history.append((place, Membership(*args["membership"].values())))
        else:
            history.append(
                (place, (_before(history, place) or Membership())._replace(until_utc_s=args["until"]))
            )


_CONSENTS: WeakKeyDictionary[Ledger, _Consents] = WeakKeyDictionary()


def _events(ledger: Ledger, topics: list[bytes], first: int, last: int) -> Iterator[Event]:
    return ledger.events(first, last, [topics])


def _before(history: list[tuple[Place, Any]], place: Place) -> Any:
    at = bisect_left(history, place, key=lambda change: change[0])
    return history[at - 1][1] if at else None
