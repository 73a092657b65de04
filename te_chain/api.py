"""The public Python interface. `te_chain` exports its names."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Any

from te_chain.chain import Chain, Key
from te_chain.client import funds, members, metering, relaying, status
from te_chain.client.bidding import Bidder
from te_chain.client.funds import Amount
from te_chain.client.opening import Timetable
from te_chain.client.orders import Orders
from te_chain.client.published import read_auction
from te_chain.core.errors import InputError
from te_chain.core.orders import Json
from te_chain.core.results import Result
from te_chain.core.units import to_j, to_kwh, to_price
from te_chain.ledger.deployment import Committee, Deployment, deploy
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.posting import TradeSignatures, trade_terms
from te_chain.ledger.signatures import trade_digest
from te_chain.markets.auction import Auction

if TYPE_CHECKING:
    from te_chain.audit import AuditReport
    from te_chain.client.oracle import Oracle


class Market:
    """One deployment on one chain. A method that acts takes the key of whoever acts.

    An account is a registered name or an address. Amounts are tokens, and come back as exact decimals.
    """

    def __init__(self, chain: Chain, deployment: str | Path | Deployment) -> None:
        self.chain = chain
        stated = deployment if isinstance(deployment, Deployment) else Deployment.load(deployment)
        self._ledger = Ledger(chain, stated).checked()

    @classmethod
    def deploy(
        cls,
        chain: Chain,
        operator: Key,
        *,
        oracles: Sequence[str] = (),
        quorum: int | None = None,
        meter: str | None = None,
        dso: str | None = None,
        provider: str | None = None,
        token: str | None = None,
        decimals: int = 6,
    ) -> "Market":
        """The operator fills each post that is given no address. With no token, a test token is made."""
        own = operator.address
        alone = Committee((own,), 1, own, own, own)
        committee = members.changed_committee(alone, oracles, quorum, meter, dso, provider)
        return cls(chain, deploy(chain, operator, committee, token, decimals)[0])

    def save(self, path: str | Path) -> None:
        """Writes the deployment file."""
        self._ledger.deployment.save(path)

    def register(
        self,
        operator: Key,
        name: str,
        address: str | None = None,
        *,
        role: str | None = None,
        bus: str | int | None = None,
        import_kw: float | None = None,
        export_kw: float | None = None,
        network: str | Path | None = None,
        scenario: str | Path | None = None,
    ) -> None:
        """Admits or changes a participant. A scenario gives the network, and defaults for its own members."""
        from te_chain.client.from_scenario import register_applicants

        bus_name = None if bus is None else str(bus)
        application = members.Application(name, address, role, bus_name, import_kw, export_kw)
        register_applicants(self._ledger, operator, [application], network, scenario)

    def deposit(
        self,
        key: Key,
        amount: Amount,
        *,
        account: str | None = None,
        mint: bool = False,
        pledge: bool = False,
    ) -> None:
        if pledge and account:
            raise InputError("an account pledges only its own money")
        ledger = self._ledger
        recipient = funds.recipient(ledger, self._address(account or key))
        receipts = funds.deposit(ledger, key, self._units(amount), recipient, mint)
        if pledge:
            funds.change_pledge(ledger, key, funds.deposited_units(ledger, receipts[-1]))

    def repay(self, key: Key, *, mint: bool = False) -> None:
        funds.repay(self._ledger, key, mint)

    def withdraw(
        self, key: Key, amount: Amount | None = None, *, to: str | None = None, unpledge: bool = False
    ) -> Decimal:
        """With no amount, all that is free. With `unpledge`, the pledge is freed for it first."""
        ledger, units = self._ledger, None if amount is None else self._units(amount)
        recipient = funds.recipient(ledger, self._address(to or key))
        if unpledge:
            funds.unpledge(ledger, key, units)
        units = ledger.balances(key.address).free_units if units is None else units
        funds.withdraw(ledger, key, units, recipient)
        return funds.tokens(ledger, units)

    def open(
        self,
        key: Key,
        scenario: str | Path,
        timetable: Timetable | None = None,
        *,
        bond: Amount | None = None,
        reveal_bond: Amount = 0,
        scenario_round: int = 1,
    ) -> int:
        """Opens a round on a scenario's market, network, parameters and terms. Gives its number."""
        from te_chain.client.from_scenario import draft_round

        draft = draft_round(
            self._ledger, scenario, timetable or Timetable(), bond, reveal_bond, scenario_round
        )
        return draft.open(self._ledger, key)[0]

    def schedule(
        self,
        operator: Key,
        scenario: str | Path,
        every_s: int,
        timetable: Timetable | None = None,
        *,
        bond: Amount | None = None,
        reveal_bond: Amount = 0,
        scenario_round: int = 1,
    ) -> None:
        """Lets the oracles open that round, and repeat it."""
        from te_chain.client.from_scenario import draft_round

        draft = draft_round(
            self._ledger, scenario, timetable or Timetable(), bond, reveal_bond, scenario_round
        )
        draft.schedule(self._ledger, operator, every_s)

    def bid(self, key: Key, number: int, orders: Orders, *, sealed: bool = False) -> None:
        bidder = self._bidder(key, number)
        (bidder.seal if sealed else bidder.send)(bidder.with_orders(orders))

    def reveal(self, key: Key, number: int, orders: Orders) -> None:
        """Takes the same orders that were sealed."""
        bidder = self._bidder(key, number)
        bidder.reveal(bidder.with_orders(orders))

    def sign_bid(self, key: Key, number: int, orders: Orders) -> Json:
        """A JSON document for `relay`. It needs no gas."""
        bidder = self._bidder(key, number)
        return bidder.sign(bidder.with_orders(orders))

    def relay(self, key: Key, signed: Sequence[Json]) -> dict[int, str]:
        """Gives the place in `signed` of each document that was dropped, with the reason."""
        outcome = relaying.relay(self._ledger, key, {str(place): own for place, own in enumerate(signed)})
        return {int(place): reason for place, reason in outcome.dropped.items()}

    def cancel(self, key: Key, number: int) -> None:
        bidder = self._bidder(key, number)
        bidder.send(bidder.without())

    def oracle(self, key: Key, *, turn_s: int = 0) -> "Oracle":
        from te_chain.client.oracle import Oracle

        return Oracle(self._ledger, key, turn_s)

    def auction(self, number: int) -> Auction:
        """The round's network, terms and book, as the functions of `te_chain.markets` take them."""
        return read_auction(self._ledger, self._ledger.round(number))

    def trades(self, number: int, result: Result) -> list[dict[str, Any]]:
        """A negotiated result's trades, for the parties to look at before they sign."""
        record, name = self._ledger.round(number), self._ledger.directory().name
        return [
            {
                "seller": name(deal.seller),
                "buyer": name(deal.buyer),
                "period": deal.period + 1,
                "quantity_kwh": to_kwh(deal.quantity_j),
                "price": to_price(deal.price_nano),
                "charge": to_price(deal.charge_nano),
            }
            for deal in trade_terms(record, record.book(name), result)
        ]

    def sign_trades(self, key: Key, number: int, result: Result) -> TradeSignatures:
        """This party's signature of each of its trades. `Oracle.propose` takes all parties', merged."""
        ledger, record = self._ledger, self._ledger.round(number)
        return {
            (deal.index, key.address): key.sign_hash(trade_digest(ledger.clearing, deal))
            for deal in trade_terms(record, record.book(ledger.directory().name), result)
            if key.address in (deal.seller, deal.buyer)
        }

    def meter(
        self, key: Key, number: int, readings: str | Path | Mapping[str, Sequence[float | None]]
    ) -> None:
        """Posts a meter file, or each player's net export in kWh by period, and settles what is complete."""
        ledger, record = self._ledger, self._ledger.round(number)
        metering.check_metering(ledger, key, record)
        if isinstance(readings, Mapping):
            if not all(kwh is None or isfinite(kwh) for own in readings.values() for kwh in own):
                raise InputError("a reading is a finite number of kWh, or None if it is missing")
            readings_j: metering.Readings = {
                name: [None if kwh is None else to_j(kwh) for kwh in own] for name, own in readings.items()
            }
        else:
            readings_j = metering.read_readings(ledger, [record], readings)[number]
        metering.post_readings(ledger, key, record, readings_j)

    def settle(self, key: Key, number: int) -> None:
        """Pays out or releases as much of the round as can be now. Any key with gas money will do."""
        metering.finish(self._ledger, key, self._ledger.round(number))

    def wait(self, number: int, moment: str) -> None:
        """Until one of a round's times, such as "book_closes". A chain that lets its clock jump is jumped."""
        times = status.times_of(self._ledger.round(number).opening)
        if moment not in times:
            raise InputError(f"a round has no time {moment!r}; choose one of {', '.join(times)}")
        self.chain.wait_until(times[moment])

    def round(self, number: int) -> dict[str, Any]:
        return status.round_details(self._ledger, self._ledger.round(number))

    def account(self, account: str) -> dict[str, Any]:
        return status.account_row(self._ledger, self._address(account))

    def status(self) -> dict[str, Any]:
        return status.overview(self._ledger)

    def audit(self) -> "AuditReport":
        from te_chain.audit import audit_ledger

        return audit_ledger(self._ledger)

    def _bidder(self, key: Key, number: int) -> Bidder:
        return Bidder(self._ledger, key, self._ledger.round(number))

    def _units(self, amount: Amount) -> int:
        return funds.parse_units(amount, self._ledger.decimals)

    def _address(self, account: Key | str) -> str:
        return account.address if isinstance(account, Key) else members.address_of(self._ledger, account)


