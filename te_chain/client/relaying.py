"""Bids and payments that one account signs and another sends, and the file that carries them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from te_chain.chain import Key, Receipt, Tx, address_bytes, checksummed
from te_chain.chain.values import from_hex, to_hex
from te_chain.core.errors import InputError
from te_chain.core.orders import Json
from te_chain.inputs.files import read_bytes
from te_chain.ledger import accounts
from te_chain.ledger.accounts import Action
from te_chain.ledger.bidding import SignedBid, relay_batches, relay_tx
from te_chain.ledger.documents import UnreadableError, parse_json
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.refusals import RefusedError
from te_chain.ledger.signatures import BID, digest_of, typed_data
from te_chain.ledger.v1 import repayment

FORMAT = "te-chain-signed/1"
_MAX_FILE_BYTES = 200_000


@dataclass
class Relayed:
    """Each entry is known by the name that it was given."""

    sent: list[str] = field(default_factory=list)
    dropped: dict[str, str] = field(default_factory=dict)  # with the reason
    receipts: list[Receipt] = field(default_factory=list)


@dataclass(frozen=True)
class _Single:
    """A signed message that is a transaction by itself."""

    tx: Tx
    before_bids: bool


def bid_document(ledger: Ledger, round_number: int, revision: int, bid: SignedBid) -> Json:
    """Returns a signed bid as its file holds it."""
    data = typed_data(ledger.bidding, BID, (round_number, bid.account, revision, to_hex(bid.payload)))
    document = _document(data, bid.signature)
    return {**document, "previous": to_hex(bid.previous)} if bid.previous else document


def sign_action(ledger: Ledger, key: Key, action: Action, deadline: int) -> Json:
    """Signs an owner's action, such as a withdrawal or joining a tariff, for a relayer."""
    return _signed(key, action.typed_data(ledger, deadline))


def sign_repayment(ledger: Ledger, key: Key, units: int, deadline: int) -> Json:
    """Asks a relayer to pay the key's debt from its balance. Only version 1 needs the signature."""
    if ledger.version == 1:
        return _signed(key, repayment.repayment_data(ledger, key.address, units, deadline))
    return _signed(key, typed_data(ledger.exchange, "Repayment(address account)", [key.address]))


def save_signed(document: Json, path: Path) -> None:
    """Replaces only an earlier file of the same kind."""
    if path.exists() and FORMAT.encode() not in read_bytes(path)[:100]:
        raise InputError(f"{path} already exists, and is not a signed message. Choose another name.")
    path.write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")


def relay(ledger: Ledger, key: Key, signed: Mapping[str, Json | Path]) -> Relayed:
    """Sends owners' other actions, then bids in the order given, then withdrawals. A bad one is dropped."""
    outcome = Relayed()
    bids: dict[int, dict[int, tuple[str, SignedBid]]] = {}
    withdrawals: dict[str, Tx] = {}

    def send(name: str, tx: Tx) -> None:
        try:
            outcome.receipts.append(ledger.send(key, tx))
            outcome.sent.append(name)
        except RefusedError as refusal:
            outcome.dropped[name] = str(refusal)

    for name, source in signed.items():
        try:
            read = _read(ledger, source)
        except InputError as error:
            outcome.dropped[name] = str(error)
            continue
        if isinstance(read, _Single) and read.before_bids:
            send(name, read.tx)
        elif isinstance(read, _Single):
            withdrawals[name] = read.tx
        else:
            # Two files may hold equal bids, so each is known by identity.
            bids.setdefault(read[0], {})[id(read[1])] = (name, read[1])
    for number, named in bids.items():
        for batch in relay_batches([bid for _, bid in named.values()]):
            _send_batch(ledger, key, number, [named[id(bid)] for bid in batch], outcome)
    for name, tx in withdrawals.items():
        send(name, tx)
    return outcome


