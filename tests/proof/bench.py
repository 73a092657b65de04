"""The real verifier on a real EVM, between stand-ins for the calendar and the clearing contract.

It proves a result with no accounts, deposits or bids, so that hundreds can be tried. It also takes results
that the clearing contract would refuse. test_rounds.py has the whole deployment.
"""

from functools import partial

from te_chain.chain import Chain, Key, Reverted, Tx, keccak
from te_chain.core.proofs import Proof
from te_chain.core.terms import Rule
from te_chain.ledger import proving
from te_chain.ledger.contract import Contract, creation, items, pack
from te_chain.ledger.fills import encode_quantity
from te_chain.ledger.posting import price_pages
from te_chain.ledger.wire import encode_payloads
from te_chain.markets.nodal.proof import build_witness, pack_network

CLEARING, PROVER, STRANGER = (Key.from_seed(name) for name in (b"clearing", b"prover", b"stranger"))


class Bench:
    def __init__(self):
        self.chain = Chain.embedded()
        self.chain.fund([CLEARING.address, PROVER.address, STRANGER.address])

    def open(self, auction, network=None):
        """Deploys a verifier whose every round has the auction's terms."""
        outputs, terms = items("Calendar", "function")["getTerms"].outputs, auction.terms
        struct = _zero(outputs[0]) | {"networkHash": proving.network_hash(network or pack_network(auction))}
        struct["bidding"] |= {
            "rule": int(terms.rule),
            "periods": terms.periods,
            "periodS": terms.period_s,
            "busCount": len(auction.bus_names),
            "priceFloor": terms.price_floor_nano,
            "priceCap": terms.price_cap_nano,
        }
        calendar = self._deploy(Tx(None, _returning(_returning(pack(outputs, [struct])))))
        parts = _zero(items(proving.VERIFIER, "constructor")[""].inputs[0])
        parts |= {"calendar": calendar, "clearing": CLEARING.address}
        address = self._deploy(creation(proving.VERIFIER, parts))
        self.verifier = Contract(self.chain, proving.VERIFIER, address)
        self._posted = 0

    def post(self, auction, result, witness, chunks=1):
        """Shows the verifier a result, as the first of this many chunks."""
        book = b"".join(
            bytes(28) + bytes([bid.role, 0]) + len(payload).to_bytes(2) + payload
            for bid in auction.book.bids
            for payload in encode_payloads(bid)
        )
        pairs = zip(result.fills, auction.book.orders, strict=True)
        fills = b"".join(encode_quantity(fill.quantity_j, order, 2) for fill, order in pairs)
        self.pages, self._posted = price_pages(result.prices, Rule.NODAL), self._posted + 1
        self.header = _zero(items(proving.VERIFIER, "function")["prove"].inputs[0]) | {
            "round": self._posted,
            "chunkHashes": [keccak(keccak(book) + keccak(fills))] * chunks,
            "pageHashes": [keccak(page) for page in self.pages],
            "lossesJ": list(result.losses_j),
            "proofHash": proving.proof_hash(witness),
        }
        self.chunk = {"book": book, "fills": fills, "pricePages": []}
        return self.chain.send(CLEARING, self.verifier.tx("verifyChunk", self.header, 0, self.chunk))

    def prove(self, witness, key=PROVER, **options):
        """Returns what is proven of the last result, or the name of the error."""
        send = partial(self.chain.send, key)
        try:
            self.receipts = proving.send_proof(
                send, self.verifier, self.header, self.pages, witness, **options
            )
        except Reverted as reverted:
            return error_name(reverted)
        return self.proof()

    def proof(self):
        header = pack(items(proving.VERIFIER, "function")["prove"].inputs[:1], [self.header])
        return Proof(self.verifier.call("proofOf", keccak(header)))

    def attempt(self, auction, result, witness=None, **options):
        """Posts a result in the open round, and proves it as well as it can be."""
        witness = witness or build_witness(auction, result)
        self.post(auction, result, witness)
        return self.prove(witness, **options)

    def verdict(self, auction, result, witness=None, **options):
        self.open(auction)
        return self.attempt(auction, result, witness, **options)

    def _deploy(self, tx):
        return self.chain.send(PROVER, tx).contract_address


def error_name(reverted):
    errors = items(proving.VERIFIER, "error").values()
    return next((item.name for item in errors if item.digest[:4] == reverted.data[:4]), repr(reverted))


def _returning(data):
    """Code that returns these bytes."""
    return b"\x61" + len(data).to_bytes(2) + bytes.fromhex("80600a5f395ff3") + data


def _zero(parameter, kind=None):
    kind = kind or parameter["type"]
    if kind.endswith("]"):
        element, length = kind[:-1].rsplit("[", 1)
        return [_zero(parameter, element)] * int(length or 0)
    if kind == "tuple":
        return {field["name"]: _zero(field) for field in parameter["components"]}
    if kind.startswith("bytes"):
        return bytes(int(kind[5:] or 0))
    return {"address": "0x" + "0" * 40, "bool": False}.get(kind, 0)
