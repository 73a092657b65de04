"""A market under a tariff, driven through the contracts' bindings alone. All its data is synthetic."""

from dataclasses import replace

from te_chain.chain import Chain, Key
from te_chain.chain.base import GENESIS_TIME
from te_chain.client import supply
from te_chain.client.members import register_tx
from te_chain.client.published import ample_bond_units, read_auction, round_document
from te_chain.core.orders import Member, Role
from te_chain.core.settlement import Reading
from te_chain.core.tariff import DAY_S, Fees, Tariff
from te_chain.core.units import MAX_PRICE_NANO, to_j, to_nano
from te_chain.ledger import bidding, periods, posting, settling, tariffs
from te_chain.ledger.accounts import Action
from te_chain.ledger.deployment import Committee, deploy
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.opening import Opening
from te_chain.markets import market
from tests.audit.rounds import flexibility, local
from tests.ledger.harness import TOKEN, buy, sell

HOUR_S = 3600
MIDNIGHT = GENESIS_TIME + DAY_S - HOUR_S  # 2 January 2025 in Berlin
POSTS = ("operator", "oracle", "meter", "dso", "provider", "supplier", "arbiter", "tax", "requester")
CAPACITY_W = 200_000
FEES = Fees(to_nano(0.50), to_nano(0.05), to_nano(0.02))


def day(number):
    return MIDNIGHT + number * DAY_S


class Street:
    def __init__(self, homes, chain=None, decimals=6):
        self.keys = keys = {name: Key.from_seed(name.encode()) for name in (*POSTS, *homes)}
        self.at = at = {name: key.address for name, key in keys.items()}
        self.chain = chain = chain or Chain.embedded()
        chain.fund(at.values())
        posts = (at[name] for name in ("meter", "dso", "provider", "supplier", "arbiter"))
        committee = Committee((at["oracle"],), 1, *posts)
        self.ledger = Ledger(chain, deploy(chain, keys["operator"], committee, decimals=decimals)[0])
        for name in (*homes, "requester"):
            self.register(name)
        for name, tokens in (("supplier", 10), ("dso", 100)):
            self.deposit(name, tokens)
            self.call(name, "pledge", self.units(tokens))
        self.send("supplier", supply.offer_tx(self.ledger, at["supplier"], MAX_PRICE_NANO))

    def units(self, tokens):
        return round(tokens * TOKEN) * 10**self.ledger.decimals // TOKEN

    def send(self, name, *txs):
        return [self.ledger.send(self.keys[name], tx) for tx in txs]

    def call(self, name, function, *args):
        self.send(name, self.ledger.exchange.tx(function, *args))

    def register(self, name, capacity_w=CAPACITY_W):
        member = Member(
            name, Role.REQUESTER if name == "requester" else Role.PLAYER, 0, capacity_w, capacity_w
        )
        self.send("operator", register_tx(self.ledger, self.at[name], member, "1"))

    def deposit(self, name, tokens):
        self.send(
            name, self.ledger.token.tx("mintAndApprove", self.ledger.exchange.address, self.units(tokens))
        )
        self.call(name, "deposit", self.at[name], self.units(tokens))

    def publish_tariff(self, members, fees=FEES, first_utc_s=MIDNIGHT, **changes):
        """Imports cost 0.30 and exports earn 0.08, metered hourly."""
        bounds = (to_nano(-1), to_nano(1))
        tariff = Tariff(
            start_utc_s=first_utc_s,
            end_utc_s=first_utc_s + 60 * DAY_S,
            interval_s=HOUR_S,
            import_price_nano=to_nano(0.30),
            export_price_nano=to_nano(0.08),
            import_bounds_nano=bounds,
            export_bounds_nano=bounds,
            fees=fees,
        )
        accounts = {"supplier": self.at["supplier"], "dso": self.at["dso"], "tax_account": self.at["tax"]}
        published = tariffs.PublishedTariff(
            tariff=replace(tariff, **changes), **accounts, timezone="Europe/Berlin", currency="EUR"
        )
        self.send("operator", tariffs.tariff_tx(self.ledger, published))
        for name in members:
            self.join(name, first_utc_s)

    def join(self, name, from_utc_s, capacity_w=CAPACITY_W):
        self.send(
            name, Action("Joining", self.at[name], (1, from_utc_s, capacity_w, capacity_w)).tx(self.ledger)
        )

    def open(self, planned, start_utc_s, **changes):
        """Opens a round whose gate closes in a minute, and places its bids."""
        terms, now = replace(planned.terms, start_utc_s=start_utc_s), self.chain.now()
        is_request = terms.rule.is_flexibility
        opening = Opening(
            terms=terms,
            bus_count=1,
            gate_closes=now + 60,
            result_deadline=now + 600,
            meter_deadline=terms.end_utc_s + DAY_S,
            sponsor_bond_units=ample_bond_units(planned, self.ledger.decimals)
            if is_request
            else self.units(1),
        )
        opening = replace(opening, **changes)
        if is_request:
            self.deposit("requester", terms.request_j / to_j(1) * 10 + 1)
        document, _ = round_document(replace(planned, terms=terms), "EUR")
        self.send(
            "requester" if is_request else "operator",
            self.ledger.calendar.tx("open", opening.to_struct(), document),
        )
        number = self.ledger.round_count()
        for bid in planned.book.bids:
            self.send(bid.participant, *bidding.bid_txs(self.ledger, number, bid))
        return number

    def clear(self, number):
        ledger, record = self.ledger, self.ledger.round(number)
        self.chain.wait_until(record.opening.book_closes)
        auction = read_auction(ledger, record)
        prepared = posting.prepare(record, auction.book, market(auction.market).clear(auction))
        posting.post(ledger, self.keys["oracle"], record, prepared)
        self.send("oracle", posting.approve_tx(ledger, [self.keys["oracle"]], number, prepared.result_hash))
        return number

    def trade(self, start_utc_s, seller, buyer, kwh, price, **terms):
        planned = local(sell(seller, kwh, price), buy(buyer, kwh, price), bond_price_nano=0, **terms)
        return self.clear(self.open(planned, start_utc_s))

    def request(self, start_utc_s, name, kwh, price, baseline_kwh):
        planned = flexibility([sell(name, kwh, price)], kwh, **{name: baseline_kwh})
        terms = replace(planned.terms, bond_price_nano=0, shortfall_price_nano=0)
        return self.clear(self.open(replace(planned, terms=terms), start_utc_s))

    def finish(self, *numbers):
        for number in numbers:
            record = self.ledger.round(number)
            self.send("operator", *settling.finishing_txs(self.ledger, record, self.chain.now()))

    def run(self, start_utc_s, estimated=False, **readings_kwh):
        """Each account's readings are a list, or a dictionary by interval in which the rest read zero."""
        period = periods.read_period(self.ledger, start_utc_s)
        self.chain.wait_until(period.span.end_utc_s)
        self.finish(*(record.number for record in period.rounds))
        readings = {}
        for name, kwh in readings_kwh.items():
            listed = kwh if isinstance(kwh, list) else [kwh.get(at, 0) for at in range(period.span.intervals)]
            readings[self.at[name]] = [
                None if one is None else Reading(to_j(one), estimated) for one in listed
            ]
        period = periods.read_period(self.ledger, start_utc_s)
        return self.send("meter", *periods.run_txs(self.ledger, period, readings))


