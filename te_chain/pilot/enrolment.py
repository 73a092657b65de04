"""Sets a pilot up on its chain. Each step looks at the ledger first, so all can be run again after a kill."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from te_chain.chain import Chain, Key, Tx
from te_chain.client import accounts, funds, supply
from te_chain.client.members import register_tx
from te_chain.client.publishing import terms_of
from te_chain.client.tariffs import joining, local_date, tariff_to_join
from te_chain.core.errors import InputError
from te_chain.core.money import lock_unit, to_units_up
from te_chain.core.orders import Member, Role
from te_chain.core.tariff import DAY_S, midnight_utc_s, odd_days
from te_chain.inputs.messages import some, warn
from te_chain.ledger import tariffs
from te_chain.ledger.deployment import Committee, Deployment, deploy
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.suppliers import supplier_price_nano
from te_chain.pilot.folder import DataFolder, Enrolment
from te_chain.scenarios.community import Community, CommunityRounds

ORACLES = ("oracle-1", "oracle-2", "oracle-3")
_QUORUM = 2
ROLES = ("operator", *ORACLES, "arbiter", "meter", "relayer", "dso", "supplier", "provider", "tax")
_TARIFF_DAYS = 5 * 365
# An account starts with test tokens for this many days of its whole connection at the price cap.
_FUNDED_DAYS = 30
# The gas that the operator pays for where the node gives none: a role's, and a home's.
_ROLE_GAS, _HOME_GAS = 200_000_000, 2_000_000


def make_keys(folder: DataFolder) -> None:
    """Makes the roles' keys, once. A key that is missing later has been moved to another machine."""
    if not folder.state.has_keys:
        for role in ROLES:
            folder.role_key(role, create=True)
        folder.state.has_keys = True
        folder.save()


def deployed(folder: DataFolder, chain: Chain, decimals: int) -> Ledger:
    """Returns the folder's deployment, which it makes if there is none."""
    if not folder.deployment.exists():
        keys = {role: _needed(folder, role) for role in ROLES}
        _give_gas(chain, keys["operator"], {key.address: _ROLE_GAS for key in keys.values()})
        posts = {post: keys[post].address for post in ("meter", "dso", "provider", "supplier", "arbiter")}
        committee = Committee(tuple(keys[name].address for name in ORACLES), _QUORUM, **posts)
        unfinished = folder.deployment.with_suffix(".tmp")
        deploy(chain, keys["operator"], committee, folder.state.token, decimals)[0].save(
            unfinished, overwrite=True
        )
        unfinished.replace(folder.deployment)
    return Ledger(chain, Deployment.load(folder.deployment)).checked()


