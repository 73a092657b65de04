"""A street with a tariff, and a newcomer whose key only a wallet holds."""

from dataclasses import replace

from eth_account import Account

from te_chain.chain import Key, keccak
from te_chain.ledger.ledger import Ledger
from te_chain.web.serving import create_site
from tests.audit.rounds import local
from tests.audit.street import HOUR_S, Street, day
from tests.ledger.harness import sell

NEWCOMER = Account.from_key(keccak(b"rose"))
RELAYER = Key.from_seed(b"relayer")
NOON = day(0) + 12 * HOUR_S


def street_with_tariff(chain=None, decimals=6):
    """`pv` is a member. `rose`, the newcomer, is not registered and has no gas. The cover is 2 tokens."""
    street = Street(("pv",), chain, decimals)
    street.at["rose"] = NEWCOMER.address
    street.chain.fund([RELAYER.address])
    street.deposit("pv", 50)
    street.publish_tariff(("pv",), cover_micro=2_000_000)
    street.chain.wait_until(day(0) + HOUR_S)
    return street


def open_round(street):
    """Opens a double auction of two hours from noon, in which `pv` offers 10 kWh at 0.20 in the second."""
    planned = local(replace(sell("pv", 10, 0.20), period=1), bond_price_nano=0, periods=2)
    return street.open(planned, NOON, gate_closes=NOON - HOUR_S, result_deadline=NOON)


class Site:
    """The site of a street on the embedded chain, with no socket."""

    def __init__(self, street, folder, relayer=RELAYER, **options):
        self.app, self.follower = create_site(
            lambda: Ledger(street.chain, street.ledger.deployment),
            folder / "index.sqlite",
            local_only=True,
            relayer=relayer,
            **options,
        )
        self.client = self.app.test_client()

    def get(self, path):
        response = self.client.get(f"/api/v1/{path}")
        assert response.status_code == 200, response.text
        return response.json

    def home(self):
        return self.get(f"accounts/{NEWCOMER.address}/home")

    def propose(self, action, account=NEWCOMER.address, **fields):
        return self.client.post(f"/api/v1/accounts/{account}/proposals", json={"action": action, **fields})

    def signed(self, action, signer=NEWCOMER, **fields):
        response = self.propose(action, **fields)
        assert response.status_code == 200, response.text
        return sign(response.json["message"], signer)

    def relay(self, message):
        return self.client.post("/api/v1/relay", json=message)

    def do(self, action, **fields):
        response = self.relay(self.signed(action, **fields))
        assert response.status_code == 200, response.text
        return response


def sign(message, signer=NEWCOMER):
    signature = signer.sign_typed_data(full_message=message["typed_data"]).signature
    return message | {"signature": signature.to_0x_hex()}
