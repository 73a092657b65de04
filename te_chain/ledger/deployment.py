"""Deploying the contracts, and the file that says where they are."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from te_chain.chain import Chain, Key, Receipt, address_bytes, checksummed, keccak
from te_chain.core.errors import InputError
from te_chain.ledger.contract import creation

FORMAT = "te-chain-deployment/1"
# In the order of deployment. The first three are made for the address that the fourth will have.
CONTRACTS = ("Calendar", "Clearing", "Settlement", "Exchange")


@dataclass(frozen=True)
class Committee:
    """The addresses that serve a round."""

    oracles: tuple[str, ...]
    quorum: int
    meter: str
    dso: str
    provider: str

    def __post_init__(self) -> None:
        if len({oracle.lower() for oracle in self.oracles}) != len(self.oracles):
            raise InputError("an oracle is named twice")
        if not 1 <= self.quorum <= len(self.oracles):
            raise InputError(f"a quorum of {self.quorum} cannot be met by {len(self.oracles)} oracles")

    def to_struct(self) -> dict[str, Any]:
        return {**asdict(self), "oracles": sorted(self.oracles, key=address_bytes)}

    @classmethod
    def from_struct(cls, struct: dict[str, Any]) -> "Committee":
        return cls(**{**struct, "oracles": tuple(struct["oracles"])})


@dataclass(frozen=True)
class Deployment:
    """Only addresses and hashes, all of which can be checked against the chain."""

    chain_id: int
    block: int  # none of the contracts is older
    token: str
    contracts: dict[str, str]
    transactions: dict[str, str]  # the one that created each contract

    def save(self, path: Path | str, *, overwrite: bool = False) -> None:
        try:
            with Path(path).open("w" if overwrite else "x", encoding="utf-8") as file:
                file.write(json.dumps({"format": FORMAT, **asdict(self)}, indent=2) + "\n")
        except FileExistsError:
            raise InputError(f"{path} already exists. Move it, or choose another place.") from None

    @classmethod
    def load(cls, path: Path | str) -> "Deployment":
        try:
            stored = json.loads(Path(path).read_bytes())
            if stored["format"] != FORMAT:
                raise ValueError(f"its format is {stored['format']!r}, and this version reads {FORMAT!r}")
            return cls(
                chain_id=int(stored["chain_id"]),
                block=int(stored["block"]),
                token=checksummed(address_bytes(stored["token"])),
                contracts={name: checksummed(address_bytes(stored["contracts"][name])) for name in CONTRACTS},
                transactions={name: str(tx_hash) for name, tx_hash in stored["transactions"].items()},
            )
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        except KeyError as error:
            raise InputError(f"{path} is not a deployment file: it has no {error}") from None
        except (ValueError, TypeError, AttributeError, RecursionError, InputError) as error:
            raise InputError(f"{path} is not a deployment file: {error}") from None


def deploy(
    chain: Chain, key: Key, committee: Committee, token: str | None = None, decimals: int = 6
) -> tuple[Deployment, Sequence[Receipt]]:
    """Deploys with `key` as the operator. With no token, a test token with `decimals` is made too."""
    receipts = {}
    if token is None:
        receipts["TestToken"] = chain.send(key, creation("TestToken", decimals))
        token = str(receipts["TestToken"].contract_address)
    elif not chain.code(token):
        raise InputError(f"there is no token contract at {token} on chain {chain.chain_id}")
    nonce = chain.nonce(key.address)
    calendar, clearing, settlement, exchange = (_created(key.address, nonce + step) for step in range(4))
    arguments: tuple[list[Any], ...] = (
        [exchange],
        [exchange, calendar],
        [exchange, calendar, clearing],
        [token, committee.to_struct(), [calendar, clearing, settlement]],
    )
    for name, args in zip(CONTRACTS, arguments, strict=True):
        receipts[name] = chain.send(key, creation(name, *args))
    deployment = Deployment(
        chain_id=chain.chain_id,
        block=min(receipt.block_number for receipt in receipts.values()),
        token=token,
        contracts={name: str(receipts[name].contract_address) for name in CONTRACTS},
        transactions={name: receipt.tx_hash for name, receipt in receipts.items()},
    )
    return deployment, list(receipts.values())


def _created(sender: str, nonce: int) -> str:
    import rlp

    return checksummed(keccak(rlp.encode([address_bytes(sender), nonce]))[12:])
