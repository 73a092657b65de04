"""Undoes a side effect of importing the Ethereum libraries."""

import sys

_EVM_FRAMES = 12 * 1024  # what py-evm asks for, to reach the EVM's call depth of 1024


def restore_recursion_limit() -> None:
    """py_ecc lifts the limit to 100,000, at which deeply nested JSON crashes Python instead of raising."""
    sys.setrecursionlimit(min(sys.getrecursionlimit(), _EVM_FRAMES))