def clear_scenario(scenario: str | Path) -> dict[str, Any]:
    """Clears a scenario file or an example off-chain. Gives the document of `te-chain clear --json`."""
    from te_chain.inputs.scenario import load_scenario
    from te_chain.simulation import offchain, tables

    return tables.plain(offchain.clear_scenario(load_scenario(scenario)))


def run_scenario(
    scenario: str | Path, out: str | Path | None = None, *, meters: str | Path | None = None
) -> dict[str, Any]:
    """Plays every role on the embedded chain, and audits. `out` gets the archive and the deployment file."""
    from te_chain.audit import audit_ledger
    from te_chain.inputs.scenario import load_scenario
    from te_chain.simulation.onchain import Run
    from te_chain.simulation.tables import plain

    run, folder = Run(load_scenario(scenario), meters), None if out is None else Path(out)
    for path in (folder / "ledger.jsonl", folder / "deployment.json") if folder else ():
        if path.exists():
            raise InputError(f"{path} already exists. Choose another folder.")
    ledger, document = run.execute(run.embedded_chain(), folder)
    return plain(document) | {"audit": audit_ledger(ledger).to_json()}


def audit_archive(folder: str | Path) -> "AuditReport":
    """Replays and audits what `run_scenario`, `te-chain run` or `te-chain export` wrote."""
    from te_chain.audit import audit_ledger, open_archive

    return audit_ledger(open_archive(folder))
