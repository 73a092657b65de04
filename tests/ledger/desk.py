"""A market of one bus on the embedded chain, driven through the ledger's own transactions.

The grid is the other side of every trade, so a test can give each fill any price.
"""

from dataclasses import replace

from te_chain.chain import Chain, Key
from te_chain.client import supply
from te_chain.core import settlement
from te_chain.core.money import to_units_up
from te_chain.core.orders import Book, Order, Role, Side
from te_chain.core.results import Fill, NodalPrice, Result
from te_chain.core.settlement import Reading
from te_chain.core.tariff import DAY_S, Tariff
from te_chain.core.terms import Rule, Terms
from te_chain.core.units import MAX_PRICE_NANO, to_j, to_nano
from te_chain.ledger import bidding, periods, posting, settling, tariffs
from te_chain.ledger.accounts import Action
from te_chain.ledger.deployment import Committee, deploy
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.opening import Opening

TOKEN = 10**6
HOUR = 3600
DAY = 20_000 * DAY_S  # the first day of every test
NOON = DAY + 12 * HOUR
CAPACITY_W = 200_000
HOMES = tuple("abcdefghij")
POSTS = ("operator", "oracle", "meter", "dso", "provider", "supplier", "arbiter", "tax", "stranger")
ROLES = {**dict.fromkeys(HOMES, Role.PLAYER), "grid": Role.GRID, "requester": Role.REQUESTER}
TARIFF = Tariff(
    start_utc_s=DAY,
    end_utc_s=DAY + 100 * DAY_S,
    interval_s=HOUR,
    import_price_nano=to_nano(0.30),
    export_price_nano=to_nano(0.08),
    import_bounds_nano=(to_nano(-1), to_nano(1)),
    export_bounds_nano=(to_nano(-1), to_nano(1)),
)


def actual(kwh):
    return Reading(to_j(kwh))


def estimate(kwh):
    return Reading(to_j(kwh), estimated=True)


def at_noon(reading):
    """Returns an hourly day in which nothing flows but in the hour from noon."""
    return [reading if hour == 12 else actual(0) for hour in range(24)]


