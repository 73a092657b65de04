"""The verifier contract's number formats, and a network's admittances in them.

Every machine must pack a network to the same bytes. So this uses only integers, fractions and the four basic
operations on floats, which round alike everywhere.
"""

import math
from fractions import Fraction
from typing import NamedTuple

from te_chain.grid.network import Branch

# The fractional bits of each quantity.
VOLTAGE_BITS = 86
PRODUCT_BITS = 140  # of two voltages
ADMITTANCE_BITS = 48
POWER_BITS = 80
LOAD_BITS = 48
LIMIT_BITS = 40
BAND_BITS = 38  # the limits on a squared voltage
COST_BITS = 56
GRADIENT_BITS = 32
END_MULTIPLIER_BITS = 16

Pair = tuple[int, int]  # a complex number


class End(NamedTuple):
    """One end of a branch. The current into it is `own * V(here) - transfer * V(there)`."""

    own: Pair
    transfer: Pair
    limit: int  # zero for none


def fixed(value: float, bits: int) -> int:
    """The nearest number with this many fractional bits."""
    return round(math.ldexp(value, bits))


def admittance(g_pu: float, b_pu: float, rebase: float) -> Pair:
    """`rebase` is the network's base power over the contract's."""
    return fixed(g_pu * rebase, ADMITTANCE_BITS), fixed(b_pu * rebase, ADMITTANCE_BITS)


def branch_ends(branch: Branch, rebase: float, base_w: int) -> tuple[End, End]:
    """A branch's `from` end and its `to` end."""
    squared = branch.r_pu * branch.r_pu + branch.x_pu * branch.x_pu
    g, b = forward = backward = admittance(branch.r_pu / squared, -branch.x_pu / squared, rebase)
    shunt_g, shunt_b = admittance(branch.g_from_pu, branch.b_from_pu, rebase)
    at_from = (g + shunt_g, b + shunt_b)
    shunt_g, shunt_b = admittance(branch.g_to_pu, branch.b_to_pu, rebase)
    if branch.tap_ratio != 1 or branch.shift_deg:
        # Rounding these as floats would give a stiff transformer a shunt that it does not have.
        ratio = Fraction(branch.tap_ratio)
        cos, sin = (part / ratio for part in _rotation(branch.shift_deg))
        at_from = (round(at_from[0] / ratio**2), round(at_from[1] / ratio**2))
        forward = (round(g * cos - b * sin), round(b * cos + g * sin))
        backward = (round(g * cos + b * sin), round(b * cos - g * sin))
    return (
        End(at_from, forward, _limit(branch.limit_from_kva, base_w)),
        End((g + shunt_g, b + shunt_b), backward, _limit(branch.limit_to_kva, base_w)),
    )


def _limit(limit_kva: float | None, base_w: int) -> int:
    """A limit past 65,536 per unit, which no feeder could reach, is held there."""
    if limit_kva is None or limit_kva == math.inf:
        return 0
    return min(max(fixed(limit_kva * 1000 / base_w, LIMIT_BITS), 1), 2**56 - 1)


def _rotation(degrees: float) -> tuple[Fraction, Fraction]:
    """The cosine and the sine to 100 bits, by their series."""
    one = 1 << 128
    angle = fixed(math.remainder(degrees, 360) * math.pi / 180, 128)
    sums, term = [0, 0, 0, 0], one
    for power in range(60):
        sums[power % 4] += term
        term = term * angle // (one * (power + 1))
    return Fraction(sums[0] - sums[2], one), Fraction(sums[1] - sums[3], one)
