"""Encodes calls and decodes events by a contract's ABI. Structs go in and come out as dictionaries.

This uses eth-abi, web3's codec, directly. docs/architecture.md says what web3's contract objects would cost.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from eth_abi.abi import decode, encode
from eth_abi.exceptions import DecodingError, EncodingError

from te_chain.chain import Chain, Log, Receipt, Tx, checksummed, keccak
from te_chain.core.errors import ChainError, InputError
from te_chain.ledger.compiled import FOLDERS, VERSION, artifact

Parameter = Mapping[str, Any]


@dataclass(frozen=True, slots=True)
class Event:
    name: str
    args: dict[str, Any]
    log: Log


@dataclass(frozen=True)
class Item:
    """A function, event or error of an ABI."""

    name: str
    inputs: Sequence[Parameter]
    outputs: Sequence[Parameter]
    digest: bytes


class Contract:
    def __init__(self, chain: Chain, name: str, address: str, version: int = VERSION) -> None:
        self.chain, self.name, self.address, self.version = chain, name, address, version
        self._events = {item.digest: item for item in items(name, "event", version).values()}

    def tx(self, function: str, *args: Any, gas: int | None = None) -> Tx:
        item = items(self.name, "function", self.version)[function]
        return Tx(self.address, item.digest[:4] + pack(item.inputs, args), gas)

    def call(self, function: str, *args: Any, block: int | None = None) -> Any:
        """Calls a view function, and returns its one value, or a dictionary of several."""
        returned = self.chain.call(self.address, self.tx(function, *args).data, block=block)
        try:
            values = unpack(items(self.name, "function", self.version)[function].outputs, returned)
        except DecodingError:
            raise ChainError(
                f"there is no {self.name} contract at {self.address} on chain {self.chain.chain_id}. "
                "Check that the RPC address and the deployment file belong together."
            ) from None
        return next(iter(values.values())) if len(values) == 1 else values

    def topic(self, event: str) -> bytes:
        return items(self.name, "event", self.version)[event].digest

    def event(self, log: Log) -> Event | None:
        item = self._events.get(log.topics[0]) if log.topics else None
        if item is None:
            return None
        args = unpack([part for part in item.inputs if part["indexed"]], b"".join(log.topics[1:]))
        args |= unpack([part for part in item.inputs if not part["indexed"]], log.data)
        return Event(item.name, args, log)

    def event_in(self, receipt: Receipt, name: str) -> Event:
        """Returns the first event of that name, which the transaction must have emitted."""
        events = (self.event(log) for log in receipt.logs if log.address == self.address)
        return next(event for event in events if event and event.name == name)


def creation(name: str, *args: Any, version: int = VERSION) -> Tx:
    """Returns the transaction that deploys a contract with these arguments."""
    code = artifact(name, FOLDERS[version]).bytecode
    return Tx(None, code + pack(items(name, "constructor", version)[""].inputs, args))


@cache
def items(contract: str, kind: str, version: int = VERSION) -> Mapping[str, Item]:
    """Returns a contract's functions, events or errors by name."""
    found = {}
    for entry in artifact(contract, FOLDERS[version]).abi:
        if entry["type"] == kind:
            name, inputs = entry.get("name", ""), entry["inputs"]
            signature = f"{name}({','.join(map(_type, inputs))})"
            found[name] = Item(name, inputs, entry.get("outputs", ()), keccak(signature.encode()))
    return found


def pack(parameters: Sequence[Parameter], values: Sequence[Any]) -> bytes:
    pairs = zip(parameters, values, strict=True)
    try:
        return encode([_type(part) for part in parameters], [_plain(*pair) for pair in pairs])
    except EncodingError as error:
        raise InputError(f"a value is outside the range that the contracts hold: {error}") from None


def unpack(parameters: Sequence[Parameter], data: bytes) -> dict[str, Any]:
    # A contract takes any bytes as a string, and a name that is not UTF-8 must not stop the readers.
    values = decode([_type(part).replace("string", "bytes") for part in parameters], data)
    return {
        part["name"] or str(index): _named(part, part["type"], value)
        for index, (part, value) in enumerate(zip(parameters, values, strict=True))
    }


def _type(part: Parameter) -> str:
    kind: str = part["type"]
    if not kind.startswith("tuple"):
        return kind
    return f"({','.join(map(_type, part['components']))}){kind.removeprefix('tuple')}"


def _plain(part: Parameter, value: Any) -> Any:
    if "components" not in part:
        return value
    if isinstance(value, Mapping):
        return tuple(_plain(field, value[field["name"]]) for field in part["components"])
    return [_plain(part, element) for element in value]


def _named(part: Parameter, kind: str, value: Any) -> Any:
    if kind.endswith("]"):
        return [_named(part, kind[: kind.rindex("[")], element) for element in value]
    if kind == "tuple":
        fields = zip(part["components"], value, strict=True)
        return {field["name"]: _named(field, field["type"], element) for field, element in fields}
    if kind == "string":
        return value.decode(errors="replace")
    return checksummed(bytes.fromhex(value[2:])) if kind == "address" else value
