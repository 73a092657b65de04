"""Admitting participants, each at a bus of the market's network."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from te_chain.chain import Key, Receipt, Tx, address_bytes, checksummed
from te_chain.client.published import read_notice
from te_chain.core.errors import InputError
from te_chain.core.orders import Member, Role
from te_chain.core.terms import Rule
from te_chain.grid.network import Network
from te_chain.inputs.buses import find_bus
from te_chain.inputs.limits import MAX_NAME_BYTES
from te_chain.inputs.messages import quoted, some, suggestion, warn
from te_chain.ledger.deployment import Committee
from te_chain.ledger.directory import RESERVED_NAMES, Directory, Registration
from te_chain.ledger.documents import UnreadableError
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.refusals import RefusedError

ROLES = {role.name.lower(): role for role in Role}
_MAX_KW = (2**32 - 1) // 1000
_AT_A_BUS = (Role.PLAYER, Role.GRID)


@dataclass(frozen=True)
class Application:
    """What is left out comes from a scenario's member of that name, or else stays as registered."""

    name: str
    address: str | None = None
    role: str | None = None
    bus: str | None = None
    import_kw: float | None = None
    export_kw: float | None = None
    place: str = ""


def read_applications(path: Path | str) -> list[Application]:
    from te_chain.inputs.tables import read_table

    optional = ("address", "role", "bus", "import_kw", "export_kw")
    table = read_table(path, ("participant",), optional, aliases={"participant": ("name",)})
    if not len(table):
        raise InputError(f"{table.place}: there are no rows")
    return [
        Application(
            row.text("participant"),
            row.text("address", "") or None,
            row.choice("role", list(ROLES)) if row.has("role") else None,
            row.text("bus", "") or None,
            row.number("import_kw") if row.has("import_kw") else None,
            row.number("export_kw") if row.has("export_kw") else None,
            row.place,
        )
        for row in table
    ]


def register(
    ledger: Ledger,
    key: Key,
    applications: Sequence[Application],
    network: Network | None,
    defaults: Sequence[Registration] = (),
) -> list[Receipt]:
    """Checks every application, and then sends those that change something, so a table can be run again."""
    directory, models = ledger.directory(), {default.member.name: default for default in defaults}
    owners = {name.casefold(): address for name, address in directory.addresses.items()}
    wanted: dict[str, Registration] = {}
    for application in applications:
        try:
            address = _address(directory, owners, application)
            if address in wanted:
                raise InputError(f"{address} is listed twice")
            current = directory.registrations.get(address)
            wanted[address] = _registration(application, network, models.get(application.name), current)
            owners[application.name.casefold()] = address
        except InputError as error:
            raise InputError(f"{application.place}: {error}" if application.place else str(error)) from None
    txs = [
        register_tx(ledger, address, new.member, new.bus_name)
        for address, new in wanted.items()
        if new != directory.registrations.get(address)
    ]
    # The first is tried beforehand, so that a wrong key pays for nothing.
    return [ledger.send(key, txs[0]), *ledger.send_all((key, tx) for tx in txs[1:])] if txs else []


def copy_registrations(ledger: Ledger, key: Key, source: Ledger) -> list[Receipt]:
    """Registers every member of another deployment here, with the same name, role, bus and capacity."""
    known = ledger.directory()
    wanted = source.directory().registrations
    for address, entry in wanted.items():
        name = entry.member.name
        if known.addresses.get(name, address) != address or known.name(address) not in (address, name):
            raise InputError(f"{name!r} or its address already stands for someone else in this deployment")
    txs = [
        register_tx(ledger, address, entry.member, entry.bus_name)
        for address, entry in wanted.items()
        if known.registrations.get(address) != entry
    ]
    return [ledger.send(key, tx) for tx in txs]


def register_tx(ledger: Ledger, address: str, member: Member, bus_name: str) -> Tx:
    if (power_w := max(member.import_w, member.export_w)) > _MAX_KW * 1000:
        raise InputError(
            f"{member.name!r} needs a connection of {power_w // 1000:,} kW, and the contracts hold at most "
            f"{_MAX_KW:,} kW. Check the units of the quantities; for the grid, set grid_capacity_kw"
        )
    connection = (int(member.role), member.bus, member.import_w, member.export_w)
    gas = 100_000 + 400 * len(member.name + bus_name)
    return ledger.registry.tx("register", address, *connection, member.name, bus_name, gas=gas)


def remove(ledger: Ledger, key: Key, address: str) -> list[Receipt]:
    member_of(ledger, address)
    return [ledger.send(key, ledger.registry.tx("register", address, 0, 0, 0, 0, "", ""))]


def member_of(ledger: Ledger, address: str) -> Member:
    directory = ledger.directory()
    if address not in directory.registrations:
        raise RefusedError(
            f"{directory.name(address)} is not registered. Ask the operator to run `te-chain register`.",
            "NotRegistered",
        )
    return directory.registrations[address].member


def check_signer(ledger: Ledger, key: Key, account: str) -> None:
    """Refuses a key that cannot sign an account's bids and trades."""
    ledger.require_version_2("A bidding key")
    directory = ledger.directory()
    if key.address not in directory.signers(account):
        raise InputError(
            f"{key.address} is not the bidding key of {directory.name(account)}. Its owner names one with "
            "`te-chain account bidding-key`"
        )


