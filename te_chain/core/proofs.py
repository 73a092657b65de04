"""A proof of a nodal result, in the packed form that the verifier contract reads.

contracts/proof/Records.sol gives the layouts.
"""

from dataclasses import dataclass
from enum import IntEnum


class Proof(IntEnum):
    """What the verifier contract has proven of a result. The values are the contract's."""

    NONE = 0
    STATIONARY = 1  # the power flow, the limits and the first-order (KKT) conditions hold
    GLOBAL = 2  # and no dispatch is better


@dataclass(frozen=True)
class PackedNetwork:
    """A round's network and fixed load, which its terms commit to."""

    base_w: int  # the watts in one per unit
    slots: int  # how many buses the contract keeps open at once
    loss_tolerance_j: int  # what rounding may add to the error of the declared losses
    pages: tuple[bytes, ...]
    loads: tuple[bytes, ...]  # by period and then by page


@dataclass(frozen=True)
class Segment:
    """One period at the buses of one page."""

    claims: bytes  # the result's fills and prices
    states: bytes  # voltages and marginal costs
    multipliers: bytes


@dataclass(frozen=True)
class Witness:
    """All that the contract needs to prove one result."""

    network: PackedNetwork
    segments: tuple[Segment, ...]  # by period and then by page
