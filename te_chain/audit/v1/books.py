"""Balances under version 1, where a payout states its own debt and every debt is to the DSO."""

from collections.abc import Sequence
from typing import Any

from te_chain.audit.accounts import BaseBooks, Movement
from te_chain.audit.arithmetic import MOST_DEBT_UNITS
from te_chain.ledger.contract import Event
from te_chain.ledger.v1.wire import decode_payouts


class Books(BaseBooks):
    version = 1

    def apply(self, events: Sequence[Event]) -> list[Movement]:
        movements = []
        for event in events:
            if event.name == "Repaid":
                movements += self._repay(event.args)
            elif event.name == "ChunkSettled":
                movements += self._pay(event.args)
            else:
                movements += self._apply_common(event)
        return movements

    def _repay(self, args: dict[str, Any]) -> list[Movement]:
        units = args["amount"]
        self.accounts[args["account"]].debt -= units
        return [
            self._add(args["account"], "repayment", -units, debt_units=-units, deferred_units=-units),
            self._add(args["dso"], "repayment", units, deferred_units=units),
        ]

    def _pay(self, args: dict[str, Any]) -> list[Movement]:
        stakes, movements = self.rounds[args["round"]], []
        chunk = {"round": args["round"], "chunk": args["index"]}
        for place, payout in enumerate(decode_payouts(args["payouts"])):
            account, lock_units = self.accounts[payout.account], payout.lock_micro * self._step
            debt_units = min(payout.debt_units, MOST_DEBT_UNITS - account.debt)
            account.debt += debt_units
            self._lock(payout.account, -lock_units)
            net_units = payout.credit_units - lock_units
            movements.append(
                self._add(payout.account, "trading", net_units, debt_units=debt_units, place=place, **chunk)
            )
        if args["toProvider"]:
            movements.append(self._add(stakes.provider, "provider", args["toProvider"], **chunk))
        stakes.pot_units -= sum(movement.units for movement in movements)
        return movements
