"""Read the TOML files of prices and of a vehicle's limits. Import this on first use: it loads pydantic."""

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    StringConstraints,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from cdgeo.decimals import is_ambiguous
from cdgeo.errors import InputError
from cdgeo.model.costs import Prices
from cdgeo.model.money import CURRENCY_PATTERN, parse_money
from cdgeo.model.vehicle_limits import VEHICLES, VehicleLimits
from cdgeo.site.readers.text import decode_text

MAX_FILE_BYTES = 100_000  # a larger file has some other format
MAX_RATE = 1e15  # no rate is this large, in any currency
_WORD_PROCESSOR_CHARACTERS = str.maketrans("“”„\N{NO-BREAK SPACE}", '""" ')

type _Rate = Annotated[float, Field(ge=0, lt=MAX_RATE)]


class _Schema(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, defer_build=True)


class _VehicleSchema(_Schema):
    """The ranges run from a laden truck on ice to a racing car."""

    acceleration: float = Field(ge=0.1, le=15)
    braking: float = Field(ge=0.5, le=20)
    friction: float = Field(ge=0.05, le=2)
    top_speed_kmh: float = Field(ge=10, le=400)


class _PricesSchema(_Schema):
    currency: Annotated[
        str, StringConstraints(strip_whitespace=True, to_upper=True, pattern=f"^({CURRENCY_PATTERN})$")
    ]
    road_m: float = Field(gt=0, lt=MAX_RATE)  # other work items are weighed against road
    barrier_line_m: _Rate
    closure: _Rate
    gate: _Rate

    @field_validator("road_m", "barrier_line_m", "closure", "gate", mode="before")
    @classmethod
    def parse_rate(cls, value: object, info: ValidationInfo) -> object:
        """Accept an amount of money as text, if it is in the file's currency."""
        if not (isinstance(value, str) and (money := parse_money(value))):
            return value
        if not money.is_in_currency(currency := info.data.get("currency", "")):
            raise ValueError(f"the currency is {currency}")
        return money.amount


def read_vehicle(vehicle: object) -> VehicleLimits:
    """Return the limits for `vehicle`: a name, a TOML file or a dict. Raise InputError if it is invalid."""
    if isinstance(vehicle, str) and vehicle.strip().lower() in VEHICLES:
        return VEHICLES[vehicle.strip().lower()]
    if isinstance(vehicle, str) and re.fullmatch(r"[\w -]{0,50}", vehicle) and not Path(vehicle).is_file():
        raise InputError(
            f"There is no vehicle {vehicle!r}. Choose {' or '.join(VEHICLES)}, or name a TOML file."
        )
    if isinstance(vehicle, Mapping):
        return VehicleLimits(**_validate_table(vehicle, _VehicleSchema, "the vehicle", "vehicle"))
    source, text = _read_text(vehicle, "vehicle")
    return VehicleLimits(**_validate_table(_parse_toml(text, source), _VehicleSchema, source, "vehicle"))


def read_prices(prices: object) -> Prices:
    """Return the rates in `prices`, a TOML file or a dict. Raise InputError if one is missing or invalid."""
    if isinstance(prices, Mapping):
        return Prices(**_validate_table(prices, _PricesSchema, "the prices", "prices"))
    source, text = _read_text(prices, "prices")
    for line in text.splitlines():
        if "." in (value := line.partition("#")[0].partition("=")[2].strip()) and is_ambiguous(value):
            raise InputError(
                f"In {source}, the point in `{line.strip()}` could mark thousands or decimals. "
                "Write the rate with no separator, or with two decimals."
            )
    return Prices(**_validate_table(_parse_toml(text, source), _PricesSchema, source, "prices"))


def _read_text(path: object, option: str) -> tuple[str, str]:
    """Return the name of `path` for messages, and its text."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The {option} must be a TOML file or a dict, not {path!r}.")
    source = os.fspath(path)
    try:
        with Path(source).expanduser().open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read the {option} from {source}: {reason}.") from error
    if len(content) > MAX_FILE_BYTES or content.startswith(b"PK\x03\x04"):
        raise InputError(
            f"{source} is not a short text file. The {option} must be TOML: lines of `key = value`."
        )
    return source, "\n".join(decode_text(content, source).translate(_WORD_PROCESSOR_CHARACTERS).splitlines())


def _parse_toml(text: str, source: str) -> Mapping[str, Any]:
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = text.split("\n")[getattr(error, "lineno", 0) - 1].strip()
        raise InputError(
            f"Cannot read `{line[:80]}` in {source}: {error}. Each line must be `key = value`, with text in "
            "quotes, and numbers with no unit or separator."
        ) from None
    first_value = next(iter(table.values()), None)
    return first_value if len(table) == 1 and isinstance(first_value, dict) else table  # under one heading


def _validate_table(
    table: Mapping[Any, Any], schema: type[_Schema], source: str, option: str
) -> dict[str, Any]:
    """Return `table` as `schema` reads it, with keys in any case, or raise InputError for its first error."""
    normalized = {str(key).strip().lower(): value for key, value in table.items()}
    if len(normalized) < len(table):
        raise InputError(f"In {source}, a key is given twice, in different cases. Delete one.")
    keys = list(schema.model_fields)
    if unknown := [key for key in normalized if key not in keys]:
        matches = difflib.get_close_matches(unknown[0], keys, n=1)
        hint = f"Is {matches[0]} meant?" if matches else f"The keys are {', '.join(keys)}."
        raise InputError(f"In {source}, {unknown[0]!r} is not a known key. {hint}")
    try:
        return schema.model_validate(normalized).model_dump()
    except ValidationError as errors:
        error = errors.errors()[0]
    key = str(error["loc"][0])
    if error["type"] == "missing":
        raise InputError(f"In {source}, {key} must be given. `cdgeo example {option}` writes a file to edit.")
    if isinstance(cause := error.get("ctx", {}).get("error"), InputError):  # already a full sentence
        raise InputError(f"In {source}, {key} is invalid. {cause}")
    reason = error["msg"].replace("Input", "it").removeprefix("Value error, ")
    reason = 'it should be a code, such as "USD"' if key == "currency" else reason
    raise InputError(f"In {source}, {key} is {normalized[key]!r}, but {reason}.")
