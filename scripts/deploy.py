"""Deploys the released contracts, and writes the deployment file that te-chain's commands read."""

import os

from brownie import network, web3
from brownie.exceptions import VirtualMachineError
from web3.exceptions import ContractLogicError

from scripts.market import attach, create, deployment_path, script, sender, user_path, whole_number
from te_chain.chain import address_bytes, checksummed, keystore_address
from te_chain.core.errors import InputError
from te_chain.ledger.deployment import CONTRACTS, Committee, Deployment, constructor_arguments


@script
def main(
    *, oracles="", quorum="", meter="", dso="", provider="", supplier="", arbiter="", token="", decimals=""
):
    """only options."""
    path, passing = deployment_path(), network.rpc.is_child()
    if not passing and path.exists():
        raise InputError(f"{path} already exists. Move it, or name another place in TE_CHAIN_DEPLOYMENT.")
    if not passing and not os.access(path.parent, os.W_OK):
        raise InputError(f"{path} cannot be written: its folder is missing or read-only.")
    if token and decimals:
        raise InputError("decimals= is for a new test token, so it cannot go with token=")
    operator = sender()
    signers = tuple(_address(post or operator.address) for post in oracles.split(","))
    needed = whole_number("quorum", quorum, 1, 255) if quorum else len(signers) // 2 + 1
    committee = Committee(
        signers,
        needed,
        *(_address(post or operator.address) for post in (meter, dso, provider)),
        supplier and _address(supplier),
        _address(arbiter) if arbiter else None,
    )

    txs = {}
    if token:
        token = _checked_token(_address(token))
    else:
        txs["TestToken"] = create(operator, "TestToken", whole_number("decimals", decimals or 6, 0, 18))
        token = txs["TestToken"].contract_address
        print("This market settles in a test token, which anyone can mint.")
    # Each contract is made with the addresses that the others will have.
    nonce = operator.nonce
    addresses = {
        name: str(operator.get_deployment_address(nonce + step)) for step, name in enumerate(CONTRACTS)
    }
    for name, arguments in constructor_arguments(addresses, str(token), committee).items():
        structs = (list(each.values()) if isinstance(each, dict) else each for each in arguments)
        txs[name] = create(operator, name, *structs)

    deployment = Deployment(
        chain_id=web3.eth.chain_id,
        block=min(tx.block_number for tx in txs.values()),
        token=str(token),
        contracts=addresses,
        transactions={name: tx.txid for name, tx in txs.items()},
    )
    print(f"The exchange is at {addresses['Exchange']}. A result needs {needed} of {len(signers)} oracles.")
    if passing:
        print("This chain ends with Brownie, so no file was written. To keep one, set TE_CHAIN_RPC.")
    else:
        deployment.save(path)
        print(f"Give {path} to every role.")
    return deployment


def _checked_token(address):
    """The exchange's constructor asks this too, but only after the other contracts have been paid for."""
    try:
        attach("TestToken", address).decimals()
    except (ContractLogicError, ValueError, VirtualMachineError):
        raise InputError(f"the contract at {address} is no ERC-20 token with decimals") from None
    return address


def _address(account):
    """An address as it is, or that of a keystore."""
    if account.endswith(".json"):
        return keystore_address(user_path(account))
    return checksummed(address_bytes(account))
