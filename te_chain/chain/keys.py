"""Signing keys, and the encrypted JSON keystores (Web3 Secret Storage, version 3) that hold them."""

import getpass
import json
import os
import sys
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import coincurve

from te_chain.chain.recursion import restore_recursion_limit
from te_chain.chain.values import checksummed, keccak
from te_chain.core.errors import InputError

PASSWORD_VARIABLE = "TE_CHAIN_PASSWORD"
PASSWORD_FILE_VARIABLE = "TE_CHAIN_PASSWORD_FILE"
SCRYPT_COST = 2**18
_MAX_KEYSTORE_BYTES = 65_536


class Key:
    """A secp256k1 private key, with its `address`. It is never printed or pickled.

    Get one from `Key.generate()` or `load_key`. `Key(secret)` takes the key's 32 bytes, and raises
    InputError if they are no valid key.
    """

    __slots__ = ("_private", "address")

    def __init__(self, secret: bytes) -> None:
        if len(secret) != 32:
            raise InputError("A private key has 32 bytes.")
        try:
            self._private = coincurve.PrivateKey(secret)
        except ValueError:
            raise InputError("These bytes are not a valid private key.") from None
        self.address = checksummed(keccak(self._private.public_key.format(compressed=False)[1:])[12:])

    @classmethod
    def generate(cls) -> "Key":
        """Returns a new random key."""
        return cls(coincurve.PrivateKey().secret)

    @classmethod
    def from_seed(cls, seed: bytes) -> "Key":
        """Derives a key from a seed. Whoever knows the seed has the key, so this is for simulations."""
        return cls(keccak(b"te-chain key " + seed))

    def sign_hash(self, digest: bytes) -> bytes:
        """Signs a 32-byte digest, and returns the 65 bytes r, s, v, with a low s and v of 27 or 28."""
        signature = self._private.sign_recoverable(digest, hasher=None)
        return signature[:64] + bytes([signature[64] + 27])

    def sign_transaction(self, fields: dict[str, Any]) -> bytes:
        """Returns the signed bytes of a transaction whose fields are named as eth-account names them."""
        from eth_account import Account

        restore_recursion_limit()
        return bytes(Account.sign_transaction(fields, self._private.secret).raw_transaction)

    def __repr__(self) -> str:
        return f"Key({self.address})"

    def __reduce__(self) -> NoReturn:
        raise TypeError("A key cannot be pickled, so that it never leaves its process.")

    def __deepcopy__(self, memo: object) -> "Key":
        return self


def recover(digest: bytes, signature: bytes) -> str | None:
    """Returns the address that made a `Key.sign_hash` signature, or None if it is malformed."""
    if len(signature) != 65 or signature[64] not in (27, 28):
        return None
    compact = signature[:64] + bytes([signature[64] - 27])
    try:
        public = coincurve.PublicKey.from_signature_and_message(compact, digest, hasher=None)
    except ValueError:
        return None
    return checksummed(keccak(public.format(compressed=False)[1:])[12:])


def save_key(
    key: Key, path: Path | str, password_file: Path | None = None, *, scrypt_cost: int = SCRYPT_COST
) -> None:
    """Writes a new keystore that only its owner can read. An existing file is never replaced."""
    from eth_keyfile.keyfile import create_keyfile_json

    restore_recursion_limit()
    path = Path(path)
    taken = InputError(f"{path} already exists, and a keystore is never overwritten. Choose another name.")
    if path.exists():
        raise taken
    password = read_password(path, password_file, is_new=True)
    if not password:
        raise InputError(f"The password for {path} is empty.")
    document = create_keyfile_json(key._private.secret, password, kdf="scrypt", iterations=scrypt_cost)
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise taken from None
    with os.fdopen(descriptor, "w", encoding="utf-8") as file:
        file.write(json.dumps(document) + "\n")
        file.flush()
        os.fsync(descriptor)


def load_key(path: Path | str, password_file: Path | None = None) -> Key:
    """Opens the encrypted keystore at `path`, and returns its key.

    The password is the first line of `password_file`, else TE_CHAIN_PASSWORD, else asked for at a prompt.
    Raises InputError if the file is missing or damaged, or the password is wrong.
    """
    path = Path(path)
    document = _read_keystore(path)
    password = read_password(path, password_file, is_new=False)
    try:
        # Early versions of geth dropped a key's leading zeros.
        key = Key(_decrypt(document, password).rjust(32, b"\0"))
    except (ValueError, KeyError, TypeError, AttributeError, MemoryError, OverflowError) as error:
        cause = "the password is wrong" if "MAC mismatch" in str(error) else "the keystore is damaged"
        raise InputError(f"{path}: {cause}.") from None
    if _stated_address(path, document) not in (None, key.address):
        raise InputError(f"{path}: the address written in the keystore is not that of its key.")
    return key


def _decrypt(document: Any, password: bytes) -> bytes:
    """Tries the password as it was typed, as geth does, and then in the NFKC form that ethers uses."""
    from eth_keyfile.keyfile import decode_keyfile_json

    restore_recursion_limit()
    text = unicodedata.normalize("NFKC", password.decode(errors="surrogateescape"))
    if (normalised := text.encode(errors="surrogateescape")) != password:
        with suppress(ValueError):
            return bytes(decode_keyfile_json(document, password))
    return bytes(decode_keyfile_json(document, normalised))


def keystore_address(path: Path | str, password_file: Path | None = None) -> str:
    """Returns a keystore's address. The password is needed only if the file does not state it."""
    path = Path(path)
    return _stated_address(path, _read_keystore(path)) or load_key(path, password_file).address


def _read_keystore(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            document = json.loads(file.read(_MAX_KEYSTORE_BYTES))
    except OSError as error:
        # A name that looks like a private key must not be echoed.
        name = "The key file" if len(path.name.removeprefix("0x")) == 64 else path
        raise InputError(f'{name}: {error.strerror}. Make a keystore with "te-chain key new FILE".') from None
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("version") != 3:
        raise InputError(f"{path} is not an encrypted JSON keystore of version 3.")
    return document


def _stated_address(path: Path, document: dict[str, Any]) -> str | None:
    if "address" not in document:
        return None
    try:
        address = bytes.fromhex(str(document["address"]).removeprefix("0x"))
    except ValueError:
        address = b""
    if len(address) != 20:
        raise InputError(f"{path}: the keystore is damaged.")
    return checksummed(address)


def read_password(path: Path, password_file: Path | None, *, is_new: bool) -> bytes:
    if password_file is None and PASSWORD_VARIABLE in os.environ:
        return os.fsencode(os.environ[PASSWORD_VARIABLE])
    if source := password_file or os.environ.get(PASSWORD_FILE_VARIABLE):
        try:
            lines = Path(source).read_bytes().removeprefix(b"\xef\xbb\xbf").splitlines()
        except OSError as error:
            raise InputError(f"The password file cannot be read: {error.strerror}.") from None
        return lines[0] if lines else b""
    if not sys.stdin.isatty():
        raise InputError(f"{path} needs a password: set {PASSWORD_VARIABLE} or {PASSWORD_FILE_VARIABLE}.")
    password = getpass.getpass(f"Password for {path}: ")
    if is_new and getpass.getpass("Repeat it: ") != password:
        raise InputError("The two passwords differ. Nothing was written.")
    return password.encode()
