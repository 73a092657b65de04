"""All that is fixed when a round opens, and its form in the contracts."""

from dataclasses import dataclass
from typing import Any

from te_chain.core.terms import EarnSplit, Rule, Terms
from te_chain.ledger.deployment import NOBODY

NO_HASH = bytes(32)
_ABSENT_IN_VERSION_1 = {"downward": False, "voidWindowS": 0, "networkHash": NO_HASH, "fixedLoadHash": NO_HASH}


@dataclass(frozen=True, kw_only=True)
class Opening:
    """Times are seconds since 1970, UTC."""

    terms: Terms
    bus_count: int
    gate_closes: int
    result_deadline: int
    meter_deadline: int
    sponsor_bond_units: int  # the DSO's bond, or a requester's escrow
    reveal_window_s: int = 0  # after the gate, for sealed bids; with none they are not taken
    reveal_bond_micro: int = 0
    verifier: str = NOBODY
    # Version 1 has none of these.
    void_window_s: int = 0  # how long an arbiter has to void the result, if the committee has one
    network_hash: bytes = NO_HASH  # what the verifier checks against
    fixed_load_hash: bytes = NO_HASH  # what a retailer's standing bid places

    @property
    def book_closes(self) -> int:
        return self.gate_closes + self.reveal_window_s

    @property
    def is_proven(self) -> bool:
        """Whether the verifier contract must prove the round's result."""
        return self.verifier != NOBODY and self.network_hash != NO_HASH

    @property
    def oracles_late_at(self) -> int:
        """The time from which a proven result needs no oracle."""
        return (self.book_closes + self.result_deadline) // 2

    def to_struct(self) -> dict[str, Any]:
        terms = self.terms
        return {
            "bidding": {
                "rule": int(terms.rule),
                "periods": terms.periods,
                "periodS": terms.period_s,
                "busCount": self.bus_count,
                "gateCloses": self.gate_closes,
                "revealWindowS": self.reveal_window_s,
                "priceFloor": terms.price_floor_nano,
                "priceCap": terms.price_cap_nano,
                "bondPrice": terms.bond_price_nano,
            },
            "deliveryStart": terms.start_utc_s,
            "resultDeadline": self.result_deadline,
            "meterDeadline": self.meter_deadline,
            "shortfallPrice": terms.shortfall_price_nano,
            "surplusPrice": terms.surplus_price_nano,
            "maxLossJ": terms.max_loss_j,
            "maxLossBps": terms.max_loss_bps,
            "requestJ": terms.request_j,
            "sponsorBond": self.sponsor_bond_units,
            "revealBondMicro": self.reveal_bond_micro,
            "providerBps": terms.earn.provider_bps,
            "earn": {"zBounds": terms.earn.z_bounds_milli, "keepBps": terms.earn.keep_bps},
            "verifier": self.verifier,
            "voidWindowS": self.void_window_s,
            "downward": terms.downward,
            "networkHash": self.network_hash,
            "fixedLoadHash": self.fixed_load_hash,
        }

    @classmethod
    def from_struct(cls, struct: dict[str, Any], version: int) -> "Opening":
        """Reads a round's terms, as that version of the contracts gives them."""
        if version == 1:
            struct = _ABSENT_IN_VERSION_1 | struct
        bidding, earn = struct["bidding"], struct["earn"]
        terms = Terms(
            rule=Rule(bidding["rule"]),
            start_utc_s=struct["deliveryStart"],
            periods=bidding["periods"],
            period_s=bidding["periodS"],
            price_floor_nano=bidding["priceFloor"],
            price_cap_nano=bidding["priceCap"],
            bond_price_nano=bidding["bondPrice"],
            shortfall_price_nano=struct["shortfallPrice"],
            surplus_price_nano=struct["surplusPrice"],
            max_loss_j=struct["maxLossJ"],
            max_loss_bps=struct["maxLossBps"],
            request_j=struct["requestJ"],
            downward=struct["downward"],
            negative_rounding=version > 1,
            earn=EarnSplit(tuple(earn["zBounds"]), tuple(earn["keepBps"]), struct["providerBps"]),
        )
        return cls(
            terms=terms,
            bus_count=bidding["busCount"],
            gate_closes=bidding["gateCloses"],
            result_deadline=struct["resultDeadline"],
            meter_deadline=struct["meterDeadline"],
            sponsor_bond_units=struct["sponsorBond"],
            reveal_window_s=bidding["revealWindowS"],
            reveal_bond_micro=struct["revealBondMicro"],
            verifier=struct["verifier"],
            void_window_s=struct["voidWindowS"],
            network_hash=struct["networkHash"],
            fixed_load_hash=struct["fixedLoadHash"],
        )
