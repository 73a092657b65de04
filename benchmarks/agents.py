"""Allocative efficiency of the agents' strategies, and what shading a bid gains."""

from dataclasses import replace
from functools import partial
from random import Random
from statistics import mean

from te_chain.agents.agent import Agent
from te_chain.agents.config import AgentConfig
from te_chain.agents.efficiency import gains
from te_chain.agents.plugins import register_strategy
from te_chain.agents.strategy import ZeroIntelligence
from te_chain.agents.trading import trade
from te_chain.cli.output import print_table
from te_chain.core.money import earn_split
from te_chain.core.orders import Book, Role
from te_chain.core.terms import NO_SPLIT, EarnSplit, Rule, Terms
from te_chain.core.units import VALUE_SCALE, to_nano
from te_chain.inputs.scenario import load_scenario
from te_chain.markets import market
from te_chain.markets.auction import Auction
from te_chain.markets.double_auction.clearing import replay, result_of
from te_chain.scenarios import double_auction, nodal

SEEDS = range(30)
SHADES = (0.5, 0.9)


class ZeroIntelligenceWithLastCall(ZeroIntelligence):
    """Shows how much of the risk-based strategy's lead is due to its last call alone."""

    def quote(self, need, view):
        return view.closing_price_nano(need) if view.last_call else super().quote(need, view)


register_strategy("zero-intelligence, last call", ZeroIntelligenceWithLastCall)
# Each case's strategy, and whether the round has a last call.
STRATEGIES = {
    "risk-based": ("risk-based", True),
    "risk-based, no last call": ("risk-based", False),
    "zero-intelligence": ("zero-intelligence", True),
    "zero-intelligence, last call": ("zero-intelligence, last call", True),
    "truthful": ("truthful", True),
}


def random_values(
    strategy: str, seed: int, turns: int = 6, rounds: int = 10, last_call: bool = True
) -> float:
    """Ten buyers and ten sellers of random worth and size, with no grid and no network."""
    random, agents = Random(seed), []
    for index in range(20):
        price, power_kw = random.uniform(0.05, 0.35), random.uniform(5, 15)
        equipment = (
            {"load": {"flexible_kw": power_kw}, "limits": {"super_flexible": 0, "flexible": price}}
            if index % 2
            else {"generators": [{"available_kw": power_kw, "cost_b": price}]}
        )
        agents.append(
            Agent(
                AgentConfig(name=f"a{index}", bus="1", strategy=strategy, **equipment),
                seed=seed,
                last_call=last_call,
            )
        )
    achieved = possible = 0
    for hour in range(rounds):
        terms = Terms(
            rule=Rule.CONTINUOUS,
            start_utc_s=3600 * hour,
            price_floor_nano=0,
            price_cap_nano=to_nano(0.4),
            bond_price_nano=0,
            shortfall_price_nano=0,
            surplus_price_nano=0,
        )
        auction = trade(
            Auction(market="double-auction", terms=terms, network=None), agents, turns, random, last_call
        )
        exchange = replay(auction)
        result = result_of(exchange)
        got, best = gains([agent.observe(auction, result, exchange) for agent in agents], None)
        achieved, possible = achieved + got, possible + best
    return achieved / possible


def example_day(strategy: str, seed: int, **keys) -> double_auction.AgentRounds:
    """The example, played with one strategy for all its agents."""
    scenario = load_scenario("ieee33-agents")
    agents = [{**agent, "strategy": strategy} for agent in scenario.document["agents"]]
    document = {**scenario.document, "agents": agents, "seed": seed, **keys}
    simulation = double_auction.simulation(replace(scenario, document=document))
    for plan in simulation.plans():
        simulation.observe(plan.auction, simulation.clear(plan.auction))
    return simulation


def efficiency() -> list[dict]:
    cases = {
        "random values, 6 turns": random_values,
        "random values, 30 turns": partial(random_values, turns=30),
        "ieee33-agents": lambda *args, **keys: example_day(*args, **keys).scoreboard.efficiency,
    }
    rows = []
    for case, measure in cases.items():
        shares = {
            name: [measure(strategy, seed, last_call=last_call) for seed in SEEDS]
            for name, (strategy, last_call) in STRATEGIES.items()
        }
        baseline = shares["zero-intelligence"]
        rows += [
            {
                "case": case,
                "strategy": strategy,
                "mean": mean(own),
                "worst": min(own),
                "ratio_to_zero_intelligence": mean(own) / mean(baseline),
                "seeds_ahead": sum(a > b for a, b in zip(own, baseline, strict=True)),
            }
            for strategy, own in shares.items()
        ]
    return rows


