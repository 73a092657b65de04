"""Deploying the contracts, and the file that says where they are."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from te_chain.chain import Chain, Key, Receipt, address_bytes, checksummed, keccak
from te_chain.core.errors import InputError
from te_chain.ledger.compiled import VERSION
from te_chain.ledger.contract import creation
from te_chain.ledger.v1 import deployment as v1

NOBODY = "0x" + "0" * 40
# The contracts in the order of deployment, each with its name in the struct `Parts`. All but the last are
# made for addresses that do not exist yet.
PARTS = {
    "Registry": "registry",
    "Accounts": "accounts",
    "Bidding": "bidding",
    "Calendar": "calendar",
    "Periods": "periods",
    "Clearing": "clearing",
    "Settlement": "settlement",
    "Metering": "metering",
    "NodalVerifier": "verifier",
    "Exchange": "exchange",
}
CONTRACTS = tuple(PARTS)
CONTRACTS_BY_VERSION = {1: v1.CONTRACTS, 2: CONTRACTS}
_FORMATS = {version: f"te-chain-deployment/{version}" for version in CONTRACTS_BY_VERSION}


@dataclass(frozen=True)
class Committee:
    """The addresses that serve a round."""

    oracles: tuple[str, ...]
    quorum: int
    meter: str
    dso: str
    provider: str
    supplier: str = ""  # the other side of imbalances; by default the DSO
    arbiter: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "supplier", self.supplier or self.dso)
        if len({oracle.lower() for oracle in self.oracles}) != len(self.oracles):
            raise InputError("an oracle is named twice")
        if not 1 <= self.quorum <= len(self.oracles):
            raise InputError(f"a quorum of {self.quorum} cannot be met by {len(self.oracles)} oracles")

    def to_struct(self) -> dict[str, Any]:
        return {
            **asdict(self),
            "oracles": sorted(self.oracles, key=address_bytes),
            "arbiter": self.arbiter or NOBODY,
        }

    @classmethod
    def from_struct(cls, struct: dict[str, Any]) -> "Committee":
        arbiter = struct.get("arbiter", NOBODY)
        return cls(
            **{
                **struct,
                "oracles": tuple(struct["oracles"]),
                "arbiter": None if arbiter == NOBODY else arbiter,
            }
        )


@dataclass(frozen=True)
class Deployment:
    """Only addresses and hashes, all of which can be checked against the chain."""

    chain_id: int
    block: int  # none of the contracts is older
    token: str
    contracts: dict[str, str]
    transactions: dict[str, str]  # the one that created each contract
    version: int = VERSION  # of the contracts, and of the file's format

    def save(self, path: Path | str, *, overwrite: bool = False) -> None:
        fields = asdict(self)
        stored = {"format": _FORMATS[fields.pop("version")], **fields}
        try:
            with Path(path).open("w" if overwrite else "x", encoding="utf-8") as file:
                file.write(json.dumps(stored, indent=2) + "\n")
        except FileExistsError:
            raise InputError(f"{path} already exists. Move it, or choose another place.") from None

    @classmethod
    def load(cls, path: Path | str) -> "Deployment":
        try:
            stored = json.loads(Path(path).read_bytes())
            version = next((number for number, name in _FORMATS.items() if name == stored["format"]), None)
            if version is None:
                known = " and ".join(map(repr, _FORMATS.values()))
                raise ValueError(f"its format is {stored['format']!r}, and this version reads {known}")
            names = CONTRACTS_BY_VERSION[version]
            return cls(
                chain_id=int(stored["chain_id"]),
                block=int(stored["block"]),
                token=checksummed(address_bytes(stored["token"])),
                contracts={name: checksummed(address_bytes(stored["contracts"][name])) for name in names},
                transactions={name: str(tx_hash) for name, tx_hash in stored["transactions"].items()},
                version=version,
            )
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        except KeyError as error:
            raise InputError(f"{path} is not a deployment file: it has no {error}") from None
        except (ValueError, TypeError, AttributeError, RecursionError, InputError) as error:
            raise InputError(f"{path} is not a deployment file: {error}") from None


def deploy(
    chain: Chain,
    key: Key,
    committee: Committee,
    token: str | None = None,
    decimals: int = 6,
    version: int = VERSION,
) -> tuple[Deployment, Sequence[Receipt]]:
    """Deploys with `key` as the operator. With no token, a test token with `decimals` is made too."""
    receipts = {}
    if token is None:
        receipts["TestToken"] = chain.send(key, creation("TestToken", decimals, version=version))
        token = str(receipts["TestToken"].contract_address)
    elif not chain.code(token):
        raise InputError(f"there is no token contract at {token} on chain {chain.chain_id}")
    names = CONTRACTS_BY_VERSION[version]
    addresses = planned_addresses(key.address, chain.nonce(key.address), names)
    for name, args in constructor_arguments(addresses, token, committee, version).items():
        receipts[name] = chain.send(key, creation(name, *args, version=version))
    deployment = Deployment(
        chain_id=chain.chain_id,
        block=min(receipt.block_number for receipt in receipts.values()),
        token=token,
        contracts={name: str(receipts[name].contract_address) for name in names},
        transactions={name: receipt.tx_hash for name, receipt in receipts.items()},
        version=version,
    )
    return deployment, list(receipts.values())


def planned_addresses(sender: str, nonce: int, names: Sequence[str] = CONTRACTS) -> dict[str, str]:
    """Returns the addresses that contracts get if the sender deploys them in turn, from this nonce on."""
    return {name: _created(sender, nonce + step) for step, name in enumerate(names)}


def constructor_arguments(
    addresses: Mapping[str, str], token: str, committee: Committee, version: int = VERSION
) -> dict[str, list[Any]]:
    """Returns what each contract is made with, in the order of deployment."""
    if version == 1:
        return v1.constructor_arguments(addresses, token, committee.to_struct())
    parts = {part: addresses[name] for name, part in PARTS.items()}
    arguments: dict[str, list[Any]] = {name: [parts] for name in CONTRACTS}
    arguments["Registry"].append(committee.to_struct())
    arguments["Exchange"].append(token)
    return arguments


def _created(sender: str, nonce: int) -> str:
    import rlp

    return checksummed(keccak(rlp.encode([address_bytes(sender), nonce]))[12:])
