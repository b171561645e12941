"""The geometric rules that a road layout must satisfy."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from cdgeo import units
from cdgeo.errors import InputError
from cdgeo.option import RULES_SECTION, OptionType, declare_option, document_options, list_options

ARC_STEP_DEGREES = 5.0
ARC_TOLERANCE_M = 0.04  # maximum deviation of an arc's chords from the arc
MAX_JUNCTION_DEGREE = 4  # roads at one junction
# Per value kind: the suffix of the rule's summary key, the display scale and the display unit.
UNITS = {
    "LENGTH": ("_m", 1, "m"),
    "FACTOR": ("", 1, "x"),
    "GRADE": ("", 100, "%"),
    "DEGREES": ("_deg", 1, "°"),
}


class _Default:
    """Sentinel for a rule that the caller did not set."""

    def __repr__(self) -> str:
        return "default"


def _parse_distance(value: units.Quantity, name: str) -> float | None:
    return units.parse_length(value, name=name) or None


def _parse_separation(value: units.Quantity, name: str) -> float | str | None:
    return "auto" if value == "auto" else _parse_distance(value, name)


def _parse_factor(value: units.Quantity, name: str) -> float:
    if (limit := units.parse_multiple(value, name=name)) < 1:
        raise InputError(
            f"The {name} is {limit:g}, but the minimum is 1, the ratio of the shortest route. Try 2."
        )
    return limit


def _parse_grade(value: units.Quantity, name: str) -> float:
    return units.require_positive(units.parse_grade(value, name=name), name)


def _parse_angle(value: units.Quantity, name: str) -> float | None:
    number = re.sub(r"\s*(°|deg|degrees?)$", "", value) if isinstance(value, str) else value
    with suppress(InputError):
        if not units.is_multiple(number) and units.parse_multiple(number) <= 360 / 3:
            return units.parse_multiple(number) or None
    raise InputError(
        f"Cannot use {value!r} as the {name}. Give degrees, such as 60. The maximum is 120, "
        "the largest angle at which three roads can meet."
    )


def _declare_rule(kind: str, parse: Callable[[Any, str], Any], default: str | None, help_text: str) -> Any:
    return declare_option(RULES_SECTION, OptionType(kind, parse), help_text, default, unset=_Default())


@document_options()
@dataclass(frozen=True, kw_only=True)
class RoadRules:
    """The geometric rules that a designed road must satisfy.

    Values are metres, or text with a unit such as ``"100ft"``. None or ``"none"`` turns a rule off. A rule
    that you set is never violated. One left at its default is relaxed, with a warning, if it alone makes
    every layout infeasible.

    Parameters
    ----------
    {options}

    Raises
    ------
    InputError
        If a value is negative, has an unknown unit, or is a factor below 1 or an angle above 120°.
    """

    width: Any = _declare_rule(
        "LENGTH", _parse_distance, "6m", "The centre line keeps half of this from exclusions."
    )
    separation: Any = _declare_rule(
        "LENGTH",
        _parse_separation,
        "auto",
        "The least gap between roads away from their junctions, or none. auto is 3% of the median distance "
        "from a start to a target, and at least 20m.",
    )
    min_radius: Any = _declare_rule(
        "LENGTH", _parse_distance, "12m", "The tightest bend between junctions, or none."
    )
    max_detour: Any = _declare_rule(
        "FACTOR", _parse_factor, "2", "The longest route over the shortest possible, or none."
    )
    standoff: Any = _declare_rule(
        "LENGTH", _parse_distance, None, "The least gap from a target's outline to other targets' roads."
    )
    max_grade: Any = _declare_rule(
        "GRADE", _parse_grade, "10%", "The steepest slope where there is a DEM, or none."
    )
    junction_angle: Any = _declare_rule(
        "DEGREES",
        _parse_angle,
        "60",
        "The least angle between roads that meet, with at most four at a junction; or none.",
    )
    junction_spacing: Any = _declare_rule(
        "LENGTH",
        _parse_distance,
        "30m",
        "The least road between junctions, of which a start is one; or none.",
    )
    max_winding: Any = _declare_rule(
        "FACTOR",
        _parse_factor,
        "1.3",
        "The longest new stretch of private road over the shortest road between its ends, or none.",
    )
    _defaults: frozenset[str] = field(default=frozenset(), init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        unset = frozenset(name for name in RULE_OPTIONS if isinstance(getattr(self, name), _Default))
        object.__setattr__(self, "_defaults", unset)
        for name, option in RULE_OPTIONS.items():
            value = option.default if name in unset else getattr(self, name)
            normalized = value.strip().lower() if isinstance(value, str) else value
            is_disabled = normalized is None or normalized == "none"
            value = None if is_disabled else option.kind.parse(normalized, name.replace("_", " "))
            object.__setattr__(self, name, value)
        object.__setattr__(self, "width", self.width or 0.0)

    def summary(self) -> dict[str, float | None]:
        """Return the rules as stored in summary.json, with None for each disabled rule."""
        return {format_summary_key(name): getattr(self, name) for name in RULE_OPTIONS}


RULE_OPTIONS = list_options(RoadRules)


def format_summary_key(name: str) -> str:
    """Return the rule `name` with its unit suffix, such as width_m."""
    return name + UNITS[RULE_OPTIONS[name].kind.name][0]


def get_explicit_rules(rules: RoadRules) -> dict[str, Any]:
    """Return the rules that the caller set."""
    return {name: getattr(rules, name) for name in RULE_OPTIONS if not is_default(rules, name)}


def is_default(rules: RoadRules, name: str) -> bool:
    """Return whether the caller left the rule `name` unset, which allows relaxing it."""
    return name in rules._defaults


def replace_rules(rules: RoadRules, **values: float | None) -> RoadRules:
    """Return `rules` with `values` replaced, preserving which rules count as defaults."""
    changes: dict[str, Any] = values
    adjusted = replace(rules, **changes)
    object.__setattr__(adjusted, "_defaults", rules._defaults)
    return adjusted


def select_rules(rules: RoadRules, *names: str) -> RoadRules:
    """Return `rules` with all except `names` disabled."""
    return replace_rules(rules, **dict.fromkeys(RULE_OPTIONS.keys() - names))


def scale_rule(rules: RoadRules, name: str, factor: float) -> float:
    """Return the value of the rule `name` times `factor`, rounded to 3 significant digits."""
    return float(f"{factor * getattr(rules, name):.3g}")


def format_rule_flag(name: str, value: float | None) -> str:
    """Format the rule `name` and its `value` as a command-line option."""
    _, scale, unit = UNITS[RULE_OPTIONS[name].kind.name]
    text = "none" if value is None else f"{scale * value:g}{unit}".rstrip("x°")
    return f"{RULE_OPTIONS[name].format_flag(name)} {text}"


def compute_default_separation(median_distance_m: float) -> float:
    """Return the separation in metres for a median start-to-target distance of `median_distance_m`."""
    return max(20.0, 5.0 * round(0.03 * median_distance_m / 5))
