"""Runs every role of a market in one process, through the same client and oracle as a live market."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence

from te_chain.chain import Chain, Key, Receipt, Tx, keccak
from te_chain.client import metering, publishing, runs, supply, tariffs
from te_chain.client.bidding import Bidder
from te_chain.client.members import register_tx
from te_chain.client.opening import Draft, Timetable, opening_for
from te_chain.client.oracle import Oracle
from te_chain.client.published import ample_bond_units
from te_chain.client.readings import DayReadings
from te_chain.client.trades import sign_trades, signed_result
from te_chain.core.errors import InputError, MarketError
from te_chain.core.money import MAX_LOCKS, collateral_units, lock_unit, to_units_up
from te_chain.core.orders import Bid, Member, Role
from te_chain.core.results import Result
from te_chain.core.settlement import Reading
from te_chain.core.tariff import NO_FEES, Span
from te_chain.core.terms import Terms
from te_chain.core.units import J_PER_KWH, format_units
from te_chain.ledger import bidding, settling
from te_chain.ledger.accounts import debts_units
from te_chain.ledger.compiled import VERSION
from te_chain.ledger.deployment import Committee, deploy
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.opening import Opening
from te_chain.ledger.periods import PeriodRecord, read_period
from te_chain.ledger.posting import TradeSignatures, trade_terms
from te_chain.ledger.records import Phase, RoundRecord
from te_chain.ledger.suppliers import ANY_PRICE_NANO
from te_chain.ledger.tariffs import prices_tx
from te_chain.ledger.wire import encode_payloads
from te_chain.markets.auction import Auction
from te_chain.scenarios.tariffs import TariffPlan
from te_chain.simulation.treasury import Treasury

_ORACLES = ("oracle 1", "oracle 2", "oracle 3")
_QUORUM = 2
_SERVICES = ("operator", "meter", "dso", "provider", "tax", *_ORACLES)
_PURPOSES = {"proposed": "clearing", "signed": "clearing", "accepted": "clearing", "proven": "proof"}
# The gas that a funder pays for: a service account's, and a participant's.
_SERVICE_GAS, _PARTICIPANT_GAS = 200_000_000, 10_000_000
# Where the clock can jump, each step of a round may take this long. Elsewhere it is fitted to the work.
_WINDOW_S = 900
_SECONDS_FOR_A_TRANSACTION = 6
_SPARE_DAYS = 10  # A member deposits for about this many days at once.

ReadMeters = Callable[[dict[str, list[int]]], Mapping[str, Sequence[Reading | int | None]]]


def _need_units(bid: Bid, terms: Terms, decimals: int) -> int:
    """Returns the free balance that a bid needs."""
    parts, units = len(encode_payloads(bid)), collateral_units(bid, terms, decimals)
    if units > (most := parts * MAX_LOCKS * lock_unit(decimals)):
        needed, allowed = format_units(units, decimals), format_units(most, decimals)
        raise InputError(
            f"the bid of {bid.participant!r} would lock {needed} tokens, and the contracts hold at most "
            f"{allowed} for it. Lower its quantity or price, or set a lower price_cap in the scenario"
        )
    # Each part of a retailer's bid is rounded up by itself.
    return units + (parts > 1) * int(10**decimals)


class Runner:
    """Deploys a market, and takes its rounds through each step with a key for every role.

    The keys guard only a test token. They derive from the funder's key, or else from public seeds.
    """

    may_prove = True  # whether nodal rounds name the verifier

    def __init__(
        self,
        chain: Chain,
        members: Sequence[Member],
        decimals: int,
        funder: Key | None = None,
        version: int = VERSION,
    ) -> None:
        secret = funder.sign_hash(keccak(b"te-chain run")) if funder else b""
        self.service_keys = {name: Key.from_seed(secret + b"staff " + name.encode()) for name in _SERVICES}
        self.keys = {
            member.name: Key.from_seed(secret + b"member " + member.name.encode()) for member in members
        }
        self.gas = dict.fromkeys(("setup", "opening", "bids", "clearing", "proof", "settlement"), 0)
        self._members, self._chain = members, chain
        self._fund(funder)
        oracles = tuple(self.service_keys[name].address for name in _ORACLES)
        committee = Committee(
            oracles, _QUORUM, *(self.service_keys[name].address for name in ("meter", "dso", "provider"))
        )
        deployment, receipts = deploy(
            chain, self.service_keys["operator"], committee, decimals=decimals, version=version
        )
        self._count("setup", receipts)
        self.ledger = Ledger(chain, deployment)
        self._treasury = Treasury(self.ledger)
        self._tariff: TariffPlan | None = None
        self._covers_units: Counter[str] = Counter()
        # A quorum is enough, and the third oracle would only find each round decided.
        self._oracles = [Oracle(self.ledger, self.service_keys[name]) for name in _ORACLES[:_QUORUM]]

    @property
    def accounts(self) -> dict[str, Key]:
        """The key of everyone who can be paid, by name."""
        posts = ["dso", "provider", *(["tax"] if self._tariff and self._tariff.fees.tax_nano else [])]
        return {**self.keys, **{post: self.service_keys[post] for post in posts}}

    @property
    def payouts_units(self) -> Counter[str]:
        """Each account's gain so far, by address, as the escrow's balances show it."""
        return self._treasury.gains_units(key.address for key in self.accounts.values())

    def register(self, bus_names: Sequence[str]) -> None:
        txs = (
            register_tx(self.ledger, self.keys[member.name].address, member, bus_names[member.bus])
            for member in self._members
        )
        self._send("setup", [(self.service_keys["operator"], tx) for tx in txs])
        # The simulation holds every key, so its supplier accepts whatever prices the scenario has.
        dso = self.service_keys["dso"]
        if self.ledger.version > 1:
            self._send("setup", [(dso, supply.offer_tx(self.ledger, dso.address, ANY_PRICE_NANO - 1))])

    def start_tariff(self, plan: TariffPlan, currency: str | None = None) -> None:
        """Publishes a tariff with every day's prices, and has each player accept it from its first day."""
        ledger, operator, self._tariff = self.ledger, self.service_keys["operator"], plan
        tax_account = self.service_keys["tax"].address if plan.fees.tax_nano else None
        self._count("setup", [publishing.send_terms(ledger, operator, plan, currency, tax_account)])
        published = tariffs.tariff_to_join(ledger)
        priced = (day for day in plan.days if day.prices != published.tariff.default_prices(day.span))
        self._send(
            "settlement", [(operator, prices_tx(ledger, day.start_utc_s, day.prices)) for day in priced]
        )

        players = [member.name for member in self._members if member.role is Role.PLAYER]
        self._covers_units.update(
            dict.fromkeys(players, published.tariff.cover_micro * lock_unit(ledger.decimals))
        )
        self._provide(dict.fromkeys(players, 0))
        since = tariffs.local_date(published, published.tariff.start_utc_s)
        keys = (self.keys[name] for name in players)
        self._send(
            "setup",
            [(key, tariffs.joining(ledger, key.address, published, since).tx(ledger)) for key in keys],
        )

    def open(self, auction: Auction, currency: str | None = None, spare: int = 1) -> int:
        """Opens a round once all have deposited for it. Whoever is short deposits `spare` times its need."""
        ledger, terms, operator = self.ledger, auction.terms, self.service_keys["operator"]
        bond_units = ample_bond_units(auction, ledger.decimals)
        needs: Counter[str] = Counter()
        for bid in self._sendable(auction):
            needs[bid.participant] = max(needs[bid.participant], _need_units(bid, terms, ledger.decimals))
        opener = operator
        if terms.rule.is_flexibility:
            requester = next(member.name for member in self._members if member.role is Role.REQUESTER)
            needs[requester], opener = bond_units, self.keys[requester]
        else:
            self._send("setup", self._treasury.pledge(self.service_keys["dso"], bond_units, spare))
        self._provide(needs, spare)
        draft = Draft(auction, self._opening(auction, bond_units), currency, self.may_prove)
        number, receipts = draft.open(ledger, opener)
        self._count("opening", receipts)
        return number

    def bid(self, number: int, auction: Auction, relayed: bool = False) -> None:
        """Sends the book's history, in order."""
        record = self.ledger.round(number)
        bidders = {name: Bidder(self.ledger, key, record) for name, key in self.keys.items()}
        revisions: Counter[str] = Counter()
        sends, signed = [], []
        for bid in self._sendable(auction):
            bidder = bidders[bid.participant]
            if relayed and len(encode_payloads(bid)) <= 1:
                signed.append(bidder.next_signed(bid, revisions[bid.participant]))
            else:
                sends += [(bidder.key, tx) for tx in bidder.next_txs(bid)]
            revisions[bid.participant] += 1
        batches = (bidding.relay_tx(self.ledger, number, batch) for batch in bidding.relay_batches(signed))
        self._send("bids", [*((self.service_keys["operator"], tx) for tx in batches), *sends])

    def close(self, number: int) -> RoundRecord:
        """Waits until the book closes, and returns the round."""
        record = self.ledger.round(number)
        self._chain.wait_until(record.opening.book_closes)
        return record

    def post(
        self, record: RoundRecord, auction: Auction, result: Result, refusing: Iterable[str] = ()
    ) -> Result:
        """Has the result verified and accepted. Returns it without the trades of those who refuse to sign."""
        willing = {key.address: key for name, key in self.keys.items() if name not in refusing}

        def collect(proposed: Result) -> TradeSignatures:
            return sign_trades(self.ledger, willing, trade_terms(record, auction.book, proposed))

        result, signatures = signed_result(self.ledger, record, auction, result, collect)
        self._have_accepted(record, auction, result, signatures)
        return result

    def lapse(self, record: RoundRecord) -> None:
        """Lets a round with no result reach its deadline, and has the oracles release it."""
        self._chain.wait_until(record.opening.result_deadline)
        self._run_oracles()
        self._expect(record.number, Phase.CANCELLED)

    def settle(self, number: int, read_meters: ReadMeters) -> RoundRecord:
        """Meters and settles a round with no tariff.

        `read_meters` turns scheduled readings into real ones.
        """
        ledger, record = self.ledger, self.ledger.round(number)
        self._chain.wait_until(record.opening.terms.end_utc_s)
        name, scheduled_j = ledger.directory().name, settling.scheduled_readings_j(record)
        found = read_meters({name(account): due_j for account, due_j in scheduled_j.items()})
        readings = {
            player: [Reading(each) if isinstance(each, int) else each for each in row]
            for player, row in found.items()
        }
        self._count(
            "settlement", metering.post_readings(ledger, self.service_keys["meter"], record, readings)
        )
        record = ledger.round(number)
        if record.phase is not Phase.SETTLED:
            self._chain.wait_until(record.opening.meter_deadline)
            self._run_oracles()
            record = self._expect(number, Phase.SETTLED)
        self._provide({"dso": 0})  # As the supplier, it pays any surplus that it could not cover.
        return record

    def settle_day(self, span: Span, runs_readings: Sequence[DayReadings]) -> PeriodRecord:
        """Has the oracles pay a day's rounds, and then posts each settlement run. Nobody is left in debt."""
        ledger, meter = self.ledger, self.service_keys["meter"]
        self._chain.wait_until(span.end_utc_s)
        self._run_oracles()
        period = read_period(ledger, span.start_utc_s)
        self._provide(self._likely_charges_units(period, runs_readings[0]), _SPARE_DAYS)
        for index, readings in enumerate(runs_readings):
            # The first run bills every member, and a later one only those that it has readings of.
            by_address = {
                self.keys[name].address: row for name, row in readings.items() if not index or any(row)
            }
            self._count("settlement", runs.post_run(ledger, meter, period, by_address))
            period = read_period(ledger, span.start_utc_s)
        names = {key.address: name for name, key in self.accounts.items()}
        self._provide({names[debtor]: 0 for debtor, _ in debts_units(ledger)})
        return period

    def opens_at(self, terms: Terms) -> int:
        """Returns about when a round will open."""
        return max(self._chain.now(), terms.start_utc_s - 2 * _WINDOW_S)

    def overlaps(self, earlier: Terms, later: Terms) -> bool:
        """Whether the later round takes its bids while the earlier one is still being delivered."""
        opens = later.start_utc_s - 2 * _WINDOW_S
        return self._chain.can_jump and self._chain.now() <= opens < earlier.end_utc_s <= later.start_utc_s

    def _have_accepted(
        self, record: RoundRecord, auction: Auction, result: Result, signatures: TradeSignatures
    ) -> None:
        """One oracle posts the result. Each reads it back from the ledger, verifies it and signs."""
        self._oracles[0].propose(record.number, result, signatures)
        self._run_oracles()
        self._expect(record.number, Phase.CLEARED, Phase.SETTLED)

    def _run_oracles(self) -> None:
        for oracle in self._oracles:
            oracle.catch_up()
            for event, gas in oracle.gas_by_event.items():
                self.gas[_PURPOSES.get(event, "settlement")] += gas
            oracle.gas_by_event.clear()

    def _expect(self, number: int, *phases: Phase) -> RoundRecord:
        """Oracles log their failures and go on, so the runner checks that they got the round this far."""
        record = self._oracles[-1].follower.record(number)
        if record.phase not in phases:
            causes = "; ".join(dict.fromkeys(o.last_problem for o in self._oracles if o.last_problem))
            raise MarketError(f"round {number} was not {phases[0].name.lower()}: {causes or 'time ran out'}")
        return record

    def _provide(self, needs_units: Mapping[str, int], spare: int = 1) -> None:
        """Has these accounts deposit what they need on top of any cover, and pay any debt."""
        keys, covers_units = self.accounts, self._covers_units
        wanted_units = {keys[name]: units + covers_units[name] for name, units in needs_units.items()}
        self._send("setup", self._treasury.provide(wanted_units, spare))

    def _likely_charges_units(self, period: PeriodRecord, readings: DayReadings) -> dict[str, int]:
        """Returns about the most that each player and the supplier will pay for a day."""
        fees = period.tariff.tariff.fees if period.tariff else NO_FEES
        price_nano = max(map(abs, period.prices.import_nano)) + fees.network_fee_nano + fees.tax_nano
        values = {
            name: price_nano * sum(abs(each.net_export_j) for each in row if each)
            + fees.standing_charge_nano * J_PER_KWH
            for name, row in readings.items()
        }
        values["dso"] = sum(values.values())
        return {name: to_units_up(value, self.ledger.decimals) for name, value in values.items()}

    def _sendable(self, auction: Auction) -> list[Bid]:
        """Returns the bids to send, without cancellations by unregistered accounts."""
        return [bid for bid in auction.book.history if bid.orders or bid.participant in self.keys]

    def _opening(self, auction: Auction, bond_units: int) -> Opening:
        chain, terms = self._chain, auction.terms
        # Under a tariff the clock must keep up with the rounds, or their day's deadline would pass.
        step_s = (
            min(_WINDOW_S, max(10, (terms.end_utc_s - terms.start_utc_s) // 4)) if self._tariff else _WINDOW_S
        )
        if chain.can_jump:
            chain.wait_until(terms.start_utc_s - 2 * step_s)
        paced_s = _SECONDS_FOR_A_TRANSACTION * (len(auction.book.history) + 5)
        now = chain.now()
        gate = now + (step_s if chain.can_jump else paced_s // 6 if chain.can_fund else paced_s)
        window_s = step_s if chain.can_jump else 120 + paced_s // 6
        start = max(terms.start_utc_s, gate + window_s) if terms.rule.is_flexibility else terms.start_utc_s
        timetable = Timetable(start_utc_s=start, gate_utc_s=gate, clearing_s=window_s, metering_s=window_s)
        return opening_for(auction, timetable, now, bond_units)

    def _fund(self, funder: Key | None) -> None:
        price_wei = self._chain.gas_price_wei()
        wanted_wei = {key.address: _SERVICE_GAS * price_wei for key in self.service_keys.values()}
        wanted_wei |= {key.address: _PARTICIPANT_GAS * price_wei for key in self.keys.values()}
        if funder:
            gaps_wei = {address: wei - self._chain.balance(address) for address, wei in wanted_wei.items()}
            self._chain.send_all(
                (funder, Tx(to, gas=21_000, value=wei)) for to, wei in gaps_wei.items() if wei > 0
            )
        elif self._chain.can_fund:
            self._chain.fund(wanted_wei)
        elif price_wei:
            raise InputError(
                "this node cannot fund accounts. Name the keystore of one that can pay for gas, with --key"
            )

    def _send(self, purpose: str, sends: Sequence[tuple[Key, Tx]]) -> None:
        if sends:
            self._count(purpose, self.ledger.send_all(sends))

    def _count(self, purpose: str, receipts: Iterable[Receipt]) -> None:
        self.gas[purpose] += sum(receipt.gas_used for receipt in receipts)
