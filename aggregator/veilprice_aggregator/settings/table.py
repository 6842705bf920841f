"""What every table of the settings file has in common."""

from decimal import Decimal
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from veilprice.protocol.limits import MAX_MAGNITUDE


class Table(BaseModel):
    """A TOML table: frozen, with no unknown keys and no non-finite numbers."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _decimal_as_written(value: object) -> object:
    return repr(value) if isinstance(value, float) else value


def _fits_a_sheet(value: float) -> float:
    if abs(value) > MAX_MAGNITUDE:
        raise ValueError(f"must be at most {MAX_MAGNITUDE:g} in size, not {value:g}")
    return value


def _in_hundredths(value: Decimal) -> Decimal:
    if value != round(value, 2):
        raise ValueError(f"may have at most two decimal places, not {value}")
    return value


# Strict, or `true` would pass for 1. A `ge` or `le` here would override those of the field that uses the type.
Number = Annotated[float, Field(strict=True), AfterValidator(_fits_a_sheet)]
Count = Annotated[int, Field(strict=True)]
Money = Annotated[Decimal, BeforeValidator(_decimal_as_written), Field(ge=0, le=10**15)]
Percent = Annotated[
    Decimal, BeforeValidator(_decimal_as_written), Field(ge=-99, le=10_000), AfterValidator(_in_hundredths)
]
