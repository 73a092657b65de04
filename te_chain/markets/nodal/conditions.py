"""The optimality conditions of one period, which the market holds itself to and every verifier checks."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from te_chain.core.results import Fault, Optimality
from te_chain.core.terms import Terms
from te_chain.core.units import NANO
from te_chain.grid.limits import LINE_TOLERANCE, VOLTAGE_TOLERANCE_PU, loading_kva
from te_chain.grid.linear import Complexes, Floats, Indices
from te_chain.grid.models import AnySensitivity
from te_chain.grid.network import Bus, Network
from te_chain.grid.powerflow import PowerFlow
from te_chain.grid.sensitivity import Gradient
from te_chain.grid.three_phase.powerflow import PhaseFlow
from te_chain.markets.auction import Auction
from te_chain.markets.nodal import certificate
from te_chain.markets.nodal.blocks import Blocks
from te_chain.markets.nodal.model import Model
from te_chain.markets.nodal.models import AnyModel
from te_chain.markets.nodal.phase_model import PhaseModel
from te_chain.markets.nodal.prices import Multipliers, open_energy_price, price_parts

PRICE_TOLERANCE = 5e-6  # of the period's highest price
ONE_BUS = Network((Bus("1", 1.0, vm_set_pu=1.0),), (), 0, 1000.0)


def model_of(auction: Auction) -> AnyModel:
    """Returns the constraints of the round's network: by phase if it has a circuit."""
    if auction.network and auction.network.circuit:
        return PhaseModel(PhaseFlow(auction.network), {order.bus for order in auction.book.orders})
    return Model(PowerFlow(auction.network or ONE_BUS))


