"""The errors that users see. The command line prints their message and exits with their status."""


class TeChainError(Exception):
    """The base of every error that te-chain can explain. Its message names the cause.

    Attributes:
        exit_status: What the command line exits with: 2 for an InputError, and otherwise 1.
    """

    exit_status = 1


class InputError(TeChainError):
    """A file, argument or value is wrong. The message names the place and the cause."""

    exit_status = 2


class MarketError(TeChainError):
    """The market has no acceptable result."""


class ChainError(TeChainError):
    """The chain could not be reached, or refused a transaction."""
