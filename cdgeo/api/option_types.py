"""The value types of options, each with its parser, validation and serializer."""

import math
import numbers
import re
from collections.abc import Callable, Iterable
from typing import Any

from cdgeo import units
from cdgeo.errors import InputError
from cdgeo.model.costs import Budget, Prices
from cdgeo.model.money import parse_money
from cdgeo.model.secure_goal import SecureGoal
from cdgeo.model.vehicle_limits import VEHICLES, VehicleLimits
from cdgeo.optimization.rules import RoadRules, get_explicit_rules
from cdgeo.optimization.search.tuning import collect_tuning_overrides, parse_tuning
from cdgeo.option import OptionType


def make_integer_type(minimum: int) -> OptionType:
    """Return the option type for integers of at least `minimum`."""

    def parse_integer(value: object, name: str) -> int:
        if not isinstance(value, numbers.Integral) or int(value) < minimum:
            raise InputError(f"The {name} must be an integer of at least {minimum}, not {value!r}.")
        return int(value)

    return OptionType("N", parse_integer)


def make_choice_type(*choices: str) -> OptionType:
    """Return the option type for a string in `choices`."""

    def parse_choice(value: object, name: str) -> str:
        if (choice := str(value).strip().lower()) not in choices:
            raise InputError(f"The {name} cannot be {value!r} on a site. Choose one of {', '.join(choices)}.")
        return choice

    return OptionType("NAME", parse_choice)


def make_list_type(item_type: OptionType) -> OptionType:
    """Return the option type for a list of `item_type`, which may be one comma-separated string."""

    def parse_list(values: Any, name: str) -> list[Any]:
        if isinstance(values, str):
            values = [part for part in _split_list(values) if part.strip()]
        items = list(values) if isinstance(values, Iterable) else [values]
        if not items:
            raise InputError(f"The list of {name} is empty. Give at least one value, or omit the option.")
        return [item_type.parse(value, name) for value in items]

    return OptionType("LIST", parse_list, lambda values: list(map(item_type.serialize, values)))


def _split_list(text: str) -> list[str]:
    """Split `text` at commas and semicolons. If it has a currency, thousands separators do not split."""
    has_money = any((money := parse_money(part)) and money.currency for part in re.split(r"[,;]", text))
    return re.split(r";|(?<!\d),|,(?!\d{3}(?!\d))" if has_money else r"[,;]", text)


def _make_positive_type(metavar: str, parse: Callable[..., float]) -> OptionType:
    return OptionType(metavar, lambda value, name: units.require_positive(parse(value, name=name), name))


def _parse_warning(value: units.Quantity, name: str) -> units.Quantity:
    """Parse `value` as a duration, returned as a string, or as a distance, returned in metres."""
    try:
        return f"{units.parse_duration(value)!r}s" if units.is_duration(value) else units.parse_length(value)
    except InputError:
        raise InputError(
            f"Cannot read {value!r} as a warning. Write a time, such as 90s, or a distance, such as 1200m."
        ) from None


def _parse_fraction(value: object, name: str) -> float:
    if not (isinstance(value, numbers.Real) and math.isfinite(value) and float(value) >= 0):
        raise InputError(f"The {name} is {value!r}. Give a fraction of the cost of new road, such as 0.1.")
    return float(value)


def _validate_rules(value: object, name: str) -> RoadRules:
    if not isinstance(value, RoadRules):
        raise InputError(f"The rules must be a cdgeo.RoadRules, not a {type(value).__name__}.")
    return value


def _parse_prices(value: object, name: str) -> Prices:
    from cdgeo.api.parameter_files import read_prices  # pydantic would slow --help by half

    return read_prices(value)


def _parse_vehicle(value: object, name: str) -> VehicleLimits:
    from cdgeo.api.parameter_files import read_vehicle

    return read_vehicle(value)


def _serialize_vehicle(limits: VehicleLimits) -> str | dict[str, float]:
    return next((name for name, preset in VEHICLES.items() if preset == limits), limits._asdict())


def _parse_rasters(value: Any, name: str) -> str | list[str] | None:
    from cdgeo.site.terrain.rasters import serialize_raster_paths

    return serialize_raster_paths(value)


def _parse_crs(value: object, name: str) -> Any:
    import pyproj

    try:
        return pyproj.CRS(value)
    except pyproj.exceptions.CRSError:
        raise InputError(f"Cannot read {value!r} as the output CRS. Write it like EPSG:32611.") from None


TEXT = OptionType("TEXT", lambda value, _: " ".join(str(value).split()) or None)
SWITCH = OptionType("SWITCH", lambda value, _: bool(value))
COST = OptionType("COST", lambda value, _: Budget.parse(value), str)
PRICES = OptionType("FILE", _parse_prices, lambda prices: prices._asdict())
VEHICLE = OptionType("VEHICLE", _parse_vehicle, _serialize_vehicle)
SECURE = OptionType("GOAL", lambda value, _: SecureGoal.parse(value), str, accepts_none=True)
DETOUR = OptionType("FACTOR", lambda value, _: RoadRules(max_detour=value).max_detour)
NON_NEGATIVE_LENGTH = OptionType("LENGTH", lambda value, name: units.parse_length(value, name=name))
LENGTH = _make_positive_type("LENGTH", units.parse_length)
TIME = _make_positive_type("TIME", units.parse_duration)
SPEED = _make_positive_type("SPEED", units.parse_speed)._replace(
    serialize=lambda speed: f"{units.to_kmh(speed):.12g}km/h"
)
WARNING = OptionType("TIME", _parse_warning)
FRACTION = OptionType("SHARE", _parse_fraction)
RASTER = OptionType("RASTER", _parse_rasters)
CRS = OptionType("CRS", _parse_crs, lambda crs: crs.to_string())
ROAD_RULES = OptionType("PYTHON", _validate_rules, get_explicit_rules)
TUNING = OptionType("PYTHON", lambda value, _: parse_tuning(value), collect_tuning_overrides)
