import json
import pickle
from hashlib import scrypt

import pytest
from click.testing import CliRunner
from Crypto.Cipher import AES
from eth_account import Account

from te_chain.chain import (
    Chain,
    Key,
    address_bytes,
    keccak,
    keystore_address,
    load_key,
    recover,
    save_key,
)
from te_chain.cli import main
from te_chain.core.errors import InputError

SECRET = keccak(b"a test key")


@pytest.fixture(autouse=True)
def password(monkeypatch):
    monkeypatch.setenv("TE_CHAIN_PASSWORD", "pässword")
    monkeypatch.delenv("TE_CHAIN_PASSWORD_FILE", raising=False)
    monkeypatch.delenv("TE_CHAIN_RPC", raising=False)


@pytest.fixture
def keystore(tmp_path):
    save_key(Key(SECRET), tmp_path / "key.json", scrypt_cost=2)
    return tmp_path / "key.json"


def test_addresses_and_signatures_match_eth_account():
    for i in range(20):
        secret, digest = keccak(bytes([i])), keccak(bytes([i, i]))
        key, account = Key(secret), Account.from_key(secret)
        assert key.sign_hash(digest) == account.unsafe_sign_hash(digest).signature
        assert recover(digest, key.sign_hash(digest)) == key.address == account.address
    assert recover(digest, bytes(64) + b"\x1b") is recover(digest, b"") is None


def test_the_secret_stays_hidden():
    key = Key(SECRET)
    assert repr(key) == f"Key({key.address})"
    with pytest.raises(TypeError):
        pickle.dumps(key)
    with pytest.raises(InputError) as error:
        load_key(SECRET.hex())
    assert SECRET.hex() not in str(error.value)


def test_a_mistyped_address_fails_its_checksum():
    with pytest.raises(InputError, match="checksum"):
        address_bytes("0x5aAeb6053F3E94C9b9A09f33669435E7Ef1BeAee")


def test_keystores_pass_to_and_from_other_wallets(keystore):
    assert Account.decrypt(keystore.read_text(), "pässword") == SECRET
    assert keystore.stat().st_mode & 0o777 == 0o600
    foreign = Account.encrypt(SECRET, "pässword", kdf="pbkdf2", iterations=2)
    del foreign["address"]
    keystore.write_text(json.dumps(foreign))
    assert load_key(keystore).address == keystore_address(keystore) == Key(SECRET).address


def test_a_keystore_is_never_overwritten(keystore):
    before = keystore.read_bytes()
    with pytest.raises(InputError, match="never overwritten"):
        save_key(Key.generate(), keystore)
    assert keystore.read_bytes() == before


def test_password_sources(keystore, monkeypatch):
    file = keystore.with_name("password")
    file.write_bytes("pässword\r\n".encode())
    monkeypatch.setenv("TE_CHAIN_PASSWORD", "wrong")
    with pytest.raises(InputError, match="password is wrong"):
        load_key(keystore)
    assert load_key(keystore, file).address == Key(SECRET).address
    monkeypatch.delenv("TE_CHAIN_PASSWORD")
    with pytest.raises(InputError, match="needs a password"):
        load_key(keystore)
    monkeypatch.setattr("sys.stdin.isatty", lambda: True)
    typed = iter(["pässword", "one", "two", "", ""])
    monkeypatch.setattr("getpass.getpass", lambda _: next(typed))
    assert load_key(keystore).address == Key(SECRET).address
    for words in ("differ", "is empty"):
        with pytest.raises(InputError, match=words):
            save_key(Key.generate(), keystore.with_name("new.json"))
    monkeypatch.setenv("TE_CHAIN_PASSWORD_FILE", str(file))
    assert load_key(keystore).address == Key(SECRET).address


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"address": "11" * 20}, "not that of its key"),
        ({"crypto": {}}, "damaged"),
        ({"version": 1}, "version 3"),
    ],
)
def test_a_damaged_keystore(keystore, change, words):
    keystore.write_text(json.dumps(json.loads(keystore.read_text()) | change))
    with pytest.raises(InputError, match=words):
        load_key(keystore)


def test_commands(tmp_path, anvil):
    def run(*args):
        return CliRunner().invoke(main, ["key", *args])

    path = str(tmp_path / "keys" / "alice.json")
    address = run("new", path).stdout.strip()
    assert json.loads(run("address", path, "--json").stdout) == {"address": address}
    assert load_key(path).address == address
    assert run("new", path).exit_code == run("fund", path).exit_code == 2
    assert run("fund", path, "--rpc", anvil).exit_code == 0
    assert Chain.connect(anvil).balance(address) == 10**21


@pytest.mark.parametrize(
    ("secret", "typed", "used"),
    [
        (SECRET[1:], "foo", "foo"),  # Early versions of geth dropped leading zeros.
        (SECRET[2:], "foo", "foo"),
        (SECRET, "a\u0308\ufb01", "\u00e4fi"),  # ethers normalises by NFKC,
        (SECRET, "a\u0308\ufb01", "a\u0308\ufb01"),  # and geth does not.
    ],
)
def test_the_keystores_of_geth_and_ethers_open(tmp_path, monkeypatch, secret, typed, used):
    derived = scrypt(used.encode(), salt=b"salt", n=2, r=8, p=1, dklen=32)
    encrypted = AES.new(derived[:16], AES.MODE_CTR, nonce=b"", initial_value=bytes(16)).encrypt(secret)
    crypto = {
        "cipher": "aes-128-ctr",
        "cipherparams": {"iv": "00" * 16},
        "ciphertext": encrypted.hex(),
        "kdf": "scrypt",
        "kdfparams": {"dklen": 32, "n": 2, "r": 8, "p": 1, "salt": b"salt".hex()},
        "mac": keccak(derived[16:] + encrypted).hex(),
    }
    (tmp_path / "key.json").write_text(json.dumps({"version": 3, "Crypto": crypto}))
    monkeypatch.setenv("TE_CHAIN_PASSWORD", typed)
    assert load_key(tmp_path / "key.json").address == Account.from_key(secret.rjust(32, b"\0")).address
    monkeypatch.setenv("TE_CHAIN_PASSWORD", typed + "x")
    with pytest.raises(InputError, match="password is wrong"):
        load_key(tmp_path / "key.json")