def _send_batch(
    ledger: Ledger, key: Key, number: int, batch: list[tuple[str, SignedBid]], outcome: Relayed
) -> None:
    def tx(named: Sequence[tuple[str, SignedBid]]) -> Tx:
        return relay_tx(ledger, number, [bid for _, bid in named])

    def sift(good: list[tuple[str, SignedBid]], rest: list[tuple[str, SignedBid]]) -> None:
        """A bid may depend on an earlier one, so each half is tried behind all that has passed."""
        try:
            ledger.rehearse(key.address, tx(good + rest))
            good += rest
        except RefusedError as refusal:
            if len(rest) == 1 or refusal.error == "GateClosed":
                outcome.dropped |= {name: str(refusal) for name, _ in rest}
            else:
                sift(good, rest[: len(rest) // 2])
                sift(good, rest[len(rest) // 2 :])

    # A bidder can spoil its signature at any moment, so a refused batch is sifted again.
    waiting = [batch]
    while waiting:
        batch = waiting.pop()
        try:
            outcome.receipts.append(ledger.send(key, tx(batch)))
            outcome.sent += [name for name, _ in batch]
        except RefusedError as refusal:
            good: list[tuple[str, SignedBid]] = []
            sift(good, batch)
            if len(good) < len(batch):
                waiting += [good] if good else []
            elif half := len(batch) // 2:
                # The trial does not see the cause, which may be unconfirmed or undone again by now.
                waiting += [batch[half:], batch[:half]]
            else:
                outcome.dropped[batch[0][0]] = str(refusal)


def _document(data: Json, signature: bytes) -> Json:
    return {"format": FORMAT, "typed_data": data, "signature": to_hex(signature)}


def _signed(key: Key, data: dict[str, Any]) -> Json:
    return _document(data, key.sign_hash(digest_of(data)))


def _read(ledger: Ledger, source: Json | Path) -> tuple[int, SignedBid] | _Single:
    try:
        document = parse_json(read_bytes(source, _MAX_FILE_BYTES)) if isinstance(source, Path) else source
        if document["format"] != FORMAT:
            raise ValueError(f"its format is {document['format']!r:.40}, and this version reads {FORMAT!r}")
        data, signature = document["typed_data"], from_hex(document["signature"])
        kind, domain, message = data["primaryType"], data["domain"], data["message"]
        contract = {"Bid": ledger.bidding, "Repayment": ledger.exchange}.get(kind, ledger.accounts)
        deployment = (_whole(domain["chainId"], 256), _address(domain["verifyingContract"]))
        if deployment != (ledger.chain.chain_id, contract.address):
            raise InputError("it was signed for another deployment or chain")
        # A contract wallet's signature can have any length.
        if not signature or (ledger.version == 1 and len(signature) != 65):
            raise ValueError("a key's signature has 65 bytes")
        account = _address(message["account"])
        if (
            len(signature) == 65 and signature[64] < 2 and not ledger.chain.code(account)
        ):  # as some wallets write it
            signature = signature[:64] + bytes([signature[64] + 27])
        if kind == "Bid":
            previous = from_hex(document.get("previous", "0x"))
            return _whole(message["round"], 24), SignedBid(
                account, from_hex(message["payload"]), signature, previous, _whole(message["revision"], 16)
            )
        if kind == "Repayment" and ledger.version > 1:
            return _Single(accounts.repay_tx(ledger, account), before_bids=True)
        # To the contract, no deadline means that the sender acts for itself, and no signature is checked.
        if not (deadline := _whole(message["deadline"], 256)):
            raise ValueError("its deadline is zero")
        if kind == "Repayment":
            return _Single(
                repayment.signed_repayment_tx(ledger, account, deadline, signature), before_bids=True
            )
        if kind not in accounts.ACTIONS:
            raise ValueError(f"it is of the unknown type {kind!r:.40}")
        values = tuple(
            _address(message[name]) if field_type == "address" else _whole(message[name], int(field_type[4:]))
            for field_type, name in accounts.action_fields(kind)
        )
        tx = Action(kind, account, values).signed_tx(ledger, deadline, signature)
        return _Single(tx, before_bids=kind != "Withdrawal")
    except KeyError as error:
        raise InputError(f"it is not a signed bid or withdrawal: it has no {error}") from None
    except (TypeError, ValueError, AttributeError, UnreadableError) as error:
        raise InputError(f"it is not a signed bid or withdrawal: {error}") from None


def _address(text: str) -> str:
    return checksummed(address_bytes(text))


def _whole(value: Any, bits: int) -> int:
    number = int(str(value), 0)
    if not 0 <= number < 2**bits:
        raise ValueError("a number is out of range")
    return number
