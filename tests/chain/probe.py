"""Calls to contracts/Probe.sol, whose state depends on the order, sender and time of every call."""

from pathlib import Path

from te_chain.chain import Key, Tx, keccak
from te_chain.ledger.compiled import artifact

PROBE = artifact("Probe", Path(__file__).parent / "artifacts")
NOTED = keccak(b"Noted(address,uint256,uint256)")


def word(number):
    return number.to_bytes(32)


def encode(signature, *numbers):
    return keccak(signature.encode())[:4] + b"".join(map(word, numbers))


def refused(number):
    return encode("Refused(uint256)", number)


def note(address, value, gas=None):
    return Tx(address, encode("note(uint256)", value), gas)


def read(chain, address, signature, *numbers, block=None):
    return int.from_bytes(chain.call(address, encode(signature, *numbers), block=block))


def funded(chain, count=1):
    keys = [Key.generate() for _ in range(count)]
    chain.fund(key.address for key in keys)
    return keys


def deploy(chain, key):
    return chain.send(key, Tx(None, PROBE.bytecode)).contract_address
