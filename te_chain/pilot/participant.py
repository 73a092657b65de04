"""One participant of a scenario as a service, for `te-chain agent`."""

from pathlib import Path

from te_chain.client.members import check_signer
from te_chain.client.service import Service
from te_chain.core.errors import InputError
from te_chain.inputs.messages import suggestion
from te_chain.inputs.scenario import Scenario
from te_chain.ledger.ledger import Ledger
from te_chain.pilot.agents import Agents
from te_chain.pilot.forecasts import Outlook
from te_chain.pilot.homes import Homes
from te_chain.pilot.models import Buildings, Model, Prosumers
from te_chain.pilot.negotiation.responder import Responder
from te_chain.pilot.parties import Party
from te_chain.scenarios import is_community
from te_chain.scenarios.community import read_community


def has_model(scenario: Scenario) -> bool:
    """Returns whether `Participant` runs this scenario's agents."""
    document = scenario.document
    return "market" in document and (is_community(document) or scenario.market in ("p2p", "flexibility"))


class Participant(Service):
    """Bids for one party, and answers a coordinator if it has one's address."""

    def __init__(
        self,
        ledger: Ledger,
        scenario: Scenario,
        party: Party,
        coordinator: str | None,
        set_points: Path | None,
    ) -> None:
        super().__init__()
        if party.key.address != party.account:
            check_signer(ledger, party.key, party.account)
        model: Model
        if is_community(scenario.document):
            community = read_community(scenario)
            if set_points and party.name not in (config.name for config in community.agents):
                raise InputError(f"{party.name!r} is not one of the homes, so it has no set points")
            files = {party.name: set_points} if set_points else {}
            model, negotiates = (
                Homes(ledger, community, Outlook(scenario, community), files),
                "p2p" in community.markets,
            )
        elif set_points:
            raise InputError("only the homes of a community publish set points")
        else:
            model, negotiates = Prosumers(scenario) if scenario.market == "p2p" else Buildings(scenario), True
        if party.name not in model.names:
            raise InputError(
                f"{scenario.name} has no participant {party.name!r}{suggestion(party.name, model.names)}"
            )
        if negotiates and not coordinator:
            raise InputError(
                "this market is negotiated, so give the coordinator's address with --coordinator"
            )
        self._agents = Agents(ledger, model, [party])
        self._responder = Responder(ledger, coordinator, [party], self._agents) if coordinator else None
        self._is_negotiating = False
        self._agents.counts = self.counts
        if self._responder:
            self._responder.counts = self.counts

    def step(self) -> bool:
        # Others wait for its answers, so during a negotiation it does not read the ledger in between.
        if not self._is_negotiating and self._agents.step():
            return True
        self._is_negotiating = False  # even if the call below fails
        self._is_negotiating = bool(self._responder and self._responder.step())
        return self._is_negotiating
