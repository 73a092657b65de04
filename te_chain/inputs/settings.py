"""The scenario keys that all markets share."""

from datetime import tzinfo
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationInfo,
    field_validator,
    model_validator,
)

from te_chain.core.terms import NO_SPLIT, EarnSplit
from te_chain.core.units import BPS, MAX_PRICE_NANO, NANO
from te_chain.inputs.times import Clock, parse_time, zone_named

DEFAULT_START = "2025-01-01 00:00"
MAX_LOAD_SCALE = 1000

Price = Annotated[float, Field(ge=-(MAX_PRICE_NANO // NANO), le=MAX_PRICE_NANO // NANO)]
DateOrderKey = Literal["day-first", "month-first"]
Share = Annotated[float, Field(ge=0, le=1)]
_ZScore = Annotated[float, Field(ge=-30, le=30)]
LoadScale = Annotated[float, Field(ge=0, le=MAX_LOAD_SCALE)]


def _known_zone(name: str) -> str:
    zone_named(name)
    return name


_Zone = Annotated[str, AfterValidator(_known_zone)]


class Section(BaseModel):
    """A group of keys in a scenario. A key that it does not declare is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


class Replacement(Section):
    """The meter that took over from another."""

    by: str = Field(description="The new meter.")
    at: str = Field(description="When it took over. The old meter counts until then, and the new from then.")


class MeterLayout(Section):
    """How a meter file is laid out, where its content does not say."""

    timezone: _Zone | None = Field(
        default=None, description="The zone of the file's times, if not the scenario's."
    )
    date_order: DateOrderKey | None = Field(
        default=None, description="Whether 03/04/2025 is in April or in March."
    )
    unit: str | None = Field(
        default=None, description="Of a `value` column, such as kWh or W, if the file states none."
    )
    values: Literal["intervals", "registers"] | None = Field(
        default=None, description="Whether energy is for each interval or a running total."
    )
    rows: dict[str, str] = Field(
        default={},
        description="What each cell of the `direction` column means, such as import, export or ignore.",
    )
    qualities: dict[str, Literal["actual", "estimated", "missing", "zero"]] = Field(
        default={},
        description="What each cell of the `quality` column means. `zero` reads an empty value as 0.",
    )
    step_minutes: Annotated[int, Field(ge=1, le=1440)] | Literal["varies"] | None = Field(
        default=None,
        description="The length of an interval where rows give one time, or `varies` if it changes.",
    )
    interval_columns: str | None = Field(
        default=None,
        description="What the values are, such as import_kwh, where each interval of a day has a column.",
    )
    replaced: dict[str, Replacement] = Field(
        default={}, description="Each meter that another took over from."
    )
    overrule_headings: bool = Field(
        default=False,
        description="Believes meter_columns even where a heading states another unit or direction.",
    )


class SeriesFile(Section):
    """A series of power or prices in a file."""

    file: str = Field(description="A table with a value for each period or time.")
    column: str | None = Field(
        default=None, description="The values' heading, if it is not `price` or `power_kw`."
    )
    unit: str | None = Field(default=None, description="Such as kW or EUR/MWh, if the file declares none.")
    scale: float = Field(default=1, ge=-1e6, le=1e6, description="Multiplies each value.")
    add: float = Field(
        default=0, ge=-1e7, le=1e7, description="Added after scaling, in kW or as a price for a kWh."
    )
    timezone: _Zone | None = Field(
        default=None, description="The zone of the file's times, if not the scenario's."
    )
    date_order: DateOrderKey | None = Field(
        default=None, description="Whether 03/04/2025 is in April or in March."
    )
    time_column: str | None = Field(
        default=None, description="The heading of each row's start, or of its whole span."
    )
    end_column: str | None = Field(default=None, description="The heading of each row's end.")
    area: str | None = Field(
        default=None, description="The bidding zone or region, in a file that has several."
    )
    area_column: str | None = Field(
        default=None, description="The heading under which each row names its area."
    )


class PriceFile(SeriesFile):
    """A series of prices in a file."""


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, int | float | str) else value


def _price_form(value: Any) -> str:
    return "a file" if isinstance(value, dict | PriceFile) else "prices"


TariffPrices = Annotated[
    Annotated[
        tuple[Price, ...],
        Field(min_length=1, max_length=1440),
        BeforeValidator(_listed, json_schema_input_type=Price | tuple[Price, ...]),
        Tag("prices"),
    ]
    | Annotated[PriceFile, Tag("a file")],
    Discriminator(_price_form),
]


class Tariffs(Section):
    """What a connection pays and earns for energy that it has not traded. It is settled by local day."""

    import_price: TariffPrices = Field(
        description="Paid for a kWh drawn: one price, a list over the local day, or a file."
    )
    export_price: TariffPrices = Field(description="Earned for a kWh fed in, given in the same way.")
    interval_minutes: int | None = Field(
        None, ge=5, le=60, description="The metering interval. By default the period, and at most an hour."
    )
    highest_price: Price | None = Field(
        None, description="Members consent to daily prices up to this. By default, the highest given here."
    )
    lowest_price: Price | None = Field(
        None, description="Members consent to daily prices down to this. By default, the lowest given here."
    )
    standing_charge: float = Field(0, ge=0, le=10_000, description="Paid by each member for each day.")
    network_fee: Annotated[Price, Field(ge=0)] = Field(
        0, description="Paid to the DSO for each kWh that a meter imports."
    )
    tax: Annotated[Price, Field(ge=0)] = Field(0, description="Paid for each kWh that a meter imports.")
    metering_days: int = Field(
        3,
        ge=1,
        le=60,
        description="The days to wait for a day's first readings, before paying its trades without.",
    )
    final_days: int = Field(35, ge=1, le=450, description="How many days later a reading can be corrected.")
    cover: float = Field(0, ge=0, le=1e9, description="The tokens that a member must keep in the escrow.")


class EarnSettings(Section):
    """How much of its earning each tier keeps."""

    z_bounds: tuple[_ZScore, _ZScore, _ZScore, _ZScore] = Field(
        (-1.25, -1, 1, 1.25), description="The z-scores between the tiers NVP, LVP, TVP, SVP and MVP."
    )
    keep: tuple[Share, Share, Share, Share, Share] = Field(
        (0, 0.25, 0.5, 0.75, 1), description="The share of its earning that each tier keeps, from NVP to MVP."
    )
    provider_share: Share = Field(
        0.2, description="The provider's share of the rest. The DSO gets the remainder."
    )

    @field_validator("z_bounds")
    @classmethod
    def _rising(cls, bounds: tuple[float, ...]) -> tuple[float, ...]:
        if list(bounds) != sorted(bounds):
            raise ValueError("the bounds must rise")
        return bounds


class Settings(Section):
    """Prices are in the market's currency for one kWh. Paths are relative to the scenario file."""

    format: Literal[1] = Field(1, description="The version of the scenario format.")
    description: str = Field("", description="One line that says what the scenario is.")
    market: str = Field(description="The market to run.")
    network: str | None = Field(None, description="A network file, a bundled model's name, or simbench:CODE.")
    phases: Literal[1, 3] = Field(
        1, description="3 models each phase of the network. Then a bus is also written 675.1 or 675.1.2."
    )
    ratings_kva: dict[str, Annotated[float, Field(gt=0, le=1e9)] | None] = Field(
        {}, description="Replaces the ratings of these lines or transformers. null lifts a rating."
    )
    raise_overloaded_ratings: bool = Field(
        False, description="Raises each rating that the network's own load breaks, to its next tenth."
    )
    vm_min_pu: float | None = Field(None, gt=0, le=2, description="Replaces every bus's lower voltage limit.")
    vm_max_pu: float | None = Field(None, gt=0, le=2, description="Replaces every bus's upper voltage limit.")
    bids: str | None = Field(None, description="The file of bids.")
    meters: str | tuple[str, ...] | None = Field(
        None,
        description="A file of meter readings, or a list of files of which each corrects the one before. "
        "Without one, all deliver on schedule.",
    )
    members: str | None = Field(
        None, description="A table of connections under the tariff: participant, bus, import_kw, export_kw."
    )
    meter_names: dict[str, str] = Field({}, description="The participant behind each meter or NMI.")
    meter_columns: dict[str, str] = Field({}, description="What the meter file's own headings mean.")
    meter_layout: MeterLayout = Field(
        MeterLayout(), description="How the meter file is laid out, where its content does not say."
    )
    currency: str | None = Field(None, max_length=16, description="The currency of every price, such as EUR.")
    token_decimals: int = Field(
        6, ge=0, le=18, description="The decimals of the token that settles the market."
    )
    timezone: _Zone = Field("UTC", description="The zone of times that name none, such as Europe/Berlin.")
    start: str = Field(DEFAULT_START, description="When the first period starts.")
    period_minutes: int = Field(60, ge=1, le=1440, description="The length of a period.")
    price_cap: Price | None = Field(None, description="The highest price. By default, far above every bid.")
    price_floor: Price | None = Field(None, description="The lowest price. By default, far below every bid.")
    bond_price: Price | None = Field(
        None, ge=0, description="Locked for each kWh that a player offers. By default, the shortfall price."
    )
    shortfall_price: Price | None = Field(
        None, description="Paid for each kWh of net export below schedule. By default, twice the highest bid."
    )
    surplus_price: Price | None = Field(
        None, description="Received for each kWh above schedule. By default, zero or the lowest bid if lower."
    )
    proof: bool | None = Field(
        None,
        description="Whether the verifier contract proves a nodal round's prices. By default it does, unless "
        "that would take over 200 million gas a round.",
    )
    max_loss_percent: float = Field(
        50,
        ge=0,
        le=100,
        description="A period's losses stay within this share of the energy sold, plus max_loss_kwh.",
    )
    max_loss_kwh: float | None = Field(
        None,
        ge=0,
        le=1e7,
        description="The fixed part of the bound on losses. By default, ample for the network.",
    )
    earn_split: bool | EarnSettings | None = Field(
        None,
        description="false, true, or the tiers' bounds and shares. By default, on in the nodal auction only.",
    )
    grid_capacity_kw: float | None = Field(
        None,
        gt=0,
        le=1e7,
        description="What a quantity of inf means. By default, more than could ever trade.",
    )
    tariffs: Tariffs | None = Field(
        None, description="Puts every connection under daily settlement at these prices."
    )
    seed: int = Field(0, ge=0, description="Makes anything random repeat.")

    @field_validator("description", mode="before")
    @classmethod
    def _may_be_empty(cls, text: Any) -> Any:
        return "" if text is None else text

    @field_validator("start")
    @classmethod
    def _one_moment(cls, text: str, info: ValidationInfo) -> str:
        parse_time(text, zone_named(info.data.get("timezone", "UTC")))
        return text

    @field_validator("*", mode="before")
    @classmethod
    def _flag_is_no_number(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, bool) and "bool" not in str(cls.model_fields[info.field_name or ""].annotation):
            raise ValueError("it cannot be true or false")
        return value

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for low, high in (
            ("price_floor", "price_cap"),
            ("surplus_price", "shortfall_price"),
            ("vm_min_pu", "vm_max_pu"),
        ):
            values = getattr(self, low), getattr(self, high)
            if None not in values and values[0] > values[1]:
                raise ValueError(f"{low} ({values[0]:g}) is above {high} ({values[1]:g})")
        return self

    @property
    def zone(self) -> tzinfo:
        return zone_named(self.timezone)

    @property
    def start_utc_s(self) -> int:
        return parse_time(self.start, self.zone)

    @property
    def period_s(self) -> int:
        return self.period_minutes * 60

    @property
    def clock(self) -> Clock:
        return Clock(self.start_utc_s, self.period_s, self.zone)

    def earn(self, by_default: bool) -> EarnSplit:
        split = by_default if self.earn_split is None else self.earn_split
        if isinstance(split, bool):
            return EarnSplit() if split else NO_SPLIT
        return EarnSplit(
            tuple(round(bound * 1000) for bound in split.z_bounds),
            tuple(round(share * BPS) for share in split.keep),
            round(split.provider_share * BPS),
        )
