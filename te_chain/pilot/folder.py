"""A pilot's data folder: its settings, its keys, and the real names behind the ledger's pseudonyms."""

import csv
import io
import json
import os
import secrets
import sqlite3
from collections.abc import Iterable
from dataclasses import asdict, astuple, dataclass, field, fields
from pathlib import Path
from urllib.parse import quote

from te_chain.chain import Key, address_bytes, checksummed, load_key, save_key
from te_chain.chain.keys import PASSWORD_FILE_VARIABLE, PASSWORD_VARIABLE, SCRYPT_COST
from te_chain.core.errors import InputError
from te_chain.inputs.tables import read_table

FORMAT = "te-chain-pilot/1"
# A random password of 256 bits gains nothing from a slow hash, and a replay's keys guard nothing.
_QUICK_SCRYPT_COST = 2**4


@dataclass
class State:
    """What `pilot.json` remembers between runs."""

    replay_days: int | None = None
    token: str | None = None  # by default a test token, which the operator mints for everyone
    first_utc_s: int = 0  # when the first round delivers
    has_keys: bool = False
    admitted: list[str] = field(default_factory=list)  # the ledger's names of the accounts that are set up
    ports: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Enrolment:
    """A row of `members.csv`."""

    name: str
    pseudonym: str
    address: str


class DataFolder:
    """The files of one pilot. Only one process can have it open."""

    def __init__(self, path: Path, replay_days: int | None = None, token: str | None = None) -> None:
        self.path = path
        self.deployment, self.chain = path / "deployment.json", path / "chain"
        self._state_file, self._members_file = path / "pilot.json", path / "members.csv"
        is_new = not self._state_file.exists()
        if is_new and (self.deployment.exists() or self.chain.exists()):
            raise InputError(
                f"{path} holds a deployment or a chain, but no pilot.json. Choose another folder."
            )
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._lock = _locked(path / "lock")
        self.state = State(replay_days) if is_new else self._read_state()
        if (days := self.state.replay_days) != replay_days:
            self.close()
            holds = f"a replay of {days} days" if days else "a live pilot"
            raise InputError(f"{path} holds {holds}. Run that again to carry on, or choose another folder.")
        if token and (token := checksummed(address_bytes(token))) != self.state.token:
            if self.deployment.exists():
                self.close()
                raise InputError(f"the pilot in {path} has another token, and a token cannot be changed")
            self.state.token = token
        self.save()

    def close(self) -> None:
        """Lets another process open the folder."""
        self._lock.close()

    def save(self) -> None:
        """Writes `state` to disk."""
        write_atomically(
            self._state_file, json.dumps({"format": FORMAT, **asdict(self.state)}, indent=2) + "\n"
        )

    def runs(self, role: str) -> bool:
        """Returns whether a role's key is here, or is still to be made."""
        return not self.state.has_keys or (self.path / "keys" / f"{role}.json").exists()

    def role_key(self, role: str, create: bool = False) -> Key | None:
        """Returns a role's key, or None if the role runs elsewhere."""
        return self._key(self.path / "keys" / f"{role}.json", create)

    def bidding_key(self, name: str, create: bool = False) -> Key | None:
        """Returns the key of a home's agent, or None if the agent runs elsewhere."""
        return self._key(self.path / "keys" / "agents" / file_name(name), create)

    def owner_key(self, name: str, create: bool = False) -> Key | None:
        """Returns a home's own key, which is needed only to enrol it. None if it has been handed over."""
        return self._key(self.path / "keys" / "owners" / file_name(name), create)

    def members(self) -> dict[str, Enrolment]:
        """Returns the rows of `members.csv` by name. A row that the operator added may have empty cells."""
        if not self._members_file.exists():
            return {}
        members: dict[str, Enrolment] = {}
        for row in read_table(self._members_file, ("name",), ("pseudonym", "address")):
            name, pseudonym = row.text("name"), row.text("pseudonym") if row.has("pseudonym") else ""
            try:
                address = checksummed(address_bytes(row.text("address"))) if row.has("address") else ""
            except InputError as error:
                raise row.error(str(error)) from None
            for other in members.values():
                if (
                    name == other.name
                    or (pseudonym or None) == other.pseudonym
                    or (address or None) == other.address
                ):
                    raise row.error(f"its name, pseudonym or address is also that of {other.name!r}")
            members[name] = Enrolment(name, pseudonym, address)
        return members

    def save_members(self, members: Iterable[Enrolment]) -> None:
        """Writes `members.csv`."""
        text = io.StringIO()
        rows = [[column.name for column in fields(Enrolment)], *map(astuple, members)]
        csv.writer(text, lineterminator="\n").writerows(rows)
        write_atomically(self._members_file, text.getvalue())

    def _key(self, path: Path, create: bool) -> Key | None:
        password_file = self.path / "keys" / "password"
        is_given = PASSWORD_VARIABLE in os.environ or PASSWORD_FILE_VARIABLE in os.environ
        if create and not is_given and not password_file.exists() and not any(self.path.glob("keys/*.json")):
            if self.state.token:
                raise InputError(f"keys that hold a real token need a password: set {PASSWORD_FILE_VARIABLE}")
            write_atomically(password_file, secrets.token_hex(32) + "\n")
        password = password_file if password_file.exists() else None
        if path.exists():
            return load_key(path, password)
        if not create:
            return None
        key, unfinished = Key.generate(), path.with_suffix(".tmp")
        unfinished.unlink(missing_ok=True)
        is_quick = password or self.state.replay_days
        save_key(key, unfinished, password, scrypt_cost=_QUICK_SCRYPT_COST if is_quick else SCRYPT_COST)
        unfinished.replace(path)
        return key

    def _read_state(self) -> State:
        try:
            stored = json.loads(self._state_file.read_bytes())
            if (found := stored.pop("format")) != FORMAT:
                raise ValueError(f"its format is {found!r}, and this version reads {FORMAT!r}")
            return State(**stored)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise InputError(f"{self._state_file} is not a pilot's settings: {error}") from None


def file_name(name: str) -> str:
    """Returns the name of a home's JSON file, whatever characters the home's name has."""
    return quote(name, safe=" ") + ".json"


def write_atomically(path: Path, text: str) -> None:
    """Replaces a file with one that only its owner can read. A reader, or a crash, never meets half of it."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    unfinished = path.with_name(f".{path.name}.tmp")
    descriptor = os.open(unfinished, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
    with os.fdopen(descriptor, "w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(descriptor)
    unfinished.replace(path)


def _locked(path: Path) -> sqlite3.Connection:
    """Takes a lock that ends with the process. SQLite has one for every operating system."""
    connection = sqlite3.connect(path, timeout=0, isolation_level=None)
    try:
        connection.execute("PRAGMA journal_mode = OFF")
        connection.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError:
        connection.close()
        raise InputError(f"a pilot is already running in {path.parent}") from None
    return connection
