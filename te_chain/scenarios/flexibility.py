"""Buildings that change their demand or generation, asked by an outside party or by a peak-demand monitor."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from te_chain.agents.demand_response import DemandResponder
from te_chain.agents.peak_monitor import PeakMonitor
from te_chain.core.errors import InputError
from te_chain.core.orders import Book, Json, Member, Order, Role, Side
from te_chain.core.results import Result
from te_chain.core.terms import Rule, Terms
from te_chain.core.units import MAX_ENERGY_J, VALUE_SCALE, to_j, to_kwh, to_nano, to_price
from te_chain.inputs import scenario as shared
from te_chain.inputs.limits import MAX_NAME_BYTES
from te_chain.inputs.messages import quoted, suggestion
from te_chain.inputs.scenario import Price, Scenario, Section
from te_chain.inputs.tables import RESERVED_NAMES, read_table
from te_chain.markets import flexibility
from te_chain.markets.auction import Auction
from te_chain.markets.flexibility.negotiation import negotiate
from te_chain.markets.flexibility.services import DEFAULT_SERVICE, SERVICES, ServiceName
from te_chain.scenarios.simulation import Plan, Simulation

_MAX_KWH = 1e7
_UNUSED_KEYS = (
    "network",
    "phases",
    "ratings_kva",
    "raise_overloaded_ratings",
    "vm_min_pu",
    "vm_max_pu",
    "price_cap",
    "shortfall_price",
    "surplus_price",
    "earn_split",
)


class MonitorSettings(Section):
    """A requester that keeps a site's demand under a limit."""

    demand: str = Field(
        description="A file with a row for each period: demand_kw, and optionally forecast_kw."
    )
    limit_kw: float = Field(ge=0, le=1e7, description="The peak to stay under.")
    margin_kw: float = Field(0, ge=0, le=1e7, description="Added to each forecast, against its error.")


class Settings(shared.Settings):
    """Flexibility on request. Give either request_kwh or monitor."""

    reward: Price = Field(gt=0, description="The most that the requester pays for each kWh.")
    request_kwh: float | None = Field(
        None, ge=1e-6, le=_MAX_KWH, description="The reduction that an outside party asks for."
    )
    monitor: MonitorSettings | None = Field(None, description="Asks whenever it forecasts a peak.")
    pricing: Literal["uniform", "pay-as-bid", "distributed"] = Field(
        "uniform", description="How the price is found."
    )
    service: ServiceName = Field("reduce-demand", description="What the requester buys.")
    shift_periods: int | None = Field(
        None, ge=1, le=1000, description="For shift-demand: how many periods later the demand returns."
    )
    penalty: Annotated[Price, Field(ge=0)] = Field(
        0, description="Charged for each kWh that is promised and not delivered."
    )
    requester: str = Field("requester", min_length=1, description="The name of the account that pays.")
    delivered_kwh: dict[str, Annotated[float, Field(ge=-_MAX_KWH, le=_MAX_KWH)]] = Field(
        {}, description="The reduction that a participant really makes. The others make what they commit to."
    )

    @model_validator(mode="after")
    def _one_requester(self) -> Self:
        if (self.request_kwh is None) == (self.monitor is None):
            raise ValueError("give either request_kwh or monitor")
        if not 0 <= (self.price_floor or 0) <= self.reward:
            raise ValueError("price_floor must be from zero up to the reward")
        if (self.service == "shift-demand") != (self.shift_periods is not None):
            raise ValueError("shift_periods and the service shift-demand go together")
        if self.monitor and self.service not in ("reduce-demand", "raise-generation"):
            raise ValueError(f"a monitor lowers a peak in demand, so it cannot ask for {self.service}")
        return self

    @property
    def is_reactive(self) -> bool:
        return self.service in SERVICES and SERVICES[self.service].unit == "kvarh"


