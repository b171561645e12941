"""Parsing of quantities with units: 800m, 2500ft, 90s, 30mph, 8%."""

import math
import numbers
import re
from collections.abc import Mapping

from cdgeo.errors import InputError

Quantity = float | str

_FOOT_M, _MILE_M = 0.3048, 1609.344
_METRES = {
    **dict.fromkeys(["", "m", "metre", "metres", "meter", "meters"], 1.0),
    **dict.fromkeys(["km", "kilometre", "kilometres", "kilometer", "kilometers"], 1000.0),
    **dict.fromkeys(["ft", "foot", "feet"], _FOOT_M),
    **dict.fromkeys(["yd", "yard", "yards"], 3 * _FOOT_M),
    **dict.fromkeys(["mi", "mile", "miles"], _MILE_M),
}
_SECONDS = {
    **dict.fromkeys(["", "s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hour", "hours"], 3600.0),
}
_METRES_PER_SECOND = {
    **dict.fromkeys(["", "km/h", "kmh", "kph"], 1000 / 3600),
    **dict.fromkeys(["mph", "mi/h"], _MILE_M / 3600),
    "m/s": 1.0,
}
_NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d+)?)\s*(.*)")
# Hours, minutes and seconds. 1:30 is rejected, as it could be h:mm or m:ss.
_HMS_PATTERN = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_COMPOUND_DURATION = re.compile(r"(?:(\d+) ?h ?)?(?:(\d+) ?m(?:in)? ?)?(?:(\d+(?:\.\d+)?) ?s)?")


def parse_length(value: Quantity, *, name: str = "length") -> float:
    """Return a non-negative length in metres. A unitless `value` is in metres.

    `name` identifies the value in error messages.

    >>> parse_length("1.2km")
    1200.0
    """
    return _convert_quantity(value, _METRES, name, "800m, 12km or 2500ft")


def parse_duration(value: Quantity, *, name: str = "time") -> float:
    """Return a non-negative duration in seconds. A unitless `value` is in seconds.

    >>> parse_duration("1.5min")
    90.0
    >>> parse_duration("00:01:30"), parse_duration("1min 30s")
    (90.0, 90.0)
    """
    seconds = _parse_compound_duration(value)
    return _convert_quantity(value if seconds is None else seconds, _SECONDS, name, "90s, 2min or 00:01:30")


def parse_speed(value: Quantity, *, name: str = "speed") -> float:
    """Return a positive speed in metres per second. A unitless `value` is in km/h.

    >>> parse_speed(36)
    10.0
    """
    speed_mps = _convert_quantity(value, _METRES_PER_SECOND, name, "50km/h, 30mph or 14m/s")
    return require_positive(speed_mps, name)


def to_kmh(speed_mps: float) -> float:
    """Convert `speed_mps` to km/h, rounded to remove the floating-point error of parsing."""
    return round(speed_mps / _METRES_PER_SECOND["km/h"], 9)


def parse_grade(value: Quantity, *, name: str = "grade") -> float:
    """Return a slope as rise over run. A unitless `value` is that ratio, and must not exceed 1.

    >>> parse_grade("8%")
    0.08
    """
    slope = _convert_quantity(value, {"": 1.0, "%": 0.01}, name, "8% or 0.08")
    if slope > 1 and not _split_quantity(value)[1]:
        raise InputError(f"The {name} {value} would be steeper than 45°. For a percentage, write {slope:g}%.")
    return slope


def parse_multiple(value: Quantity, *, name: str = "multiple") -> float:
    """Return a non-negative factor. The suffix x in `value` is optional.

    >>> parse_multiple("1.5x")
    1.5
    """
    return _convert_quantity(value, dict.fromkeys(["", "x", "×"], 1.0), name, "2 or 1.5x")


def is_duration(value: Quantity) -> bool:
    """Return whether `value` has a time unit."""
    unit = _split_quantity(value)[1]
    return (bool(unit) and unit in _SECONDS) or _parse_compound_duration(value) is not None


def is_multiple(value: Quantity) -> bool:
    """Return whether `value` has the suffix x, as in 2x."""
    return _split_quantity(value)[1] in ("x", "×")


def require_positive(amount: float, name: str) -> float:
    """Return `amount`, or raise InputError if it is zero or negative."""
    if amount <= 0:
        raise InputError(f"The {name} must be more than zero, got {amount:g}.")
    return amount


def _parse_compound_duration(value: object) -> float | None:
    """Return the seconds in `value` if it combines several time units, and otherwise None."""
    text = value.strip().lower() if isinstance(value, str) else ""
    match = _HMS_PATTERN.fullmatch(text) or _COMPOUND_DURATION.fullmatch(text)
    if not match or match.groups().count(None) > 1:
        return None
    hours, minutes, seconds = (float(part or 0) for part in match.groups())
    return 3600 * hours + 60 * minutes + seconds


def _split_quantity(value: object) -> tuple[float, str]:
    """Return the number and the unit. The number is NaN if there is none."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            return float(value), ""
        except OverflowError:
            return math.inf, ""
    match = _NUMBER_AND_UNIT.fullmatch(value.strip().lower()) if isinstance(value, str) else None
    return (float(match[1]), match[2]) if match else (math.nan, "")


def _convert_quantity(value: Quantity, unit_factors: Mapping[str, float], name: str, examples: str) -> float:
    number, unit = _split_quantity(value)
    if unit not in unit_factors or not math.isfinite(number * unit_factors[unit]):
        hint = ", with a decimal point and no comma" if "," in unit else ""
        raise InputError(f"Cannot read {value!r} as the {name}. Write it like {examples}{hint}.")
    if number < 0:
        raise InputError(f"The {name} cannot be negative, but is {value}. Write it like {examples}.")
    return number * unit_factors[unit]
