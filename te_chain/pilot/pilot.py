"""Runs every role whose key is in a data folder, as one service."""

import json
import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from threading import Event, Lock, Thread

from te_chain.audit.arbiter import Arbiter
from te_chain.chain import Chain
from te_chain.client.attention import NOTES_FILE, NOTES_FORMAT, Item, gas_items, item
from te_chain.client.oracle import Oracle
from te_chain.client.service import Service, describe
from te_chain.client.text import iso_time
from te_chain.core.errors import InputError
from te_chain.core.tariff import DAY_S
from te_chain.inputs.scenario import Scenario
from te_chain.ledger.ledger import Ledger
from te_chain.pilot import enrolment
from te_chain.pilot.agents import Agents
from te_chain.pilot.folder import DataFolder, file_name, write_atomically
from te_chain.pilot.forecasts import ForecastFolder, Outlook
from te_chain.pilot.homes import Homes
from te_chain.pilot.inbox import SETTLE_S, FolderService, Inbox
from te_chain.pilot.meters import MeterFolder
from te_chain.pilot.negotiation.coordinator import Coordinator
from te_chain.pilot.negotiation.responder import Responder
from te_chain.pilot.parties import Party, send_bids
from te_chain.pilot.prices import PriceFolder
from te_chain.pilot.schedule import Opener, lead_s
from te_chain.scenarios import is_community
from te_chain.scenarios.common import GRID, RETAILER
from te_chain.scenarios.community import Community, read_community

_TURN_S = 20
_RETRY_S = 30
# The least time from a new pilot's start to the bidding for its first round.
_SET_UP_S = 300
_NOTES_EVERY_S = 600


def community_of(scenario: Scenario) -> Community:
    """Reads a pilot's scenario. Raises InputError unless it is a community under a tariff."""
    if not is_community(scenario.document):
        raise InputError(
            f"{scenario.name} is not a community, and a pilot needs one: homes with their equipment, and "
            "`tariffs`. Start from `te-chain init village DIR`"
        )
    return read_community(scenario)


