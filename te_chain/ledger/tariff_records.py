"""Tariffs and memberships as the ledger holds them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from te_chain.core.tariff import Fees, Tariff
from te_chain.ledger.documents import UnreadableError, compact_json, parse_json

NOT_LEFT = 2**32 - 1


@dataclass(frozen=True, kw_only=True)
class PublishedTariff:
    """A tariff with the accounts that it pays. Once it has been ended early, `tariff` has that end."""

    tariff: Tariff
    supplier: str
    dso: str  # receives the network fee
    tax_account: str
    timezone: str = "UTC"
    currency: str | None = None
    number: int = 0  # these two are known once it is published
    published_at: int = 0

    def to_arguments(self) -> tuple[dict[str, Any], list[dict[str, int]], bytes]:
        """Returns the arguments of `publishTariff`."""
        tariff, fees = self.tariff, self.tariff.fees
        struct = {
            "start": tariff.start_utc_s,
            "end": tariff.end_utc_s,
            "publishedAt": 0,
            "intervalS": tariff.interval_s,
            "meteringS": tariff.metering_s,
            "finalS": tariff.final_s,
            "coverMicro": tariff.cover_micro,
            "importBounds": dict(zip(("lowest", "highest"), tariff.import_bounds_nano, strict=True)),
            "exportBounds": dict(zip(("lowest", "highest"), tariff.export_bounds_nano, strict=True)),
            "supplier": self.supplier,
            "importPrice": tariff.import_price_nano,
            "exportPrice": tariff.export_price_nano,
            "dso": self.dso,
            "networkFee": fees.network_fee_nano,
            "standingCharge": fees.standing_charge_nano,
            "taxAccount": self.tax_account,
            "tax": fees.tax_nano,
        }
        document = compact_json({"format": 2, "timezone": self.timezone, "currency": self.currency})
        return struct, [{"start": start, "end": end} for start, end in tariff.odd_days], document

    @classmethod
    def from_event(cls, args: Mapping[str, Any]) -> "PublishedTariff":
        """Reads `TariffPublished`. The document only labels it, so one that cannot be read is left out."""
        struct, document = args["tariff"], {}
        with suppress(UnreadableError):
            document = parse_json(args["document"])
        labels = {key: text for key in ("timezone", "currency") if isinstance(text := document.get(key), str)}
        tariff = Tariff(
            start_utc_s=struct["start"],
            end_utc_s=struct["end"],
            interval_s=struct["intervalS"],
            import_price_nano=struct["importPrice"],
            export_price_nano=struct["exportPrice"],
            import_bounds_nano=(struct["importBounds"]["lowest"], struct["importBounds"]["highest"]),
            export_bounds_nano=(struct["exportBounds"]["lowest"], struct["exportBounds"]["highest"]),
            odd_days=tuple((day["start"], day["end"]) for day in args["oddDays"]),
            fees=Fees(struct["standingCharge"], struct["networkFee"], struct["tax"]),
            cover_micro=struct["coverMicro"],
            metering_s=struct["meteringS"],
            final_s=struct["finalS"],
        )
        return cls(
            tariff=tariff,
            supplier=struct["supplier"],
            dso=struct["dso"],
            tax_account=struct["taxAccount"],
            timezone=labels.get("timezone", "UTC"),
            currency=labels.get("currency"),
            number=args["number"],
            published_at=struct["publishedAt"],
        )


@dataclass(frozen=True)
class Membership:
    """An account's acceptance of one tariff, and the capacity that its readings are held to."""

    from_utc_s: int
    until_utc_s: int  # `NOT_LEFT` until it gives notice
    import_w: int
    export_w: int

    def covers(self, day_start_utc_s: int) -> bool:
        """Tells whether the tariff's day that starts then is billed."""
        return self.from_utc_s <= day_start_utc_s < self.until_utc_s
