"""The two ways to open a chain. Each loads its heavy libraries only when it is called."""

from te_chain.chain.base import GENESIS_TIME, LOCAL_CHAIN_ID, Chain


def embedded(*, chain_id: int = LOCAL_CHAIN_ID, time: int = GENESIS_TIME) -> Chain:
    """Starts a new chain in this process, with the given EIP-155 `chain_id`.

    Its clock stands at `time`, in Unix seconds, until `wait_until` moves it.
    """
    from te_chain.chain.embedded import EmbeddedChain

    return EmbeddedChain(chain_id, time)


def connect(
    url: str, chain_id: int | None = None, confirmations: int = 0, *, timeout_s: float = 300
) -> Chain:
    """Connects to the EVM node at the HTTP or HTTPS address `url`.

    A block counts once `confirmations` more are on top of it. `timeout_s` is how many seconds to wait for
    a transaction to be mined, and for each confirmation. Raises InputError for a malformed address, and
    ChainError if the node cannot be reached or is on another chain than `chain_id`.
    """
    from te_chain.chain.remote import RemoteChain

    return RemoteChain(url, chain_id, confirmations, timeout_s)