class Pilot(Service):
    """Sets a pilot up if that is still to do, and then steps each role that runs here.

    A role that fails holds up no other. In a replay nothing may fail, so there the error is raised.
    """

    def __init__(
        self, folder: DataFolder, scenario: Scenario, community: Community, connect: Callable[[], Chain]
    ) -> None:
        super().__init__()
        self.folder, self._connect, self._is_replay = folder, connect, bool(folder.state.replay_days)
        self.ledger = ledger = self._set_up(community)
        self.members = folder.members()
        self.relayer = folder.role_key("relayer")
        self.relaying: AbstractContextManager[object] = Lock()  # held by whoever sends with the relayer's key
        self.coordinator: Coordinator | None = None
        self.services: dict[str, Service] = {}  # by role, in the order in which they step
        self.notes: list[Item] = []  # what needs attention, and cannot be seen on the ledger
        self._failures: dict[str, int] = {}  # by role: when it is tried again
        self._noted_at = 0

        parties = self._parties(community)
        operator, meter, arbiter = map(folder.role_key, ("operator", "meter", "arbiter"))
        outlook = None
        if not self._is_replay and (parties or operator):
            inbox = self._inbox("forecasts")
            outlook = Outlook(scenario, community, folder.state.first_utc_s, inbox)
            self.services["forecasts"] = ForecastFolder(inbox, outlook, ledger.chain.now)
        files = {
            party.name: folder.path / "set-points" / file_name(party.name)
            for party in parties
            if party.name not in (GRID, RETAILER)
        }
        self.homes = Homes(ledger, community, outlook, files)
        names = {row.address: row.name for row in self.members.values()}
        send = partial(send_bids, relayer=self.relayer, relaying=self.relaying)
        self.agents = Agents(ledger, self.homes, parties, names, send)
        self._prices = operator and PriceFolder(
            self._inbox("prices"), ledger, operator, scenario, community.settings
        )
        if self._prices:
            self.services["prices"] = self._prices
        if parties or operator:
            self.services["agents"] = self.agents
        if operator and self._prices:
            self.services["operator"] = Opener(operator, self.agents, self.homes, self._prices)
        self._add_oracles("p2p" in community.markets)
        if arbiter:
            self.services["arbiter"] = Arbiter(ledger, arbiter)
        if meter:
            self.services["meter"] = MeterFolder(
                self._inbox("meters"), ledger, meter, community.settings, self.members
            )

    def new_ledger(self) -> Ledger:
        """Returns the deployment on a connection of its own, for another thread."""
        return Ledger(self._connect(), self.ledger.deployment)

    def negotiate_at(self, url: str, stop: Event, poll_s: float) -> None:
        """Has the agents answer a coordinator, in a thread that ends with `stop`."""
        if self.agents.parties:
            responder = Responder(self.new_ledger(), url, self.agents.parties, self.agents)
            Thread(target=responder.run, args=(stop, poll_s), daemon=True).start()

    def step(self) -> bool:
        now, was_busy = self.ledger.chain.now(), False
        for role, service in self.services.items():
            if now < self._failures.get(role, 0):
                continue
            try:
                while service.step():
                    was_busy = True
                self._failures.pop(role, None)
            except Exception as error:
                if self._is_replay:
                    raise
                self._failures[role] = now + _RETRY_S
                self.log("role_failed", logging.ERROR, role=role, error=describe(error))
        if not was_busy:
            self._write_notes(now)
        return was_busy

    def _set_up(self, community: Community) -> Ledger:
        folder, chain, timeline = self.folder, self._connect(), community.timeline
        if not folder.deployment.exists():
            earliest = chain.now() + _SET_UP_S + lead_s(community)
            first = 0 if self._is_replay else timeline.period_at(earliest) + 1
            if self._is_replay and (earliest > timeline.start_utc_s or not chain.can_jump):
                raise InputError(
                    "a replay needs a node whose clock can jump, and is still before "
                    f"{iso_time(timeline.start_utc_s - lead_s(community) - _SET_UP_S)}. Leave out --rpc"
                )
            folder.state.first_utc_s = timeline.utc_s(first)
            folder.save()
        enrolment.make_keys(folder)
        ledger = enrolment.deployed(folder, chain, community.settings.token_decimals)
        if operator := folder.role_key("operator"):
            enrolment.Enroller(folder, ledger, operator, community).run()
        return ledger

    def _parties(self, community: Community) -> list[Party]:
        folder = self.folder
        parties = [
            Party(role, key.address, key) for role in (GRID, RETAILER) if (key := folder.role_key(role))
        ]
        for name in (config.name for config in community.agents):
            if name in self.members and (key := folder.bidding_key(name)):
                parties.append(Party(name, self.members[name].address, key))
        return parties

    def _add_oracles(self, negotiates: bool) -> None:
        turn_s = 0 if self._is_replay else _TURN_S
        for role in enrolment.ORACLES:
            if key := self.folder.role_key(role):
                if negotiates and role == enrolment.ORACLES[0]:
                    self.services[role] = self.coordinator = Coordinator(self.ledger, key, turn_s)
                else:
                    self.services[role] = Oracle(self.ledger, key, turn_s)

    def _inbox(self, name: str) -> Inbox:
        return Inbox(self.folder.path / name, 0 if self._is_replay else SETTLE_S)

    def _write_notes(self, now: int) -> None:
        notes = self._current_notes(now)
        if notes != self.notes or now >= self._noted_at + _NOTES_EVERY_S:
            self.notes, self._noted_at = notes, now
            document = {"format": NOTES_FORMAT, "time": now, "items": notes}
            write_atomically(self.folder.path / NOTES_FILE, json.dumps(document, indent=1) + "\n")

    def _current_notes(self, now: int) -> list[Item]:
        """The page shows these to everyone, so they hold no real name, file name or error's text."""
        notes = [
            item("service_failing", f"The {role} service is failing.", "See the pilot's log for the cause.")
            for role in self._failures
        ]
        for inbox in (each.inbox for each in self.services.values() if isinstance(each, FolderService)):
            if count := len(inbox.rejected()):
                place = f"{inbox.folder.name}/set-aside"
                message = f"{count} file{'s were' if count > 1 else ' was'} set aside in {place}."
                notes.append(
                    item(
                        "bad_file", message, "Read the reason beside it, send it again, and delete it there."
                    )
                )
        for account, reason in self.agents.refusals.items():
            message = f"The bid of {self.ledger.directory().name(account)} was refused: {reason}"
            notes.append(
                item("bid_refused", message, "Until that is put right, the tariff applies.", account)
            )
        meter = self.services.get("meter")
        for name, day in meter.cut_off.items() if isinstance(meter, MeterFolder) else ():
            message = (
                f"On {day} the meter of {name} read more than its connection, and the rest was not billed."
            )
            action = "Register a larger connection, and have the member join again."
            notes.append(item("cut_off", message, action, self.ledger.directory().addresses.get(name)))
        if self._prices and not self._prices.has_prices(now):
            message = "Today has no prices of its own, so the tariff's default prices apply."
            notes.append(item("no_prices", message, "Put a file of prices into the folder prices."))
        if self.homes.outlook and self.homes.outlook.known_until < now + DAY_S // 4:
            message = "There is no forecast for the coming hours, so agents bid the last day that they know."
            notes.append(item("no_forecast", message, "Put a forecast into the folder forecasts."))
        senders = {"relayer": self.relayer.address} if self.relayer else {}
        return notes + gas_items(self.ledger, senders)