class Desk:
    def __init__(self, decimals=6):
        self.chain = Chain.embedded(time=DAY - DAY_S)
        self.keys = {name: Key.from_seed(name.encode()) for name in (*POSTS, *ROLES)}
        self.address = {name: key.address for name, key in self.keys.items()}
        self.chain.fund(self.address.values())
        posts = (self.address[name] for name in ("meter", "dso", "provider", "supplier", "arbiter"))
        committee = Committee((self.address["oracle"],), 1, *posts)
        deployment, _ = deploy(self.chain, self.keys["operator"], committee, decimals=decimals)
        self.ledger, self.token = Ledger(self.chain, deployment), 10**decimals
        self.paid_in = dict.fromkeys(self.keys, 0)
        self.send("operator", self.ledger.token.tx("mintAndApprove", self.ledger.exchange.address, 2**90))
        for name, role in ROLES.items():
            self.register(name, role, 10**8 if name == "grid" else CAPACITY_W)
        for name in (*ROLES, "supplier"):
            self.deposit(name, 100_000 if name in ("grid", "supplier") else 1000)
        self.send("supplier", supply.offer_tx(self.ledger, self.address["supplier"], MAX_PRICE_NANO))

    def send(self, name, *txs):
        return [self.ledger.send(self.keys[name], tx) for tx in txs]

    def register(self, name, role, capacity_w):
        connection = (role, 0, capacity_w, capacity_w, name, "1")
        self.send("operator", self.ledger.registry.tx("register", self.address[name], *connection))

    def deposit(self, name, tokens):
        units = round(tokens * self.token)
        self.send("operator", self.ledger.exchange.tx("deposit", self.address[name], units))
        self.paid_in[name] += units

    def withdraw(self, name, tokens):
        units = round(tokens * self.token)
        self.send(name, self.ledger.exchange.tx("withdraw", self.address[name], units))
        self.paid_in[name] -= units

    def balances(self, name):
        return self.ledger.balances(self.address[name])

    def gain_units(self, name):
        """Returns what an account has gained so far, less its debts."""
        held = self.balances(name)
        return held.total_units - held.debt_units - self.paid_in[name]

    def gain(self, name):
        return self.gain_units(name) / self.token

    def publish(self, *members, **changes):
        """Publishes a tariff, which the members accept from its start."""
        tariff = replace(TARIFF, **changes)
        payees = {"supplier": self.address["supplier"], "dso": self.address["dso"]}
        published = tariffs.PublishedTariff(tariff=tariff, tax_account=self.address["tax"], **payees)
        self.send("operator", tariffs.tariff_tx(self.ledger, published))
        for name in members:
            self.join(name, tariff.start_utc_s)

    def join(self, name, from_utc_s, capacity_w=CAPACITY_W):
        self.act(name, "Joining", len(tariffs.tariffs(self.ledger)), from_utc_s, capacity_w, capacity_w)

    def act(self, name, kind, *values):
        self.send(name, Action(kind, self.address[name], values).tx(self.ledger))

    def open(self, rule=Rule.CONTINUOUS, void_window_s=0, bond=0, **changes):
        terms = Terms(
            rule=rule,
            start_utc_s=NOON,
            price_floor_nano=0 if rule.is_flexibility else to_nano(-10),
            price_cap_nano=to_nano(10),
            bond_price_nano=0,
            shortfall_price_nano=0 if rule.is_flexibility else to_nano(0.30),
            surplus_price_nano=0 if rule.is_flexibility else to_nano(0.08),
        )
        terms, now = replace(terms, **changes), self.chain.now()
        escrow_units = to_units_up(terms.request_j * terms.price_cap_nano, self.ledger.decimals)
        opening = Opening(
            terms=terms,
            bus_count=1,
            gate_closes=now + 300,
            result_deadline=now + 600,
            meter_deadline=max(now, terms.end_utc_s) + DAY_S,
            sponsor_bond_units=escrow_units or bond * self.token,
            void_window_s=void_window_s,
        )
        opener = "requester" if rule.is_flexibility else "operator"
        self.send(opener, self.ledger.calendar.tx("open", opening.to_struct(), b""))
        return self.ledger.round_count()

    def clear(self, number, orders, prices_nano=None, baselines_j=None):
        """Fills every order whole, at its limit or its period's price. Returns the positions by name."""
        for bid in Book.of(orders, ROLES, {}).bids:
            self.send(bid.participant, *bidding.bid_txs(self.ledger, number, bid))
        record = self.ledger.round(number)
        self.chain.wait_until(record.opening.book_closes)
        terms, book = record.opening.terms, record.book(self.ledger.directory().name)
        result = Result(
            fills=tuple(
                Fill(order.quantity_j, prices_nano[order.period] if prices_nano else order.price_nano)
                for order in book.orders
            ),
            losses_j=(0,) * terms.periods,
            prices=tuple(
                NodalPrice(t, 0, prices_nano[t] if prices_nano else 0) for t in range(terms.periods)
            ),
            baselines_j=baselines_j or {},
        )
        prepared = posting.prepare(record, book, result)
        posting.post(self.ledger, self.keys["oracle"], record, prepared)
        self.send(
            "oracle", posting.approve_tx(self.ledger, [self.keys["oracle"]], number, prepared.result_hash)
        )
        return settlement.positions(number, terms, book, result, self.ledger.decimals)

    def trade(self, *trades, **terms):
        """Clears a round of trades with the grid, each a name, the kWh sold, a price and any period."""
        orders = [
            Order(name, 0, Side.SELL if sign * kwh > 0 else Side.BUY, to_j(abs(kwh)), to_nano(price), *period)
            for home, kwh, price, *period in trades
            for name, sign in ((home, 1), ("grid", -1))
        ]
        return self.clear(self.open(**terms), orders)

    def request(self, name, kwh, price, baseline_kwh, **terms):
        """Clears a flexibility round that takes one offer."""
        number = self.open(Rule.FLEX_PAY_AS_BID, request_j=to_j(kwh), price_cap_nano=to_nano(price), **terms)
        offer = Order(name, 0, Side.SELL, to_j(kwh), to_nano(price))
        return self.clear(number, [offer], baselines_j={name: to_j(baseline_kwh)})

    def period(self, start_utc_s=DAY):
        return periods.read_period(self.ledger, start_utc_s)

    def finish_rounds(self, start_utc_s=DAY, newest_first=False):
        """Waits for a period's end, and has a stranger do what anyone can to its rounds."""
        period = self.period(start_utc_s)
        self.chain.wait_until(period.span.end_utc_s)
        for record in period.rounds[:: -1 if newest_first else 1]:
            self.send("stranger", *settling.finishing_txs(self.ledger, record, self.chain.now()))

    def meter(self, start_utc_s=DAY, **readings):
        """Settles a period on readings by name, and returns the gas that the readings took."""
        self.finish_rounds(start_utc_s)
        period = self.period(start_utc_s)
        by_address = {self.address[name]: values for name, values in readings.items()}
        if period.lone:
            txs = settling.readings_txs(self.ledger, period.rounds[0], by_address, settle=True)
        else:
            txs = periods.run_txs(self.ledger, period, by_address)
        return sum(receipt.gas_used for receipt in self.send("meter", *txs))

    def assert_whole(self):
        """Asserts that nothing is locked, and that the balances are all that the escrow holds."""
        balances = [self.balances(name) for name in self.keys]
        assert not any(held.locked_units for held in balances)
        assert self.ledger.exchange.call("heldUnits") == 0
        holds_units = self.ledger.token.call("balanceOf", self.ledger.exchange.address)
        assert sum(held.total_units for held in balances) == holds_units
