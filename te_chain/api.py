"""The public Python interface. `te_chain` exports its names."""

from collections.abc import Mapping, Sequence
from datetime import date
from decimal import Decimal
from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Any

from te_chain.chain import Chain, Key
from te_chain.client import (
    accounts,
    finishing,
    funds,
    members,
    relaying,
    runs,
    standing,
    status,
    supply,
    tariffs,
    trades,
)
from te_chain.client.bidding import Bidder
from te_chain.client.funds import Amount
from te_chain.client.meter import MeterFile, post_file
from te_chain.client.opening import Timetable
from te_chain.client.orders import Orders
from te_chain.client.published import read_auction
from te_chain.client.readings import actual
from te_chain.core.errors import InputError
from te_chain.core.orders import Json
from te_chain.core.results import Result
from te_chain.core.units import to_j, to_kwh, to_price
from te_chain.ledger.deployment import Committee, Deployment, deploy
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.posting import TradeSignatures, trade_terms
from te_chain.markets.auction import Auction

if TYPE_CHECKING:
    from te_chain.audit import AuditReport
    from te_chain.audit.arbiter import Arbiter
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
        supplier: str | None = None,
        arbiter: str | None = None,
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
            supplier: The address of the other side of imbalances. By default, the DSO.
            arbiter: The address that can void a wrong result. By default, there is none.

        Returns:
            The new market.

        Raises:
            InputError: An address is malformed, the quorum cannot be met, or there is no such token.
        """
        address = operator.address
        alone = Committee((address,), 1, address, address, address)
        committee = members.changed_committee(alone, oracles, quorum, meter, dso, provider, supplier, arbiter)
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
            pledge: Sets the amount aside for the DSO's bonds. A first pledge also offers to supply the
                rounds that have no tariff, at any price. `supply` sets a limit.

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

    def supply(self, key: Key, highest_price: float | Decimal | None = None) -> None:
        """Offers to be the other side of imbalances, on the readings of the current meter agent.

        A supplier pays from all that it holds in the escrow. The operator can be one without an offer.

        Args:
            key: The supplier's key.
            highest_price: The most that it pays for a kWh. By default, that of its last offer.

        Raises:
            InputError: The price is negative, or there is neither a price nor an earlier offer.
        """
        supply.offer(self._ledger, key, key.address, highest_price)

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
        self,
        key: Key,
        amount: Amount | None = None,
        *,
        to: str | None = None,
        unpledge: bool = False,
        account: str | None = None,
    ) -> Decimal:
        """Takes free tokens out of the escrow.

        Args:
            key: The account's key.
            amount: Tokens. By default, all that is free but for a tariff's cover.
            to: The account that receives them. By default, the key's own.
            unpledge: Frees that much of the pledge first.
            account: An account that the key has taken over by recovery.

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
        address = self._address(account or key)
        units = funds.withdrawable_units(ledger, address) if units is None else units
        funds.withdraw(ledger, key, units, recipient, address)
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
            InputError: The scenario or the times are wrong.
            ChainError: The DSO's pledge is short of the bond, or the round straddles settlement periods.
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

    def bid(
        self, key: Key, number: int, orders: Orders, *, sealed: bool = False, account: str | None = None
    ) -> None:
        """Places a bid, and locks its collateral. It replaces the account's earlier bid in the round.

        In a continuous auction the orders are added to the earlier bid.

        Args:
            key: The participant's key.
            number: The round.
            orders: What to bid.
            sealed: Commits to the bid without showing it. Call `reveal` after the gate.
            account: The account for which `key` is the bidding key.

        Raises:
            InputError: An order is outside the round's periods or prices, or the connection's capacity.
            ChainError: The gate has closed, or the free balance does not cover the collateral.
        """
        bidder = self._bidder(key, number, account)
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

    def sign_bid(self, key: Key, number: int, orders: Orders, *, account: str | None = None) -> Json:
        """Signs a bid for someone else to send. It needs no gas.

        Args:
            key: The participant's key.
            number: The round.
            orders: What to bid.
            account: The account for which `key` is the bidding key.

        Returns:
            A JSON document for `relay`.

        Raises:
            InputError: As for `bid`.
            ChainError: The gate has closed.
        """
        bidder = self._bidder(key, number, account)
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

    def cancel(self, key: Key, number: int, *, account: str | None = None) -> None:
        """Cancels the account's bid, be it standing, sealed, or signed and not yet relayed.

        In a continuous auction, trades stand and the rest is withdrawn.

        Args:
            key: The participant's key.
            number: The round.
            account: The account for which `key` is the bidding key.

        Raises:
            ChainError: The gate has closed, or the key is not registered.
        """
        bidder = self._bidder(key, number, account)
        bidder.send(bidder.without())

    def stand(
        self, key: Key, orders: Orders | None, number: int | None = None, *, most: Amount | None = None
    ) -> None:
        """Leaves a standing bid of the grid or a retailer, which the oracles place in every like round.

        Args:
            key: The grid's or the retailer's key.
            orders: What to bid. None ends the standing bid.
            number: A round with the rule and periods that are meant. By default the schedule's or newest.
            most: The most tokens to lock in one round. By default what the bid locks in that round, or twice
                that for the fixed load.

        Raises:
            InputError: The key is a player's, the orders do not fit the round, or there is no round yet.
        """
        if orders is None:
            standing.drop_standing(self._ledger, key, number)
        else:
            standing.leave_standing(
                self._ledger, key, orders, number, None if most is None else self._units(most)
            )

    def tariff(
        self,
        operator: Key,
        scenario: str | Path,
        *,
        since: date | str | None = None,
        until: date | str | None = None,
        days: int = 31,
        tax_account: str | None = None,
        replace: bool = False,
    ) -> dict[str, Any]:
        """Publishes a scenario's `tariffs`: the terms if none are in force, and each day's missing prices.

        Args:
            operator: The operator's key.
            scenario: A scenario file, or an example's name.
            since: The first local day. By default, the first that is possible.
            until: A new tariff's last day. By default, in five years.
            days: The most days whose prices to publish.
            tax_account: Who receives the tax, if there is one.
            replace: Publishes new terms in place of those in force. Every member must then join again.

        Returns:
            The terms, as `te-chain tariff --json` shows them.

        Raises:
            InputError: The scenario has no tariffs, or they differ from the terms in force.
            ChainError: The supplier has not offered to supply at these prices, or the first day is too early.
        """
        from te_chain.client.publishing import publish_tariff
        from te_chain.inputs.scenario import load_scenario

        first, last = (tariffs.parse_date(day) if day else None for day in (since, until))
        taxes = tax_account and self._address(tax_account)
        done = publish_tariff(
            self._ledger,
            operator,
            load_scenario(scenario),
            since=first,
            until=last,
            days=days,
            tax_account=taxes,
            new_terms=replace,
        )
        return tariffs.tariff_row(self._ledger, done.published)

    def join(self, key: Key, *, since: date | str | None = None, tariff: int | None = None) -> None:
        """Accepts a tariff for the registered capacity, so that the key's meter is billed every day.

        Args:
            key: The participant's key.
            since: The first local day to be billed. By default, today.
            tariff: The tariff's number. By default, the newest.

        Raises:
            InputError: There is no such tariff, or the participant is not a player.
            ChainError: The free balance is less than the tariff's cover.
        """
        ledger, first = self._ledger, tariffs.parse_date(since) if since else None
        accounts.act(
            ledger, key, tariffs.joining(ledger, key.address, tariffs.tariff_to_join(ledger, tariff), first)
        )

    def leave(self, key: Key, *, account: str | None = None) -> None:
        """Leaves the tariff. Today is the last day billed, and the cover stays until its bill is final.

        Args:
            key: The member's key, or the operator's.
            account: The member, if it is not the key's own account.

        Raises:
            InputError: The account is not a member.
        """
        accounts.act(self._ledger, key, tariffs.leaving(self._ledger, self._address(account or key)))

    def forgive(self, key: Key, debtor: str, amount: Amount | None = None) -> Decimal:
        """Gives up a debt that is owed to the key's account.

        Args:
            key: The creditor's key.
            debtor: The account that owes.
            amount: Tokens. By default, all that it owes the creditor.

        Returns:
            The tokens forgiven.

        Raises:
            InputError: It owes the creditor nothing.
        """
        units = None if amount is None else self._units(amount)
        return funds.tokens(self._ledger, funds.forgive(self._ledger, key, self._address(debtor), units)[0])

    def name_bidding_key(self, key: Key, address: str | None) -> None:
        """Lets another key bid and sign trades for the account. That key can never withdraw.

        Args:
            key: The account's key.
            address: The bidding key's address, in place of any earlier one. None only revokes.

        Raises:
            InputError: The address is malformed.
        """
        accounts.act(self._ledger, key, accounts.naming_bidding_key(self._ledger, key.address, address))

    def name_recovery(self, key: Key, address: str | None, *, delay_s: int = 7 * 86_400) -> None:
        """Lets another address take the account over. This also stops a takeover that has been started.

        Args:
            key: The account's key.
            address: The recovery address, in place of any earlier one. None only revokes.
            delay_s: How long the owner has to stop a takeover.

        Raises:
            ChainError: The delay is less than a day.
        """
        accounts.act(self._ledger, key, accounts.naming_recovery(self._ledger, key.address, address, delay_s))

    def recover(self, key: Key, account: str) -> None:
        """Starts to take an account over. Called again after the delay, it finishes the takeover.

        Args:
            key: The key of the account's recovery address.
            account: The account.

        Raises:
            ChainError: The key is not that of the recovery address, or the delay has not passed.
        """
        accounts.recover(self._ledger, key, self._address(account))

    def void_signatures(self, key: Key) -> None:
        """Voids every bid, trade and withdrawal that has been signed for `key`'s account and not yet used."""
        accounts.act(self._ledger, key, accounts.voiding(self._ledger, key.address))

    def arbiter(self, key: Key) -> "Arbiter":
        """Creates the arbiter's service, which voids any accepted result that fails verification.

        Args:
            key: The arbiter's key.

        Returns:
            The service. It does nothing until its `step`, `catch_up` or `run` is called.

        Raises:
            InputError: The key has never been appointed the arbiter.
        """
        from te_chain.audit.arbiter import Arbiter

        return Arbiter(self._ledger, key)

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

    def sign_trades(
        self, key: Key, number: int, result: Result, *, account: str | None = None
    ) -> TradeSignatures:
        """Signs one party's trades in a negotiated result.

        Args:
            key: The party's key.
            number: The round.
            result: What `negotiate` or `without_parties` returned.
            account: The party for which `key` is the bidding key.

        Returns:
            The signatures, by trade and signer. Merge all parties' with `|` for the oracle's `propose`.
        """
        ledger, record = self._ledger, self._ledger.round(number)
        deals = trade_terms(record, record.book(ledger.directory().name), result)
        return trades.sign_trades(ledger, {self._address(account or key): key}, deals)

    def meter(
        self, key: Key, number: int, readings: str | Path | Mapping[str, Sequence[float | None]]
    ) -> None:
        """Posts the readings of a round's delivery time, and settles what is complete.

        If the round shares its settlement period, this is a run of that period, which can be corrected.

        Args:
            key: The meter agent's key.
            number: The round.
            readings: A meter file, or by name each player's net export in kWh for each period, with None
                where a reading is missing.

        Raises:
            InputError: The readings do not fit the round, or one is far above its connection's capacity.
            ChainError: The key is not the meter agent's, or the round does not await readings.
        """
        if not isinstance(readings, Mapping):
            post_file(self._ledger, key, MeterFile(readings), number=number, restore=True)
            return
        if not all(kwh is None or isfinite(kwh) for row in readings.values() for kwh in row):
            raise InputError("a reading is a finite number of kWh, or None if it is missing")
        readings_j = {
            name: [None if kwh is None else to_j(kwh) for kwh in row] for name, row in readings.items()
        }
        runs.post_round(self._ledger, key, self._ledger.round(number), actual(readings_j))

    def meter_file(
        self,
        key: Key,
        path: str | Path,
        *,
        timezone: str | None = None,
        names: Mapping[str, str] | None = None,
        everyone: bool = False,
        restore: bool = False,
    ) -> dict[str, Any]:
        """Settles or corrects every day and round that a meter file covers.

        Args:
            key: The meter agent's key.
            path: The file.
            timezone: The zone of its times, where they name none. By default the tariff's, or UTC.
            names: The participant behind each of its meters.
            everyone: Also bills the connections of which it has no reading.
            restore: Goes back to readings that a later file has corrected.

        Returns:
            The document of `te-chain meter --json`: what was `settled`, `corrected`, `cut_off` and `unused`,
            what is still `lacking`, and the `debts`.

        Raises:
            InputError: The file is malformed, is of no use now, or has a reading far above its connection.
            ChainError: The key is not the meter agent's.
        """
        file = MeterFile(path, timezone, names or {})
        return post_file(self._ledger, key, file, everyone=everyone, restore=restore).document()

    def settle(self, key: Key, number: int | None = None) -> None:
        """Pays out or releases as much as is due of a round and its settlement period. Anyone may.

        Args:
            key: Pays the gas.
            number: The round. By default, every round and period.
        """
        finishing.finish_due(self._ledger, key, number)

    def wait(self, number: int, moment: str) -> None:
        """Waits until one of a round's times. On a chain that allows it, the clock jumps there.

        Args:
            number: The round.
            moment: "gate_closes", "book_closes", "result_deadline", "delivery_starts", "delivery_ends" or
                "meter_deadline".

        Raises:
            InputError: There is no such moment.
        """
        times = status.round_times(self._ledger, self._ledger.round(number))
        if moment not in times:
            raise InputError(f"a round has no time {moment!r}; choose one of {', '.join(times)}")
        self.chain.wait_until(times[moment])

    def round(self, number: int) -> dict[str, Any]:
        """Returns round `number`'s terms, orders, prices, readings and payouts, as `status --round` does."""
        return status.round_details(self._ledger, self._ledger.round(number))

    def day(self, day: date | str) -> dict[str, Any]:
        """Returns a tariff's local day, with each connection's readings and the tokens that it received.

        Raises:
            InputError: No tariff is in force on that day.
        """
        span = tariffs.day_on(self._ledger, tariffs.parse_date(day))
        return status.period_details(self._ledger, span.start_utc_s)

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

    def _bidder(self, key: Key, number: int, account: str | None = None) -> Bidder:
        return Bidder(self._ledger, key, self._ledger.round(number), self._address(account or key))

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
