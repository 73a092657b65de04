"""What an owner decides about its account, by its own transaction or by a signature that anyone relays."""

from dataclasses import dataclass
from typing import Any

from te_chain.chain import Tx, address_bytes
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.signatures import typed_data

# By EIP-712 type: the function of `Accounts`, and the fields between the account and the nonce.
ACTIONS = {
    "Withdrawal": ("withdraw", "address to,uint96 amount,"),
    "Joining": ("join", "uint8 tariff,uint32 from,uint32 importW,uint32 exportW,"),
    "Leaving": ("giveNotice", ""),
    "BiddingKey": ("nameBiddingKey", "address key,"),
    "Recovery": ("nameRecovery", "address recovery,uint32 delayS,"),
    "Veto": ("vetoRecovery", ""),
    "Voiding": ("voidSignatures", ""),
}
_GAS = 200_000


@dataclass(frozen=True)
class Action:
    """One of `ACTIONS`, with the values of its fields. Version 1 has only the signed withdrawal."""

    kind: str
    account: str
    values: tuple[int | str, ...] = ()

    def tx(self, ledger: Ledger) -> Tx:
        """Returns the transaction that the owner sends itself."""
        return self.signed_tx(ledger, 0, b"")

    def typed_data(self, ledger: Ledger, deadline: int, nonce: int | None = None) -> dict[str, Any]:
        """Returns what the owner signs, as `eth_signTypedData_v4` takes it. The default nonce is the next."""
        self._check_version(ledger)
        if nonce is None:
            nonce = ledger.accounts.call("nonces", self.account)
        struct = f"{self.kind}(address account,{ACTIONS[self.kind][1]}uint256 nonce,uint256 deadline)"
        document = typed_data(ledger.accounts, struct, (self.account, *self.values, nonce, deadline))
        if "amount" in document["message"]:  # As text, since a wallet's JSON numbers lose digits.
            document["message"]["amount"] = str(document["message"]["amount"])
        return document

    def signed_tx(self, ledger: Ledger, deadline: int, signature: bytes) -> Tx:
        """Returns the transaction that anyone can send with the owner's signature."""
        self._check_version(ledger)
        if ledger.version == 1:
            return ledger.exchange.tx("withdrawSigned", self.account, *self.values, deadline, signature)
        consent = {"deadline": deadline, "signature": signature}
        return ledger.accounts.tx(ACTIONS[self.kind][0], self.account, *self.values, consent, gas=_GAS)

    def _check_version(self, ledger: Ledger) -> None:
        if self.kind != "Withdrawal":
            ledger.require_version_2("This")


def action_fields(kind: str) -> list[tuple[str, str]]:
    """Returns the type and name of each of an action's values."""
    pairs = (field.split() for field in ACTIONS[kind][1].split(",") if field)
    return [(field_type, name) for field_type, name in pairs]


def permit_deposit_tx(ledger: Ledger, account: str, units: int, deadline: int, signature: bytes) -> Tx:
    """Deposits by an ERC-2612 permit whose spender is the `Accounts` contract."""
    ledger.require_version_2("A deposit by permit")
    r, s, v = signature[:32], signature[32:64], signature[64]
    return ledger.accounts.tx("depositWithPermit", account, units, deadline, v, r, s)


def repay_tx(ledger: Ledger, debtor: str) -> Tx:
    """Pays an account's oldest debts from its balance. In version 1, only the debtor can send it."""
    return ledger.exchange.tx("repay", *([debtor] if ledger.version > 1 else []), gas=_GAS)


def debts_units(
    ledger: Ledger, debtor: str | None = None, creditor: str | None = None
) -> dict[tuple[str, str], int]:
    """Returns what is owed now, by debtor and creditor. Version 1 records no creditor, and gives none."""
    if ledger.version == 1:
        return {}
    parties = (address_bytes(party).rjust(32, b"\0") if party else None for party in (debtor, creditor))
    events = ledger.events(topics=[ledger.exchange.topic("DebtIncurred"), *parties])
    pairs = dict.fromkeys((event.args["debtor"], event.args["creditor"]) for event in events)
    return {pair: units for pair in pairs if (units := ledger.exchange.call("owed", *pair))}