@dataclass(frozen=True, eq=False)
class Conditions:
    """A dispatch, the power flow that it causes, and the multipliers that are claimed for it."""

    model: AnyModel
    terms: Terms
    period: int
    blocks: Blocks
    net_j: list[int]
    sensitivity: AnySensitivity
    claimed: Multipliers

    @cached_property
    def bounds_nano(self) -> tuple[Floats, Floats]:
        return self.blocks.price_bounds_nano(self.net_j)

    @cached_property
    def marginal_buses(self) -> Indices:
        return np.unique(self.blocks.bus[self.blocks.is_marginal(self.net_j)])

    @cached_property
    def multipliers(self) -> Multipliers:
        """As claimed, but where the optimum leaves the energy price open the market's rule sets it."""
        if self.claimed.lines_nano or self.claimed.voltages_nano or len(self.marginal_buses):
            return self.claimed
        return replace(
            self.claimed, energy_nano=open_energy_price(self.sensitivity, *self.bounds_nano, self.terms)
        )

    @cached_property
    def parts_nano(self) -> Gradient:
        return price_parts(self.sensitivity, self.multipliers)

    @cached_property
    def prices_nano(self) -> Complexes:
        """Real + j reactive, before the cap and the floor."""
        prices: Complexes = self.parts_nano.by_p.sum(axis=0) + 1j * self.parts_nano.by_q.sum(axis=0)
        return prices

    @cached_property
    def tolerance_nano(self) -> float:
        """Wider where so little flows that rounding to the joule moves the marginal costs."""
        grid, terms = self.model.grid, self.terms
        highest = min(np.abs(self.prices_nano.real).max(), max(terms.price_cap_nano, -terms.price_floor_nano))
        rounding_kw = (
            10 * grid.bus_count / (1000 * terms.period_s) + grid.noise_pu.sum() * grid.network.base_kva
        )
        moved_kva = np.abs(self.sensitivity.state.injection_kva).sum()
        share = PRICE_TOLERANCE + min(rounding_kw / max(moved_kva, 1e-9), 1e-4)
        return float(4 + share * max(highest, self.blocks.typical_price_nano))

    @cached_property
    def proof_tolerances_nano(self) -> Floats:
        """How far the verifier contract, which is the stricter, lets each price be from its cost."""
        sizes = np.abs(np.clip(self.prices_nano.real, self.terms.price_floor_nano, self.terms.price_cap_nano))
        # These figures are those of contracts/proof/Walk.sol.
        parts = min(max(self.blocks.balance_j(self.net_j) // 10, 250_000), 1_000_000)
        tolerances: Floats = 10 + sizes / parts + sizes.max() / 10_000_000
        return tolerances

    def proof_tolerance_used(self) -> float:
        """Returns the largest share of its tolerance that a price needs to meet the orders at its bus."""
        cost_nano = self.prices_nano.real
        gaps_nano = np.abs(np.clip(cost_nano, *self.bounds_nano) - cost_nano)
        # A proof starts from the slack bus's published price, so that bus's gap moves every cost.
        return float(
            ((gaps_nano + gaps_nano[self.model.flow.network.root]) / self.proof_tolerances_nano).max()
        )

    def is_provable(self, margin: float = 0.1) -> bool:
        """Whether the prices are exact enough for the verifier contract, which never sees three phases."""
        return isinstance(self.model, PhaseModel) or self.proof_tolerance_used() <= 1 - margin

    def faults(self) -> list[Fault]:
        return self._idle_limit_faults() + self._dispatch_faults()

    def optimality(self) -> Optimality:
        return certificate.optimality(
            self.model, self.sensitivity, self.multipliers, self.prices_nano, self.marginal_buses
        )

    def is_local_optimum(self) -> bool:
        return certificate.is_local(
            self.model, self.sensitivity, self.multipliers, self.prices_nano, self.marginal_buses
        )

    @cached_property
    def _turnover_nano(self) -> float:
        """The worth of an hour of every injection, and of one more kW, at the largest price."""
        moved_kva = np.abs(self.sensitivity.state.injection_kva).sum()
        return float(np.abs(self.prices_nano).max() * (moved_kva + 1))

    def _idle_limit_faults(self) -> list[Fault]:
        """Only a limit that binds may have a price."""
        state, grid = self.sensitivity.state, self.model.grid
        when, faults = f"in period {self.period + 1}", []
        loading = loading_kva(state)
        for end in self.claimed.lines_nano:
            if not loading[end] >= grid.limit_kva[end] * (1 - LINE_TOLERANCE):
                name = grid.branch_names[end % grid.branch_count]
                spare_kva = float(grid.limit_kva[end] - loading[end])
                room = f"{spare_kva:.6g} kVA to spare" if np.isfinite(spare_kva) else "no limit"
                message = f"{when}, line {name} is priced as congested, but it has {room}"
                amount = spare_kva if np.isfinite(spare_kva) else None
                faults.append(Fault("invented-congestion", message, amount=amount, unit="kVA"))
        for bus, value in self.claimed.voltages_nano.items():
            limit_pu = grid.vm_max_pu[bus] if value > 0 else grid.vm_min_pu[bus]
            spare_pu = float(abs(limit_pu - state.vm_pu[bus]))
            # Next to a bus that holds its voltage, even a tiny distance to the limit can be worth much.
            most_spare_pu = min(2 * VOLTAGE_TOLERANCE_PU, 1e-3 * self._turnover_nano / max(abs(value), 1))
            if not grid.has_voltage_limits[bus] or not spare_pu <= most_spare_pu:
                name = grid.network.buses[bus].name
                message = f"{when}, a voltage limit at bus {name} is priced, but it does not bind"
                faults.append(Fault("invented-congestion", message, amount=spare_pu, unit="pu"))
        return faults

    def _dispatch_faults(self) -> list[Fault]:
        """Every block does what it would choose to at its bus's marginal cost."""
        cost_nano, (low, high) = self.prices_nano.real, self.bounds_nano
        gaps_nano = np.maximum(low - cost_nano, cost_nano - high)
        bus = int(gaps_nano.argmax())
        if gaps_nano[bus] <= self.tolerance_nano:
            return []
        limit_nano = low[bus] if cost_nano[bus] < low[bus] else high[bus]
        message = (
            f"in period {self.period + 1}, a better dispatch exists: energy at bus "
            f"{self.model.flow.network.buses[bus].name} is worth {cost_nano[bus] / NANO:.7g}, "
            f"which the fill of the order there at {limit_nano / NANO:.7g} contradicts"
        )
        return [Fault("dispatch", message, amount=float(gaps_nano[bus]) / NANO, unit="per kWh")]