def address_of(ledger: Ledger, account: str) -> str:
    """The address of a name on the ledger, or an address itself."""
    if account.startswith("0x"):
        return checksummed(address_bytes(account))
    addresses = ledger.directory().addresses
    if account not in addresses:
        shown = quoted(account) if len(account) != 64 else "that"  # It may be a private key.
        raise InputError(f"no account is named {shown}{suggestion(account, addresses)}")
    return addresses[account]


def changed_committee(
    was: Committee,
    oracles: Sequence[str] = (),
    quorum: int | None = None,
    meter: str | None = None,
    dso: str | None = None,
    provider: str | None = None,
    supplier: str | None = None,
    arbiter: str | None = None,
) -> Committee:
    """Returns the committee with the given roles changed. New oracles default to a majority quorum.

    A DSO that is the supplier hands both roles on. An arbiter of "none" leaves that role empty.
    """
    if quorum is None:
        quorum = len(oracles) // 2 + 1 if oracles else was.quorum
    addresses = (*(oracles or was.oracles), meter or was.meter, dso or was.dso, provider or was.provider)
    *chosen, meter, dso, provider = (checksummed(address_bytes(address)) for address in addresses)
    if 2 * quorum <= len(chosen):
        warn(f"a quorum of {quorum} in {len(chosen)} lets oracles that are no majority decide a round")
    supplier = checksummed(address_bytes(supplier or (dso if was.supplier == was.dso else was.supplier)))
    arbiter = arbiter or was.arbiter or "none"
    return Committee(
        tuple(chosen),
        quorum,
        meter,
        dso,
        provider,
        supplier,
        None if arbiter == "none" else checksummed(address_bytes(arbiter)),
    )


def misplaced(ledger: Ledger, bus_names: Sequence[str]) -> list[str]:
    """Lists the members whose bus has another index in `bus_names`. The contracts know only the index."""
    return [
        f"{registration.member.name} at bus {registration.bus_name}"
        for registration in ledger.directory().registrations.values()
        if registration.member.role in _AT_A_BUS
        and registration.bus_name not in bus_names[registration.member.bus : registration.member.bus + 1]
    ]


def check_buses(ledger: Ledger, bus_names: Sequence[str]) -> None:
    if moved := misplaced(ledger, bus_names):
        raise InputError(
            f"this network does not have the bus, in the same place, of {some(moved)}. Use the network that "
            "they were registered on, or run `te-chain register` again with this one"
        )


def latest_network(ledger: Ledger) -> Network | None:
    """The network of the operator's newest round or schedule."""
    calendar = ledger.calendar
    stored = [
        event.args["document"]
        for event in ledger.events(topics=[[calendar.topic("RoundOpened"), calendar.topic("Scheduled")]])
        if event.name == "Scheduled" or not Rule(event.args["terms"]["bidding"]["rule"]).is_flexibility
    ]
    for document in dict.fromkeys(reversed(stored)):
        try:
            if network := read_notice(ledger, document).network:
                return network
        except UnreadableError:
            continue
    return None


def _address(directory: Directory, owners: Mapping[str, str], application: Application) -> str:
    name, owner = application.name, owners.get(application.name.casefold())
    if not name or len(name.encode()) > MAX_NAME_BYTES or not name.isprintable() or name.startswith("0x"):
        raise InputError(f"a name is one line of at most {MAX_NAME_BYTES} bytes, and does not start with 0x")
    address = checksummed(address_bytes(application.address)) if application.address else owner
    if address is None:
        raise InputError(f"{name!r} is new, so it needs an address")
    if owner not in (None, address) or (name.casefold() in RESERVED_NAMES and not owner):
        raise InputError(f"the name {name!r} is taken for good; choose another")
    if directory.name(address) not in (address, name):
        raise InputError(f"{address} is named {directory.name(address)!r} for good, and cannot be {name!r}")
    return address


def _registration(
    application: Application,
    network: Network | None,
    model: Registration | None,
    current: Registration | None,
) -> Registration:
    name = application.name
    known = model or current
    usual = known.member if known else Member(name, ROLES.get(name, Role.PLAYER), 0, 0, 0)
    if application.role not in (None, *ROLES):
        raise InputError(f"the role is {application.role!r}, and must be one of {', '.join(ROLES)}")
    role = ROLES[application.role] if application.role else usual.role
    if name.casefold() == "retailer" and role is not Role.RETAILER:
        raise InputError(f"the name {name!r} is reserved for that role; choose another")
    import_w = _power_w(application.import_kw, usual.import_w)
    export_w = _power_w(application.export_kw, usual.export_w)
    if role is not Role.REQUESTER and not (import_w or export_w):
        raise InputError(f"{name!r} could not bid with no capacity; give it some to import or to export")

    wanted = application.bus or (model and model.bus_name) or (current and current.bus_name) or None
    if network is None:
        if current and wanted == current.bus_name:
            return Registration(Member(name, role, current.member.bus, import_w, export_w), current.bus_name)
        if application.bus:
            raise InputError(f"bus {wanted} cannot be looked up; name the market's network or scenario")
        return Registration(Member(name, role, 0, import_w, export_w), "1")
    if wanted is None and role is Role.PLAYER:
        raise InputError(f"{name!r} needs a bus")
    bus = find_bus(network, wanted) if wanted else network.root
    return Registration(Member(name, role, bus, import_w, export_w), network.buses[bus].name)


def _power_w(power_kw: float | None, default_w: int) -> int:
    if power_kw is None:
        return default_w
    if not 0 <= power_kw <= _MAX_KW:
        raise InputError(f"a capacity is from 0 to {_MAX_KW:,} kW, not {power_kw:g}")
    return round(power_kw * 1000)