def shading() -> list[dict]:
    """In ieee33-dlmp, one player at a time moves its limits part of the way to its nodal price."""
    honest = next(nodal.simulation(load_scenario("ieee33-dlmp")).plans()).auction
    result = market("dlmp").clear(honest)
    rows = []
    for bid in honest.book.bids:
        if bid.role is not Role.PLAYER:
            continue
        base = _profits(honest, honest, bid.participant)
        if not base["off"]:
            continue
        for shade in SHADES:
            price_nano = result.prices[bid.orders[0].bus].price_nano
            orders = tuple(
                replace(order, price_nano=order.price_nano + round(shade * (price_nano - order.price_nano)))
                if order.side.sign * (price_nano - order.price_nano) > 0
                else order
                for order in bid.orders
            )
            book = Book(tuple(replace(bid, orders=orders) if own is bid else own for own in honest.book.bids))
            shaded = _profits(honest, replace(honest, book=book), bid.participant)
            for split in base:
                rows.append({"split": split, "shade": shade, "honest": base[split], "shaded": shaded[split]})
    summary = []
    for split in ("off", "on"):
        for shade in SHADES:
            own = [row for row in rows if (row["split"], row["shade"]) == (split, shade)]
            before, after = (sum(row[key] for row in own) for key in ("honest", "shaded"))
            summary.append(
                {
                    "case": f"ieee33-dlmp, {shade:.0%} of the way",
                    "earn_split": split,
                    "honest_profit": before,
                    "shaded_profit": after,
                    "ratio": after / before,
                    "gainers": f"{sum(row['shaded'] > row['honest'] + 0.01 for row in own)} of {len(own)}",
                }
            )
    return summary + [_continuous_shading(split) for split in ("off", "on")]


def _profits(honest: Auction, played: Auction, name: str) -> dict[str, float]:
    """A player's profit at its true limits, with the split off and on."""
    fills = market("dlmp").clear(played).fills
    value = sum(
        order.side.sign * (fill.price_nano - order.price_nano) * fill.quantity_j
        for order, fill in zip(honest.book.orders, fills, strict=True)
        if order.participant == name
    )
    profits = {}
    for label, split in (("off", NO_SPLIT), ("on", EarnSplit())):
        own = next(each for each in earn_split(played.book, fills, split, 6) if each.participant == name)
        profits[label] = value / VALUE_SCALE - (own.earning_units - own.kept_units) / 1e6
    return profits


def _continuous_shading(split: str) -> dict:
    """In ieee33-agents, one generator at a time bids by risk while all others are truthful."""
    agents = [
        {**agent, "strategy": "truthful"} for agent in load_scenario("ieee33-agents").document["agents"]
    ]
    profits = {name: [0.0, 0.0] for name in ("solar-farm", "wind-turbine", "gas-engine")}
    seeds = SEEDS[:5]
    for seed in seeds:
        honest = example_day("truthful", seed, earn_split=split == "on").scoreboard
        for name, own in profits.items():
            cast = [
                {**agent, "strategy": "risk-based"} if agent["name"] == name else agent for agent in agents
            ]
            shaded = example_day("truthful", seed, earn_split=split == "on", agents=cast).scoreboard
            own[0] += honest.surplus(name) / len(seeds)
            own[1] += shaded.surplus(name) / len(seeds)
    before, after = map(sum, zip(*profits.values(), strict=True))
    return {
        "case": "ieee33-agents, risk-based",
        "earn_split": split,
        "honest_profit": before,
        "shaded_profit": after,
        "ratio": after / before,
        "gainers": f"{sum(shaded > honest for honest, shaded in profits.values())} of {len(profits)}",
    }


def run() -> list[dict]:
    return efficiency() + shading()


if __name__ == "__main__":
    print_table("Allocative efficiency over 30 seeds", efficiency())
    print_table("The gain from shading", shading())
