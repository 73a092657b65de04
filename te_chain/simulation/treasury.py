"""Keeps a simulation's accounts funded with the test token, and reads back what each has gained."""

from collections import Counter
from collections.abc import Iterable, Mapping

from te_chain.chain import Key, Tx
from te_chain.client import funds
from te_chain.ledger import accounts
from te_chain.ledger.ledger import Ledger

Sends = list[tuple[Key, Tx]]


class Treasury:
    """Builds the deposits that accounts need, and remembers how much each has put in."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._deposited_units: Counter[str] = Counter()

    def provide(self, needs_units: Mapping[Key, int], spare: int) -> Sends:
        """Returns a round's deposits and repayments. Whoever is short deposits `spare` times its need."""
        deposits_units, repayments = {}, []
        for key, need_units in needs_units.items():
            free_units = debt_units = 0
            if key.address in self._deposited_units:  # A new account has nothing, which saves a call.
                balances = self._ledger.balances(key.address)
                free_units, debt_units = balances.free_units, balances.debt_units
            self._deposited_units[key.address] += 0
            if free_units < need_units + debt_units:
                deposits_units[key] = spare * need_units + debt_units - free_units
            if debt_units:
                repayments.append((key, accounts.repay_tx(self._ledger, key.address)))
        return [*self._deposits(deposits_units), *repayments]

    def pledge(self, dso: Key, bond_units: int, spare: int) -> Sends:
        """Returns the DSO's deposit and pledge, with room to spare, if its pledge is short of a bond."""
        if self._ledger.balances(dso.address).pledged_units >= bond_units:
            return []
        units = (spare + 1) * bond_units
        return [*self._deposits({dso: units + bond_units}), (dso, funds.pledge_tx(self._ledger, units))]

    def gains_units(self, addresses: Iterable[str]) -> Counter[str]:
        """Returns what the escrow holds for each address, less what the address has deposited."""
        balances, deposited_units = self._ledger.balances, self._deposited_units
        return Counter(
            {address: balances(address).total_units - deposited_units[address] for address in addresses}
        )

    def _deposits(self, deposits_units: Mapping[Key, int]) -> Sends:
        ledger, amounts = self._ledger, deposits_units.items()
        self._deposited_units.update({key.address: units for key, units in amounts})
        return [
            *((key, funds.mint_tx(ledger, units)) for key, units in amounts),
            *((key, funds.deposit_tx(ledger, key.address, units)) for key, units in amounts),
        ]
