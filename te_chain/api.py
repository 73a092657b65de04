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
    """One deployment of the contracts on one chain.

    A method that acts takes the key of whoever acts. An account is a registered name or an address. Amounts
    are tokens, given as numbers or text and returned as exact decimals. Prices are for one kWh.
    Every method can raise ChainError if the node cannot be reached or the contract reverts, and InputError
    if it names a round or an account that does not exist.

    Args:
        chain: The chain that holds the contracts.
        deployment: The deployment file that `te-chain deploy` or `save` wrote.

    Raises:
        InputError: The deployment file cannot be read.
        ChainError: The file does not describe this chain.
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
        """Deploys the contracts. Roles that are not given default to the operator.

        Args:
            chain: Where to deploy.
            operator: Pays for the deployment, and becomes the operator.
            oracles: The oracles' addresses.
            quorum: How many oracles must sign a result. By default, a majority.
            meter: The meter agent's address.
            dso: The distribution system operator's address.
            provider: The address of the provider, which shares in the earn split.
            token: The ERC-20 token that settles. By default, a new test token that anyone can mint.
            decimals: The test token's decimals.

        Returns:
            The new market.

        Raises:
            InputError: An address is malformed, the quorum cannot be met, or there is no such token.
        """
        address = operator.address
        alone = Committee((address,), 1, address, address, address)
        committee = members.changed_committee(alone, oracles, quorum, meter, dso, provider)
        return cls(chain, deploy(chain, operator, committee, token, decimals)[0])

    def save(self, path: str | Path) -> None:
        """Writes the deployment file to `path`. Raises InputError if a file is there already."""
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
        """Admits a participant, or changes its registration. What is left out stays as registered.

        Args:
            operator: The operator's key.
            name: The participant's name, which its address keeps for good.
            address: Needed for a new participant.
            role: "player" (the default), "grid", "retailer" or "requester".
            bus: The bus's number or name.
            import_kw: The most that the connection may draw.
            export_kw: The most that it may feed in.
            network: The network file in which to look up the bus. By default, the last published.
            scenario: Gives the network, and defaults for the participants that it names.

        Raises:
            InputError: The name is taken, the bus is unknown, or the capacity is missing or out of range.
        """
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
        """Moves tokens from the key's wallet into the escrow.

        Args:
            key: Whose wallet pays.
            amount: Tokens, with no more decimals than the token has.
            account: Who is credited. By default, the key's own account.
            mint: Mints the tokens first, which only the test token allows.
            pledge: Sets the amount aside for the DSO's bonds.

        Raises:
            InputError: The amount is malformed, or both `pledge` and `account` are given.
            ChainError: The wallet holds too little.
        """
        if pledge and account:
            raise InputError("an account pledges only its own money")
        ledger = self._ledger
        recipient = funds.recipient(ledger, self._address(account or key))
        receipts = funds.deposit(ledger, key, self._units(amount), recipient, mint)
        if pledge:
            funds.change_pledge(ledger, key, funds.deposited_units(ledger, receipts[-1]))

    def repay(self, key: Key, *, mint: bool = False) -> None:
        """Pays the key's debt, after depositing what its free balance lacks.

        Args:
            key: The debtor's key.
            mint: Mints what is lacking, which only the test token allows.

        Raises:
            ChainError: The wallet holds too little.
        """
        funds.repay(self._ledger, key, mint)

    def withdraw(
        self, key: Key, amount: Amount | None = None, *, to: str | None = None, unpledge: bool = False
    ) -> Decimal:
        """Takes free tokens out of the escrow.

        Args:
            key: The account's key.
            amount: Tokens. By default, all that is free.
            to: The account that receives them. By default, the key's own.
            unpledge: Frees that much of the pledge first.

        Returns:
            The tokens withdrawn.

        Raises:
            InputError: The amount is malformed, or `to` is one of the market's contracts.
            ChainError: Less than the amount is free.
        """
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
        """Opens a round on a scenario's market, network, parameters and terms. Its bids are not sent.

        Args:
            key: The operator's key, or the requester's for a flexibility round.
            scenario: A scenario file, or an example's name.
            timetable: The round's times. By default, the first delivery that leaves time to bid and clear.
            bond: The DSO's bond, in tokens. By default, ample for the scenario's bids.
            reveal_bond: The tokens that a sealed bid loses if it is not revealed.
            scenario_round: Which of the scenario's rounds to take, counted from 1.

        Returns:
            The round's number.

        Raises:
            InputError: The scenario or the times are wrong, or the delivery overlaps another round's.
            ChainError: The DSO's pledge does not cover the bond.
        """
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
        """Publishes a schedule, from which the oracles open the same round again and again.

        Args:
            operator: The operator's key.
            scenario: A scenario file, or an example's name.
            every_s: The seconds from one round's start to the next's.
            timetable: The first round's times.
            bond: As for `open`.
            reveal_bond: As for `open`.
            scenario_round: As for `open`.

        Raises:
            InputError: As for `open`, or the rounds would overlap, or they are flexibility rounds.
        """
        from te_chain.client.from_scenario import draft_round

        draft = draft_round(
            self._ledger, scenario, timetable or Timetable(), bond, reveal_bond, scenario_round
        )
        draft.schedule(self._ledger, operator, every_s)

    def bid(self, key: Key, number: int, orders: Orders, *, sealed: bool = False) -> None:
        """Places a bid, and locks its collateral. It replaces the account's earlier bid in the round.

        In a continuous auction the orders are added to the earlier bid.

        Args:
            key: The participant's key.
            number: The round.
            orders: What to bid.
            sealed: Commits to the bid without showing it. Call `reveal` after the gate.

        Raises:
            InputError: An order is outside the round's periods or prices, or the connection's capacity.
            ChainError: The gate has closed, or the free balance does not cover the collateral.
        """
        bidder = self._bidder(key, number)
        (bidder.seal if sealed else bidder.send)(bidder.with_orders(orders))

    def reveal(self, key: Key, number: int, orders: Orders) -> None:
        """Shows a sealed bid, between the gate and the close of the book.

        Args:
            key: The participant's key.
            number: The round.
            orders: The same orders that were sealed.

        Raises:
            ChainError: It is not the time to reveal, or the orders differ from those sealed.
        """
        bidder = self._bidder(key, number)
        bidder.reveal(bidder.with_orders(orders))

    def sign_bid(self, key: Key, number: int, orders: Orders) -> Json:
        """Signs a bid for someone else to send. It needs no gas.

        Args:
            key: The participant's key.
            number: The round.
            orders: What to bid.

        Returns:
            A JSON document for `relay`.

        Raises:
            InputError: As for `bid`.
            ChainError: The gate has closed.
        """
        bidder = self._bidder(key, number)
        return bidder.sign(bidder.with_orders(orders))

    def relay(self, key: Key, signed: Sequence[Json]) -> dict[int, str]:
        """Sends signed bids and withdrawals in batches. One that would revert is dropped, and the rest go on.

        Args:
            key: Pays the gas.
            signed: Documents from `sign_bid`, or from a command's `--sign-to`.

        Returns:
            The reason why each dropped document was dropped, by its index in `signed`.
        """
        outcome = relaying.relay(
            self._ledger, key, {str(place): document for place, document in enumerate(signed)}
        )
        return {int(place): reason for place, reason in outcome.dropped.items()}

    def cancel(self, key: Key, number: int) -> None:
        """Cancels the account's bid, be it standing, sealed, or signed and not yet relayed.

        In a continuous auction, trades stand and the rest is withdrawn.

        Args:
            key: The participant's key.
            number: The round.

        Raises:
            ChainError: The gate has closed, or the key is not registered.
        """
        bidder = self._bidder(key, number)
        bidder.send(bidder.without())

    def oracle(self, key: Key, *, turn_s: int = 0) -> "Oracle":
        """Creates an oracle service, which does nothing until its `step`, `catch_up` or `run` is called.

        Args:
            key: The oracle's key.
            turn_s: The seconds for which each oracle leaves a job to the one before it.

        Returns:
            The service.

        Raises:
            InputError: The key has never been appointed an oracle.
        """
        from te_chain.client.oracle import Oracle

        return Oracle(self._ledger, key, turn_s)

    def auction(self, number: int) -> Auction:
        """Returns round `number`'s network, terms and book, as `negotiate` takes them.

        Raises:
            ChainError: The round's published document cannot be read.
        """
        return read_auction(self._ledger, self._ledger.round(number))

    def trades(self, number: int, result: Result) -> list[dict[str, Any]]:
        """Lists a negotiated result's trades, for the parties to look at before they sign.

        Args:
            number: The round.
            result: What `negotiate` or `without_parties` returned.

        Returns:
            For each trade: `seller`, `buyer`, `period` (from 1), `quantity_kwh`, and for one kWh the
            seller's `price` and the `charge` that the buyer pays on top.
        """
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
        """Signs one party's trades in a negotiated result.

        Args:
            key: The party's key.
            number: The round.
            result: What `negotiate` or `without_parties` returned.

        Returns:
            The signatures, by trade and signer. Merge all parties' with `|` for the oracle's `propose`.
        """
        ledger, record = self._ledger, self._ledger.round(number)
        return {
            (deal.index, key.address): key.sign_hash(trade_digest(ledger.clearing, deal))
            for deal in trade_terms(record, record.book(ledger.directory().name), result)
            if key.address in (deal.seller, deal.buyer)
        }

    def meter(
        self, key: Key, number: int, readings: str | Path | Mapping[str, Sequence[float | None]]
    ) -> None:
        """Posts a round's meter readings, and settles what is complete.

        Args:
            key: The meter agent's key.
            number: The round.
            readings: A meter file, or by name each player's net export in kWh for each period, with None
                where a reading is missing.

        Raises:
            InputError: The readings do not fit the round, or one is far above its connection's capacity.
            ChainError: The key is not the meter agent's, or the round does not await readings.
        """
        ledger, record = self._ledger, self._ledger.round(number)
        metering.check_metering(ledger, key, record)
        if isinstance(readings, Mapping):
            if not all(kwh is None or isfinite(kwh) for row in readings.values() for kwh in row):
                raise InputError("a reading is a finite number of kWh, or None if it is missing")
            readings_j: metering.Readings = {
                name: [None if kwh is None else to_j(kwh) for kwh in row] for name, row in readings.items()
            }
        else:
            readings_j = metering.read_readings(ledger, [record], readings)[number]
        metering.post_readings(ledger, key, record, readings_j)

    def settle(self, key: Key, number: int) -> None:
        """Pays out or releases as much of a round as is due. Anyone may.

        Args:
            key: Pays the gas.
            number: The round.
        """
        metering.finish(self._ledger, key, self._ledger.round(number))

    def wait(self, number: int, moment: str) -> None:
        """Waits until one of a round's times. On a chain that allows it, the clock jumps there.

        Args:
            number: The round.
            moment: "gate_closes", "book_closes", "result_deadline", "delivery_starts", "delivery_ends" or
                "meter_deadline".

        Raises:
            InputError: There is no such moment.
        """
        times = status.times_of(self._ledger.round(number).opening)
        if moment not in times:
            raise InputError(f"a round has no time {moment!r}; choose one of {', '.join(times)}")
        self.chain.wait_until(times[moment])

    def round(self, number: int) -> dict[str, Any]:
        """Returns round `number`'s terms, orders, prices, readings and payouts, as `status --round` does."""
        return status.round_details(self._ledger, self._ledger.round(number))

    def account(self, account: str) -> dict[str, Any]:
        """Returns an account's role, bus, and its `free`, `locked`, `pledged`, `debt` and `wallet` tokens."""
        return status.account_row(self._ledger, self._address(account))

    def status(self) -> dict[str, Any]:
        """Returns the escrow, schedules, recent rounds and accounts, as `te-chain status --json` does."""
        return status.overview(self._ledger)

    def audit(self) -> "AuditReport":
        """Verifies every round. Returns a report with `ok`, `rounds`, `findings` and `to_json()`."""
        from te_chain.audit import audit_ledger

        return audit_ledger(self._ledger)

    def _bidder(self, key: Key, number: int) -> Bidder:
        return Bidder(self._ledger, key, self._ledger.round(number))

    def _units(self, amount: Amount) -> int:
        return funds.parse_units(amount, self._ledger.decimals)

    def _address(self, account: Key | str) -> str:
        return account.address if isinstance(account, Key) else members.address_of(self._ledger, account)


