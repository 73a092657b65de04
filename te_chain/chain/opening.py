"""The two ways to open a chain. Each loads its heavy libraries only when it is called."""

from te_chain.chain.base import GENESIS_TIME, LOCAL_CHAIN_ID, Chain


def embedded(*, chain_id: int = LOCAL_CHAIN_ID, time: int = GENESIS_TIME) -> Chain:
    """Starts a new chain in this process.

    Args:
        chain_id: Its EIP-155 chain id.
        time: Where its clock stands, in Unix seconds, until `wait_until` moves it.

    Returns:
        The chain.
    """
    from te_chain.chain.embedded import EmbeddedChain

    return EmbeddedChain(chain_id, time)


def connect(
    url: str, chain_id: int | None = None, confirmations: int = 0, *, timeout_s: float = 300
) -> Chain:
    """Connects to an EVM node.

    Args:
        url: Its HTTP or HTTPS address.
        chain_id: The chain that it must be on. By default, any.
        confirmations: A block counts once this many more are on top of it.
        timeout_s: The seconds to wait for a transaction to be mined, and for each confirmation.

    Returns:
        The chain.

    Raises:
        InputError: The address is malformed.
        ChainError: The node cannot be reached, or is on another chain.
    """
    from te_chain.chain.remote import RemoteChain

    return RemoteChain(url, chain_id, confirmations, timeout_s)
