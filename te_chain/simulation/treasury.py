"""Keeps a run's accounts in funds, and counts what they gain."""

from collections import Counter
from collections.abc import Mapping

from te_chain.chain import Key, Tx
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.records import RoundRecord
from te_chain.ledger.settling import net_payouts_units

Sends = list[tuple[Key, Tx]]


class Treasury:
    """It keeps its own count, by address, since asking the chain would cost a call for each account."""

    def __init__(self, dso: Key) -> None:
        self.payouts_units: Counter[str] = Counter()
        self._free_units: Counter[str] = Counter()
        self._debt_units: Counter[str] = Counter()
        self._reserved_units: dict[int, Counter[str]] = {}
        self._dso = dso

    def provide(self, ledger: Ledger, number: int, needs_units: Mapping[Key, int], spare: int) -> Sends:
        """Deposits and repayments for a round. Whoever is short deposits `spare` times its need."""
        mints, deposits, repayments = [], [], []
        for key, need_units in needs_units.items():
            debt_units = self._debt_units.pop(key.address, 0)
            if self._free_units[key.address] < need_units + debt_units:
                units = spare * need_units + debt_units - self._free_units[key.address]
                mint, deposit = _deposit(ledger, key, units)
                mints.append(mint)
                deposits.append(deposit)
                self._free_units[key.address] += units
            if debt_units:
                repayments.append((key, ledger.exchange.tx("repay", gas=110_000)))
                self._free_units[key.address] -= debt_units
                self.payouts_units.update({key.address: -debt_units, self._dso.address: debt_units})
        self._reserved_units[number] = Counter({key.address: units for key, units in needs_units.items()})
        self._free_units.subtract(self._reserved_units[number])
        return [*mints, *deposits, *repayments]

    def pledge(self, ledger: Ledger, bond_units: int, spare: int) -> Sends:
        """The DSO deposits and pledges with room to spare, as one in business would."""
        if ledger.balances(self._dso.address).pledged_units >= bond_units:
            return []
        units = (spare + 1) * bond_units
        return [
            *_deposit(ledger, self._dso, units + bond_units),
            (self._dso, ledger.exchange.tx("pledge", units)),
        ]

    def settled(self, ledger: Ledger, record: RoundRecord) -> None:
        gains = net_payouts_units(ledger, record)
        self.payouts_units.update(gains)
        self._free_units.update(gains)
        self._free_units.update(self._reserved_units.pop(record.number, {}))
        self._debt_units.update(
            {own.account: own.debt_units for chunk in record.settled for own in chunk.payouts}
        )


def _deposit(ledger: Ledger, key: Key, units: int) -> Sends:
    return [
        (key, ledger.token.tx("mintAndApprove", ledger.exchange.address, units, gas=110_000)),
        (key, ledger.exchange.tx("deposit", key.address, units, gas=140_000)),
    ]