def clear_scenario(scenario: str | Path) -> dict[str, Any]:
    """Clears a scenario with no chain.

    Args:
        scenario: A scenario file, or an example's name.

    Returns:
        The document of `te-chain clear --json`, with energy in kWh and prices for one kWh.

    Raises:
        InputError: The scenario or one of its files is wrong.
        MarketError: A round has no acceptable result.
    """
    from te_chain.inputs.scenario import load_scenario
    from te_chain.simulation import offchain, tables

    return tables.plain(offchain.clear_scenario(load_scenario(scenario)))


def compare_scenario(scenario: str | Path, designs: Sequence[str] | None = None) -> dict[str, Any]:
    """Runs a community with no market and under each market design, with no chain.

    Args:
        scenario: A community's scenario file, or an example's name.
        designs: Markets such as "dlmp", or stacks such as "day-ahead+dlmp". By default, all four markets.

    Returns:
        The document of `te-chain compare --json`, with money in the market's currency and energy in kWh.

    Raises:
        InputError: The scenario, one of its files or a design is wrong.
    """
    from te_chain.inputs.scenario import load_scenario
    from te_chain.simulation import comparison, tables

    community = comparison.community_of(load_scenario(scenario))
    return tables.plain(comparison.compare(community, comparison.design_names(community, designs)))


def run_scenario(
    scenario: str | Path, out: str | Path | None = None, *, meters: str | Path | None = None
) -> dict[str, Any]:
    """Runs every role of a scenario on the embedded chain, and audits the result.

    Args:
        scenario: A scenario file, or an example's name.
        out: A folder for the archive and the deployment file.
        meters: A file of meter readings, in place of the scenario's own.

    Returns:
        The document of `te-chain run --json`. Its `payouts` are in the token's smallest unit.

    Raises:
        InputError: The scenario or one of its files is wrong, or `out` holds an earlier run.
        MarketError: A round has no acceptable result.
    """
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
    """Replays an archive on a new embedded chain, and audits it.

    Args:
        folder: What `run_scenario`, `te-chain run` or `te-chain export` wrote.

    Returns:
        A report with `ok`, `rounds`, `findings` and `to_json()`.

    Raises:
        InputError: The folder holds no readable archive.
    """
    from te_chain.audit import audit_ledger, open_archive

    return audit_ledger(open_archive(folder))
