"""What the Brownie scripts share: the released contracts, the deployment file, and the sender's key."""

import os
import re
import sys
import threading
from functools import cached_property, wraps
from inspect import Parameter, signature
from pathlib import Path

from brownie import Contract, accounts, network, project, web3
from brownie.exceptions import VirtualMachineError
from brownie.network.contract import ContractContainer
from requests import RequestException
from web3.exceptions import ContractLogicError, Web3RPCError

from te_chain.chain import Reverted, keystore_address
from te_chain.chain.keys import read_password
from te_chain.core.errors import ChainError, InputError, TeChainError
from te_chain.core.units import format_units
from te_chain.ledger.compiled import FOLDERS, VERSION, artifact
from te_chain.ledger.contract import Event
from te_chain.ledger.deployment import Deployment
from te_chain.ledger.directory import Directory
from te_chain.ledger.refusals import explain


def script(function):
    """Brownie passes only positional words, so NAME=VALUE becomes a keyword. Errors become sentences."""
    parameters = signature(function).parameters
    options = [name for name, parameter in parameters.items() if parameter.kind is Parameter.KEYWORD_ONLY]

    @wraps(function)
    def wrapper(*words, **keywords):
        earlier_threads = set(threading.enumerate())
        pairs = [word.partition("=") for word in map(str, words)]
        keywords |= {name: value for name, equals, value in pairs if equals}
        plain = [word for word, equals, _ in pairs if not equals]
        try:
            try:
                signature(function).bind(*plain, **keywords)
            except TypeError:
                # The words are left out, as one may be a key pasted by mistake.
                known = f" Its options are {', '.join(f'{name}=' for name in options)}." if options else ""
                raise InputError(f"this script takes {function.__doc__}{known}") from None
            return function(*plain, **keywords)
        except TeChainError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(error.exit_status)
        except (ContractLogicError, VirtualMachineError, Web3RPCError) as error:
            sys.exit(f"Error: the node refused: {error}")
        except RequestException:
            # Its own text has the whole address, with any credentials.
            sys.exit("Error: the node cannot be reached. Check TE_CHAIN_RPC, and the node.")
        finally:
            _await_snapshots(earlier_threads)

    return wrapper


def _await_snapshots(earlier_threads):
    """Waits for the threads in which Brownie takes a snapshot after each transaction.

    They fail if anvil is stopped first.
    """
    for thread in set(threading.enumerate()) - earlier_threads:
        thread.join(30)


def user_path(path):
    return Path(os.environ.get("TE_CHAIN_FOLDER", "")) / path


def deployment_path():
    return user_path(os.environ.get("TE_CHAIN_DEPLOYMENT") or "deployment.json")


def whole_number(what, text, least, most):
    if not re.fullmatch(r"\d{1,9}", str(text), re.ASCII) or not least <= int(text) <= most:
        raise InputError(f"{what} is a whole number from {least} to {most:,}")
    return int(text)


def sender():
    """The keystore in TE_CHAIN_KEY. On the chain that Brownie starts for itself, anvil's first account."""
    if not os.environ.get("TE_CHAIN_KEY"):
        if network.rpc.is_child():
            return accounts[0]
        raise InputError("name your keystore in TE_CHAIN_KEY")
    path, password_file = user_path(os.environ["TE_CHAIN_KEY"]), os.environ.get("TE_CHAIN_PASSWORD_FILE")
    password_file = (
        user_path(password_file) if password_file and "TE_CHAIN_PASSWORD" not in os.environ else None
    )
    keystore_address(path, password_file)  # It explains a missing or damaged file.
    try:
        account = accounts.load(path, read_password(path, password_file, is_new=False))
    except ValueError:
        raise InputError(f"{path}: the password is wrong, or the keystore is damaged.") from None
    if not account.balance() and web3.eth.gas_price:
        raise ChainError(
            f'{account} cannot pay for gas. Send it native coin, or on a local chain run "te-chain key fund".'
        )
    return account


def attach(name, address, version=VERSION):
    """Returns a released contract as a Brownie `Contract`."""
    if not web3.eth.get_code(address):
        raise ChainError(f"there is no contract at {address} on chain {web3.eth.chain_id}")
    return Contract.from_abi(name, address, artifact(name, FOLDERS[version]).abi, persist=False)


def create(account, name, *args):
    """Deploys a released contract, and gives the transaction."""
    released = artifact(name)
    # Brownie writes into the ABI that it is given.
    build = {"contractName": name, "abi": [*map(dict, released.abi)], "bytecode": released.bytecode.hex()}
    constructor = ContractContainer(
        project.get_loaded_projects()[0], build | {"linkReferences": {}, "sourcePath": ""}
    ).deploy
    return account.transfer(data=constructor.encode_input(*args))


class Market:
    """The deployment file's contracts, each under its name in lower case, such as `exchange`, and `token`."""

    def __init__(self):
        self.deployment = deployment = Deployment.load(deployment_path())
        if web3.eth.chain_id != deployment.chain_id:
            raise ChainError(
                f"the deployment is on chain {deployment.chain_id}, and the node on chain {web3.eth.chain_id}"
            )
        self.version = version = deployment.version
        for name, address in deployment.contracts.items():
            setattr(self, name.lower(), attach(name, address, version))
        if version == 1:
            self.registry = self.exchange
        self.token = attach("TestToken", deployment.token, version)
        self.decimals = len(str(self.exchange.UNITS_PER_TOKEN())) - 1

    def tokens(self, units):
        return format_units(int(units), self.decimals)

    def round_number(self, text):
        number, count = whole_number("a round", text, 1, 2**24 - 1), self.exchange.roundCount()
        if number > count:
            raise InputError(
                f"there is no round {number}; the newest is {count}" if count else "no round has been opened"
            )
        return number

    def events(self, contract, name, **indexed):
        return getattr(contract.events, name).get_logs(
            argument_filters=indexed, from_block=self.deployment.block
        )

    @cached_property
    def directory(self):
        directory = Directory()
        logs = (log for name in ("Appointed", "Registered") for log in self.events(self.registry, name))
        for log in sorted(logs, key=lambda log: (log.blockNumber, log.logIndex)):
            directory.apply(Event(log.event, dict(log.args), log))
        return directory

    def send(self, account, contract, name, *args):
        """Tries the call first, so that a refusal costs no gas and comes with its reason."""
        function = getattr(contract, name)
        call = {"from": account.address, "to": contract.address, "data": function.encode_input(*args)}
        try:
            web3.eth.call(call, "pending")
        except ContractLogicError as error:
            data = bytes.fromhex(error.data[2:]) if str(error.data).startswith("0x") else b""
            raise explain(Reverted(data), self.directory.name, self.tokens, self.version) from None
        return function(*args, {"from": account})