@dataclass(frozen=True)
class _Request:
    period: int
    quantity_j: int
    forecast: Json  # a monitor's figures, for the report
    service: str
    is_return: bool = False  # the second half of a shift


class Flexibility(Simulation):
    """One round for each request."""

    def __init__(
        self,
        settings: Settings,
        agents: list[DemandResponder],
        usual_j: dict[str, int],
        requests: list[_Request],
    ) -> None:
        self._settings, self.agents, self._requests = settings, agents, requests
        self._baselines_j = {name: -energy_j for name, energy_j in usual_j.items() if energy_j}
        self._convergence: list[Json] = []
        self._summaries: list[Json] = []
        self._commitments: list[Json] = []
        self._price_trace: list[Json] = []

        def power_w(energy_j: int) -> int:
            return -(-max(0, energy_j) // settings.period_s)

        def member(agent: DemandResponder) -> Member:
            drawn_j, most_j = usual_j[agent.name], to_j(agent.max_kwh)
            import_j, export_j = drawn_j + most_j * has_downward, most_j + max(0, -drawn_j)
            return Member(agent.name, Role.PLAYER, 0, power_w(import_j), power_w(export_j))

        has_downward = any(SERVICES[request.service].sign < 0 for request in requests)
        self.members = (*map(member, agents), Member(settings.requester, Role.REQUESTER, 0, 0, 0))

    @property
    def round_count(self) -> int:
        return len(self._requests)

    def plans(self) -> Iterator[Plan]:
        settings = self._settings
        self._summaries, self._commitments, self._price_trace = [], [], []
        auction: Auction | None = None
        for request in self._requests:
            terms, sign = _terms(settings, request), SERVICES[request.service].sign
            parameters: dict[str, Any] = {"pricing": settings.pricing, "baselines_j": self._baselines_j}
            if request.service != DEFAULT_SERVICE:
                parameters["service"] = request.service
            if request.is_return and auction:
                self._convergence, offers = [], self._returns(auction)
                committed_j = sum(order.quantity_j for bid, _ in offers for order in bid)
                terms = replace(terms, request_j=committed_j or terms.request_j)
            else:
                offers = self._offers(terms)
            orders: list[Order] = []
            rows: list[int | tuple[int, ...] | Order] = []
            for agent, (bid, price_nano) in zip(self.agents, offers, strict=True):
                places = tuple(range(len(orders), len(orders) + len(bid)))
                # A row that makes no order still has a line among the fills, under its own name.
                absent = Order(agent.name, 0, Side.SELL, 0, price_nano)
                rows.append(places if len(places) > 1 else places[0] if places else absent)
                orders += bid
            book = Book.of(orders, {}, {})
            auction = Auction(
                market="flexibility", terms=terms, network=None, parameters=parameters, book=book
            )
            readings_j = {
                name: (self._baselines_j.get(name, 0) + sign * to_j(delivered_kwh),)
                for name, delivered_kwh in settings.delivered_kwh.items()
                if name in book.roles
            }
            yield Plan(auction, rows, readings_j)

    def require_real_meters(self) -> None:
        if self._settings.is_reactive:
            raise InputError(
                f"the service {self._settings.service} can only be simulated, since meter agents post kWh "
                "and it needs kvarh"
            )

    def clear(self, auction: Auction) -> Result:
        result = super().clear(auction)
        return (
            replace(result, evidence={"format": 1, "convergence": self._convergence})
            if self._convergence
            else result
        )

    def observe(self, auction: Auction, result: Result) -> None:
        number = len(self._summaries) + 1
        request, terms = self._requests[number - 1], auction.terms
        committed_j = dict.fromkeys((agent.name for agent in self.agents), 0)
        values = committed_j.copy()
        for order, fill in zip(auction.book.orders, result.fills, strict=True):
            committed_j[order.participant] += fill.quantity_j
            values[order.participant] += fill.quantity_j * fill.price_nano
        rows = [
            self._commitment(agent, to_kwh(committed_j[agent.name]), values[agent.name] / VALUE_SCALE)
            for agent in self.agents
        ]
        self._commitments += [{"round": number, **row} for row in rows if row["committed_kwh"]]
        self._price_trace += [{"round": number, **row} for row in self._convergence]
        paid = sum((row["paid"] for row in rows), 0.0)
        self._summaries.append(
            {
                "round": number,
                "service": request.service,
                **request.forecast,
                "requested_kwh": to_kwh(terms.request_j),
                "committed_kwh": to_kwh(sum(committed_j.values())),
                "delivered_kwh": sum((row["delivered_kwh"] for row in rows), 0.0),
                "price": to_price(result.prices[0].price_nano),
                "paid": paid,
                "refund": max(0.0, terms.request_j * terms.price_cap_nano / VALUE_SCALE - paid),
                "agents_cost": sum((row["cost"] for row in rows), 0.0),
            }
        )

    def report(self) -> Json:
        return {
            "requests": self._summaries,
            "commitments": self._commitments,
            "price_trace": self._price_trace,
        }

    def _offers(self, terms: Terms) -> list[tuple[list[Order], int]]:
        """Each agent's orders, and the price that it asked or last replied to."""
        bounds_nano = terms.price_floor_nano, terms.price_cap_nano
        if self._settings.pricing != "distributed":
            return [(agent.offer(*bounds_nano), agent.asking_nano(bounds_nano[0])) for agent in self.agents]
        agreement = negotiate(
            {agent.name: agent.reply for agent in self.agents}, terms.request_j, *bounds_nano
        )
        self._convergence = agreement.convergence
        return [(bid, agreement.price_nano) for bid in agreement.orders.values()]

    def _returns(self, reduction: Auction) -> list[tuple[list[Order], int]]:
        """Each agent offers to take back exactly what it committed to shed, at the price that it got."""
        bids: dict[str, list[Order]] = {agent.name: [] for agent in self.agents}
        for order, fill in zip(reduction.book.orders, flexibility.clear(reduction).fills, strict=True):
            if fill.quantity_j:
                bids[order.participant].append(
                    Order(order.participant, 0, Side.SELL, fill.quantity_j, fill.price_nano)
                )
        return [(bid, reduction.terms.price_cap_nano) for bid in bids.values()]

    def _commitment(self, agent: DemandResponder, committed_kwh: float, due: float) -> Json:
        made_kwh = self._settings.delivered_kwh.get(agent.name, committed_kwh)
        delivered_kwh = min(max(made_kwh, 0.0), committed_kwh)
        return {
            "participant": agent.name,
            "committed_kwh": committed_kwh,
            "delivered_kwh": delivered_kwh,
            "paid": due * delivered_kwh / committed_kwh if committed_kwh else 0.0,
            "penalty": self._settings.penalty * (committed_kwh - delivered_kwh),
            "cost": agent.cost(delivered_kwh),
        }


def simulation(scenario: Scenario) -> Simulation:
    settings = scenario.settings(Settings)
    for key in _UNUSED_KEYS:
        value = getattr(settings, key)
        if key in settings.model_fields_set and value is not None and value is not False:
            raise scenario.error(key, "has no meaning in the flexibility market; remove it")
    agents, usual_j = _read_offers(scenario, settings)
    requester = settings.requester
    if requester.casefold() in (*RESERVED_NAMES, *(name.casefold() for name in usual_j)):
        raise scenario.error(
            "requester", f"is {requester!r}, which is another account's name; choose another"
        )
    if len(requester.encode()) > MAX_NAME_BYTES or not requester.isprintable():
        raise scenario.error("requester", f"must be one line of at most {MAX_NAME_BYTES} bytes")
    for name in settings.delivered_kwh:
        if name not in usual_j:
            hint = suggestion(name, usual_j)
            raise scenario.error("delivered_kwh", f"names {quoted(name)}, who has no offer{hint}")
    if settings.is_reactive and (settings.tariffs or settings.meters):
        raise scenario.error(
            "service", f"is {settings.service}, which cannot be settled on meters or a tariff"
        )
    request_j = to_j(settings.request_kwh or 0)
    if settings.monitor is not None:
        requests = list(_monitor_requests(scenario, settings.monitor, settings.period_s, settings.service))
    elif settings.shift_periods is None:
        requests = [_Request(0, request_j, {}, settings.service)]
    else:
        # Each half of a shift bears half of the cost, and earns half of the pay.
        agents = [replace(agent, alpha=agent.alpha / 2, beta=agent.beta / 2) for agent in agents]
        requests = [
            _Request(0, request_j, {}, "reduce-demand"),
            _Request(settings.shift_periods, request_j, {}, "raise-demand", is_return=True),
        ]
    return Flexibility(settings, agents, usual_j, requests)


def _read_offers(scenario: Scenario, settings: Settings) -> tuple[list[DemandResponder], dict[str, int]]:
    """The agents, and what each would consume in a period with no request."""
    if settings.bids is None:
        raise scenario.error("bids", "is missing; name the file of offers")
    columns = ("participant", "alpha", "beta", "max_kwh")
    agents, usual_j = [], {}
    for row in read_table(scenario.path(settings.bids), columns, ("min_kwh", "baseline_kwh")):
        name, max_kwh = row.participant(), row.number("max_kwh", minimum=0, maximum=_MAX_KWH)
        if name in usual_j:
            raise row.error(f"{name!r} has an earlier row; give each participant one")
        min_kwh = row.number("min_kwh", 0.0, minimum=0, maximum=max_kwh)
        alpha, beta = row.number("alpha", minimum=0), to_price(row.price_nano("beta"))
        agents.append(DemandResponder(name, alpha, beta, max_kwh, min_kwh))
        usual_j[name] = to_j(row.number("baseline_kwh", 0.0, minimum=-_MAX_KWH, maximum=_MAX_KWH))
    return agents, usual_j


def _monitor_requests(
    scenario: Scenario, settings: MonitorSettings, period_s: int, service: str
) -> Iterator[_Request]:
    monitor = PeakMonitor(settings.limit_kw, period_s, settings.margin_kw)
    table = read_table(scenario.path(settings.demand), ("demand_kw",), ("forecast_kw", "period"))
    for period, row in enumerate(table):
        if row.integer("period", period + 1) != period + 1:
            raise row.error(f"the periods must count up from 1, so this one should be {period + 1}")
        demand_kw = row.number("demand_kw")
        forecast_kw = row.number("forecast_kw") if row.has("forecast_kw") else monitor.forecast_kw()
        if forecast_kw is not None and (quantity_j := monitor.request_j(forecast_kw)):
            if quantity_j > MAX_ENERGY_J:
                raise row.error(f"a forecast of {forecast_kw:g} kW needs more than one request can hold")
            forecast = {"demand_period": period + 1, "forecast_kw": forecast_kw, "demand_kw": demand_kw}
            yield _Request(period, quantity_j, forecast, service)
        monitor.record(demand_kw)


def _terms(settings: Settings, request: _Request) -> Terms:
    halves = 1 if settings.shift_periods is None else 2
    return Terms(
        rule=Rule.FLEX_PAY_AS_BID if settings.pricing == "pay-as-bid" else Rule.FLEX_UNIFORM,
        start_utc_s=settings.start_utc_s + request.period * settings.period_s,
        period_s=settings.period_s,
        price_floor_nano=to_nano(settings.price_floor or 0) // halves,
        price_cap_nano=to_nano(settings.reward) // halves,
        bond_price_nano=to_nano(settings.penalty if settings.bond_price is None else settings.bond_price),
        shortfall_price_nano=to_nano(settings.penalty),
        surplus_price_nano=0,
        request_j=request.quantity_j,
        downward=SERVICES[request.service].sign < 0,
    )
