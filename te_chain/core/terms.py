"""The rules of one round that the contracts enforce."""

from dataclasses import dataclass, field

from te_chain.core.rules import Rule as Rule
from te_chain.core.units import BPS

MAX_PERIODS = 255
# The earn split's tiers, lowest first: the non-, least, third, second and most valuable player.
TIERS = ("NVP", "LVP", "TVP", "SVP", "MVP")


@dataclass(frozen=True)
class EarnSplit:
    """The z-scores between the five tiers, the share that each keeps, and the provider's part of the rest."""

    z_bounds_milli: tuple[int, ...] = (-1250, -1000, 1000, 1250)
    keep_bps: tuple[int, ...] = (0, 2500, 5000, 7500, BPS)
    provider_bps: int = 2000


NO_SPLIT = EarnSplit(keep_bps=(BPS,) * len(TIERS))


@dataclass(frozen=True, kw_only=True)
class Terms:
    """Fixed when a round opens."""

    rule: Rule
    start_utc_s: int
    periods: int = 1
    period_s: int = 3600
    price_floor_nano: int
    price_cap_nano: int  # in a flexibility round, the reward
    bond_price_nano: int  # locked for each kWh that a player offers
    shortfall_price_nano: int  # paid by a player that nets less export than scheduled
    surplus_price_nano: int  # paid to a player that nets more
    max_loss_j: int = 0  # a period's losses stay within this plus `max_loss_bps` of the energy sold
    max_loss_bps: int = 0
    request_j: int = 0  # the reduction that a flexibility round asks for
    downward: bool = False  # whether it asks for less net export, not more
    earn: EarnSplit = NO_SPLIT
    # Whether a nodal period may declare losses a few joules below zero. Version 1 contracts refuse them.
    negative_rounding: bool = field(default=True, compare=False)
    # Whether a nodal round is to name the verifier when it opens. With None, it does if the gas is moderate.
    wants_proof: bool | None = field(default=None, compare=False)

    @property
    def end_utc_s(self) -> int:
        return self.start_utc_s + self.periods * self.period_s
