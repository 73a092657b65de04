"""The oracle: follows rounds, clears them, verifies and signs results, and settles."""

from te_chain.client.oracle.service import Oracle

__all__ = ["Oracle"]
