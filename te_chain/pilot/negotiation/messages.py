"""Signed messages between a coordinator and the parties to a negotiation."""

import json
from dataclasses import dataclass
from typing import Any

from te_chain.chain import Key, keccak, recover
from te_chain.chain.values import from_hex, to_hex
from te_chain.ledger.ledger import Ledger

FORMAT = "te-chain-negotiation/1"
PATH = "/negotiation"
MAX_BODY_BYTES = 8 * 2**20

Body = dict[str, Any]


@dataclass(frozen=True)
class Channel:
    """Signs and checks messages for one deployment.

    A signature is an EIP-191 `personal_sign`, so it can never pass for a transaction, a bid or a trade.
    """

    chain_id: int
    exchange: str

    @classmethod
    def of(cls, ledger: Ledger) -> "Channel":
        """Returns the channel of a ledger's deployment."""
        return cls(ledger.chain.chain_id, ledger.exchange.address)

    def sign(self, key: Key, body: Body) -> dict[str, str]:
        """Returns a message: the body as JSON text, and the signature of that text."""
        text = json.dumps(body, separators=(",", ":"), allow_nan=False)
        return {"body": text, "signature": to_hex(key.sign_hash(self._digest(text)))}

    def read(self, message: Any) -> tuple[str, Body]:
        """Returns a message's signer and body. Raises ValueError if it is malformed."""
        try:
            signer = recover(self._digest(message["body"]), from_hex(message["signature"]))
            body = json.loads(message["body"])
        except (TypeError, KeyError, AttributeError, RecursionError):
            raise ValueError("a message is an object with a body and a signature") from None
        if signer is None or not isinstance(body, dict):
            raise ValueError("a message needs a signature of 65 bytes, and a JSON object as its body")
        return signer, body

    def _digest(self, text: str) -> bytes:
        signed = f"{FORMAT}\n{self.chain_id}\n{self.exchange}\n{text}".encode()
        return keccak(b"\x19Ethereum Signed Message:\n%d%b" % (len(signed), signed))
