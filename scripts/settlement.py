"""Shows what each account gained in a round, from the contracts' events. `te-chain audit` checks it."""

from collections import Counter

from scripts.market import Market, script
from te_chain.cli.output import print_table
from te_chain.core.errors import ChainError
from te_chain.core.money import lock_unit
from te_chain.core.terms import TIERS
from te_chain.ledger.records import ENCODINGS, Phase


@script
def main(number):
    """a round."""
    market = Market()
    number = market.round_number(number)
    state = market.exchange.getRound(number)
    phase = Phase(state["phase"])
    if phase is not Phase.SETTLED:
        print(f"Round {number} is {phase.name.lower()}, so it has no settlement.")
        return {}
    name, unit = market.directory.name, lock_unit(market.decimals)
    chunks = market.events(market.settlement, "ChunkSettled", round=number)
    ends = market.events(market.exchange, "RoundEnded", round=number)
    gains, rows = Counter(), []

    def add(log, account, held, credited, **more):
        gains[name(account)] += credited - held
        amounts = {"held": held, "credited": credited, "gain": credited - held}
        shown = {column: market.tokens(units) for column, units in amounts.items()}
        rows.append(
            {"account": name(account), **shown, **more, "transaction": log.transactionHash.to_0x_hex()}
        )

    provider = market.registry.committee(state["committee"])["provider"]
    for log in chunks:
        imbalances_units = 0
        for payout in ENCODINGS[market.version].decode_payouts(bytes(log.args.payouts)):
            more = {
                "tier": None if payout.tier is None else TIERS[payout.tier],
                "debt": market.tokens(payout.debt_units) if payout.debt_units else None,
                "readings": "by run" if payout.held else "missing" if payout.readings_missing else None,
            }
            imbalances_units += payout.imbalance_units
            add(log, payout.account, payout.lock_micro * unit, payout.credit_units, **more)
        add(log, str(provider), 0, log.args.toProvider)
        if imbalances_units:
            add(log, _other_side(market, number, state), 0, -imbalances_units)
    for log in ends:
        bond = market.calendar.getTerms(number)["sponsorBond"]
        add(log, str(state["sponsor"]), int(bond), log.args.toPledge + log.args.toSponsor)
    if not ends or gains.total():
        raise ChainError(f"the node left out some events of round {number}. Use a node that keeps all logs.")
    print_table(f"Round {number} is settled. In tokens:", rows)
    print("\nThe gains sum to zero.")
    return dict(gains)


def _other_side(market, number, state):
    """Returns who takes a round's imbalances: the supplier, or else the requester of flexibility."""
    supplier = str(market.periods.getPeriod(market.periods.placeOf(number)[0])["supplier"])
    return supplier if int(supplier, 16) else str(state["sponsor"])