def three_days(chain=None):
    """Day 0: `pv` sells `home` 10 kWh, `ghost` sells 10 that it never makes, and `shop` cuts its demand.

    `pv` is first billed on an estimate. `idle` only pays the tariff, from a balance that is too small.
    Day 1 has only the tariff. On day 2 a trade is paid, and no meter is read.
    """
    street, noon = Street(("pv", "home", "ghost", "shop", "idle"), chain), day(0) + 12 * HOUR_S
    for name, tokens in (("pv", 5), ("home", 20), ("ghost", 5), ("shop", 60), ("idle", 1)):
        street.deposit(name, tokens)
    street.publish_tariff(("pv", "home", "ghost", "shop", "idle"))
    street.trade(noon, "pv", "home", 10, 0.20)
    street.trade(noon + HOUR_S, "ghost", "shop", 10, 0.90)
    street.request(noon + 2 * HOUR_S, "shop", 4, 1.80, -10)
    street.run(day(0), estimated=True, pv={12: 5})
    street.run(day(0), home={12: -10, 19: -4}, ghost={13: -1}, shop={13: -10, 14: -7}, idle={8: -4})
    street.trade(day(2) + 12 * HOUR_S, "pv", "home", 2, 0.25)
    street.run(day(1), pv={12: 5}, home={}, ghost={}, shop={}, idle={})
    street.run(day(0), pv={12: 10})
    street.deposit("idle", 0.25)
    street.call("supplier", "forgive", street.at["idle"], TOKEN // 10)
    street.chain.wait_until(day(3))
    street.finish(4)
    return street