class Enroller:
    """The operator's part: it publishes the tariff, and admits each of the scenario's accounts once."""

    def __init__(self, folder: DataFolder, ledger: Ledger, operator: Key, community: Community) -> None:
        self._folder, self._ledger, self._operator, self._community = folder, ledger, operator, community
        rounds = CommunityRounds(community, community.markets)
        self._members, self._cap_nano = rounds.members, rounds.opened(0).terms.price_cap_nano

    def run(self) -> None:
        """Does whatever is left to do."""
        folder, ledger = self._folder, self._ledger
        if not tariffs.tariffs(ledger):
            self._publish_tariff()
        enrolments = self._enrol()
        members = {row.address: replace(member, name=row.pseudonym) for member, row in enrolments.items()}
        # The order of registration is public, and must not give the names away.
        new = {
            address: member
            for address, member in sorted(members.items())
            if member.name not in folder.state.admitted
        }
        registered, buses = ledger.directory().registrations, self._community.network.buses
        # The grid and the retailer grow with the community.
        suppliers = {address: member for address, member in members.items() if member.role is not Role.PLAYER}
        ledger.send_all(
            (self._operator, register_tx(ledger, address, member, buses[member.bus].name))
            for address, member in (new | suppliers).items()
            if (address not in registered and address in new)
            or (address in registered and registered[address].member != member)
        )
        if new:
            self._deposit({address: self._funds_units([member]) for address, member in new.items()})
            rows = sorted((row for row in enrolments.values() if row.address in new), key=lambda r: r.address)
            waiting = self._join(rows)
            folder.state.admitted += [row.pseudonym for row in rows if row not in waiting]
            folder.save()

    def _publish_tariff(self) -> None:
        folder, ledger, community = self._folder, self._ledger, self._community
        units = self._funds_units(self._members)
        for key in () if folder.state.token else (_needed(folder, "dso"), _needed(folder, "supplier")):
            self._deposit({key.address: units})
            ledger.send(key, funds.pledge_tx(ledger, units))
        committee = ledger.directory().committees[-1]
        if not ledger.balances(committee.supplier).pledged_units:
            raise InputError(
                f"the supplier needs money for exports, and the DSO to back the rounds. Send tokens to "
                f"{committee.supplier} and {committee.dso}, run `te-chain deposit AMOUNT --pledge` with each "
                f"one's key in {folder.path / 'keys'}, and run this again"
            )
        tariff, zone = terms_of(community.tariff, ledger.decimals), community.timeline.zone
        if not folder.state.replay_days:
            first = datetime.fromtimestamp(folder.state.first_utc_s, zone).date()
            until = first + timedelta(_TARIFF_DAYS)
            start, end = midnight_utc_s(first, zone), midnight_utc_s(until, zone)
            tariff = replace(tariff, start_utc_s=start, end_utc_s=end, odd_days=odd_days(first, until, zone))
        offer = supply.offer_tx(ledger, committee.supplier, supplier_price_nano(tariff))
        ledger.send(_needed(folder, "supplier"), offer)
        published = tariffs.PublishedTariff(
            tariff=tariff,
            supplier=committee.supplier,
            dso=committee.dso,
            tax_account=_needed(folder, "tax").address,
            timezone=community.tariff.timezone,
            currency=community.settings.currency,
        )
        ledger.send(self._operator, tariffs.tariff_tx(ledger, published))

    def _enrol(self) -> dict[Member, Enrolment]:
        """Gives each account a name on the ledger and an address, unless `members.csv` has them."""
        folder, rows = self._folder, self._folder.members()
        names = {member.name for member in self._members}
        if unknown := [row.name for row in rows.values() if row.name not in names and not row.pseudonym]:
            raise InputError(
                f"{folder.path / 'members.csv'}: the scenario has no home called {some(unknown)}"
            )
        for member in self._members:
            name, is_home = member.name, member.role is Role.PLAYER
            row = rows.get(name) or Enrolment(name, "", "")
            key = (
                None if row.address else (folder.owner_key if is_home else folder.role_key)(name, create=True)
            )
            pseudonym = row.pseudonym or (f"member-{secrets.token_hex(4)}" if is_home else name)
            rows[name] = Enrolment(name, pseudonym, key.address if key else row.address)
        folder.save_members(rows.values())
        return {member: rows[member.name] for member in self._members}

    def _join(self, rows: Sequence[Enrolment]) -> list[Enrolment]:
        """Has each home whose own key is here accept the tariff, and name its agent's bidding key.

        Returns those that cannot yet, for lack of the tariff's cover.
        """
        folder, ledger, sends = self._folder, self._ledger, []
        published, directory = tariff_to_join(ledger), ledger.directory()
        since = local_date(published, max(ledger.chain.now(), published.tariff.start_utc_s))
        gas, waiting = {}, []
        cover_units = published.tariff.cover_micro * lock_unit(ledger.decimals)
        for row in rows:
            if directory.registrations[row.address].member.role is not Role.PLAYER:
                gas[row.address] = _ROLE_GAS
                continue
            agent, owner = folder.bidding_key(row.name, create=True), folder.owner_key(row.name)
            assert agent
            gas[agent.address] = _HOME_GAS
            if owner is None:
                continue
            gas[owner.address] = _HOME_GAS
            if cover_units and ledger.balances(row.address).free_units < cover_units:
                waiting.append(row)
                continue
            if row.address not in directory.memberships.get(published.number, {}):
                sends.append((owner, joining(ledger, row.address, published, since).tx(ledger)))
            if row.address not in directory.bidding_keys:
                sends.append(
                    (owner, accounts.naming_bidding_key(ledger, row.address, agent.address).tx(ledger))
                )
        _give_gas(ledger.chain, self._operator, gas)
        ledger.send_all(sends)
        if waiting:
            names = some(row.name for row in waiting)
            warn(
                f"these homes join at the next start, once the tariff's cover is deposited for them: {names}"
            )
        return waiting

    def _funds_units(self, members: Sequence[Member]) -> int:
        ledger = self._ledger
        energy_j = (
            sum(max(member.import_w, member.export_w, 1000) for member in members) * _FUNDED_DAYS * DAY_S
        )
        cover_units = terms_of(self._community.tariff, ledger.decimals).cover_micro * lock_unit(
            ledger.decimals
        )
        return cover_units + to_units_up(energy_j * self._cap_nano, ledger.decimals)

    def _deposit(self, wanted_units: Mapping[str, int]) -> None:
        """Gives test tokens to those accounts that have nothing in the escrow."""
        if self._folder.state.token:
            return
        ledger = self._ledger
        due = {
            account: units
            for account, units in wanted_units.items()
            if not ledger.balances(account).total_units
        }
        txs = [funds.deposit_tx(ledger, account, units) for account, units in due.items()]
        if txs:
            ledger.send_all((self._operator, tx) for tx in (funds.mint_tx(ledger, sum(due.values())), *txs))


def _needed(folder: DataFolder, role: str) -> Key:
    if key := folder.role_key(role):
        return key
    raise InputError(f"the pilot is not set up yet, and needs {folder.path / 'keys' / role}.json for that")


def _give_gas(chain: Chain, operator: Key, gas: Mapping[str, int]) -> None:
    """Tops up native balances: from a local node if it can, and else from the operator's."""
    if chain.can_fund:
        chain.fund(gas)
        return
    price_wei = chain.gas_price_wei()
    gaps_wei = {
        address: max(amount * price_wei - chain.balance(address), 0) for address, amount in gas.items()
    }
    gaps_wei.pop(operator.address, None)
    needed_wei = sum(gaps_wei.values()) + _ROLE_GAS // 2 * price_wei
    if (held_wei := chain.balance(operator.address)) < needed_wei:
        raise InputError(
            f"the pilot needs gas. Send {2 * (needed_wei - held_wei) / 10**18:.3g} of the chain's coin "
            f"to its operator, {operator.address}, and run this again"
        )
    chain.send_all((operator, Tx(address, value=wei)) for address, wei in gaps_wei.items() if wei)
