"""The limiting constraint of a design as data, and its wording with and without command-line flags."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from cdgeo.model.costs import Prices


class _Template(NamedTuple):
    text: str  # for users of cdgeo
    plain_text: str | None = None  # for readers of the map and the report, if it differs


_TEMPLATES = {
    # By `cause`.
    "budget": _Template("The budget is the limiting constraint."),
    "detour": _Template("The detour limit is the limiting constraint{location}."),
    "grade": _Template("The grade limit is the limiting constraint{location}."),
    "junctions": _Template("The junction geometry is the limiting constraint{location}."),
    "winding": _Template("The winding limit is the limiting constraint{location}."),
    "radius": _Template("The minimum radius is the limiting constraint{location}."),
    "target": _Template("The critical target is '{target}'."),
    "offroad": _Template("Keeping the roads clear of other targets reduces the warning time on the road."),
    "search": _Template("The search has not converged."),
    "none": _Template("No single limiting constraint was found for '{target}'."),
    # By `evidence`.
    "trial": _Template("In a trial, {options} gave {gain:.0%} more warning time."),
    "control_trial": _Template("Continuing it gave {gain:.0%} more warning time. Try {options}."),
    "closures_trial": _Template("With {options}, more closures give more warning time, but longer routes."),
    "trials_stopped": _Template("The trials did not finish in the time allowed."),
    "detour_bound": _Template(
        "Its route is entirely a dedicated approach, and at its upper bound: "
        "only a larger --max-detour can help.",
        "Its route is entirely a dedicated approach, and at its upper bound: only longer detours can help.",
    ),
    "budget_bound": _Template(
        "All of it is spent on dedicated approaches: only a larger --budget can help.",
        "All of it is spent on dedicated approaches: only a larger budget can help.",
    ),
    "baseline_method": _Template(
        "This method found no longer approach within the budget. "
        "--method auto usually finds far more warning time for the same cost.",
        "This method found no longer approach within the budget. "
        "The default method usually finds far more warning time for the same cost.",
    ),
    "no_closure": _Template(
        "No closure was found that lengthens its dedicated approach. "
        "Omit --no-new-roads to let cdgeo build a new road.",
        "No closure was found that lengthens its dedicated approach. A new road might.",
    ),
    "no_closure_or_road": _Template(
        "No closure was found that lengthens its dedicated approach, "
        "nor any new road within the budget and the rules."
    ),
    "next_plan": _Template("A plan that secures {next_secured_s:g} s was found for {next_cost}."),
    "no_better_closures": _Template(
        "A larger budget would gain little: without new roads, no plan was found that secures much more."
    ),
    "no_better_plan": _Template(
        "A larger budget would gain little: within the rules, no plan was found that secures much more."
    ),
    # If `aim_road_gain` is set.
    "aim_road": _Template(
        "If barrier lines stop shortcuts, try --aim road: a trial gave {aim_road_gain:.0%} more.",
        "If barrier lines stop shortcuts, the roads could pass nearer to other targets: "
        "a trial gave {aim_road_gain:.0%} more.",
    ),
}
# By the name of an option in `trial_values`.
_OPTION_TEMPLATES = {
    "aim": _Template("--aim {value}", "the aim '{value}'"),
    "restarts": _Template("--restarts {value}", "a longer search"),
    "budget": _Template("--budget {value:.0f}m", "a budget of {value:,.0f} m of road"),
    "max_detour": _Template("--max-detour {value:g}", "a detour limit of {value:g} times"),
    "max_winding": _Template("--max-winding {value:g}", "a winding limit of {value:g} times"),
    "max_grade": _Template("--max-grade {value:g}%", "a grade limit of {value:g}%"),
    "min_radius": _Template("--min-radius {value:g}m", "a minimum radius of {value:g} m"),
    "standoff": _Template("--standoff {value:g}m", "a standoff of {value:g} m"),
    "separation": _Template("--separation {value:g}m", "a separation of {value:g} m"),
    "junction_angle": _Template("--junction-angle {value:g}", "a junction angle of {value:g}°"),
    "junction_spacing": _Template("--junction-spacing {value:g}m", "a junction spacing of {value:g} m"),
}
_DISPLAY_SCALES = {"max_grade": 100}  # a ratio that is shown as a percentage


class BindingConstraint(NamedTuple):
    """The constraint that limits the score. The fields are keys of `limit`, listed in docs/road-rules.md."""

    cause: str
    target: str | None = None
    evidence: str | None = None
    trial_values: Mapping[str, float | str] | None = None  # by option name, in the trial that gained
    gain: float | None = None  # of that trial, as a fraction of the score
    aim_road_gain: float | None = None  # of the trial without the off-road objective
    next_secured_s: float | None = None  # of the cheapest plan found that secures more
    next_total_cost: float | None = None  # of that plan, in metres of road
    next_price: float | None = None  # of that plan, in `currency`
    currency: str | None = None

    @property
    def options(self) -> str | None:
        """The command-line flags that repeat the trial, or None if no trial gained."""
        return _format_options(self, is_plain=False) or None

    @property
    def advice(self) -> str:
        """The wording for users of cdgeo, with command-line flags."""
        return _format_advice(self, is_plain=False)

    def to_dict(self) -> dict[str, Any]:
        """Return the summary's `limit`. Non-finite numbers become None, as JSON has none."""
        values = self._asdict() | {"advice": self.advice, "options": self.options}
        return {
            key: None if isinstance(value, float) and not math.isfinite(value) else value
            for key, value in values.items()
        }


def format_plain_advice(limit: Mapping[str, Any] | None) -> str:
    """Word a summary's `limit` without flags, or return "" for None. The target's name is not escaped.

    A `limit` stored by an earlier release has no `evidence`, so only its cause is stated.
    """
    if limit is None:
        return ""
    return _format_advice(BindingConstraint._make(map(limit.get, BindingConstraint._fields)), is_plain=True)


def _format_advice(constraint: BindingConstraint, *, is_plain: bool) -> str:
    """Return the sentences for the cause, the evidence and `aim_road_gain`. Unknown keys are skipped."""
    values = constraint._asdict()
    values["options"] = _format_options(constraint, is_plain=is_plain)
    values["location"] = (
        "" if constraint.target is None else f" at the critical target, '{constraint.target}'"
    )
    if constraint.next_secured_s is not None and constraint.next_total_cost is not None:
        # Neither rounding promises more than the plan achieves.
        values["next_secured_s"] = math.floor(10 * constraint.next_secured_s) / 10
        amount = math.ceil(constraint.next_price or constraint.next_total_cost)
        values["next_cost"] = Prices(constraint.currency).format_cost(amount)
    keys = constraint.cause, constraint.evidence, "aim_road" if constraint.aim_road_gain else None
    return " ".join(_fill_template(_TEMPLATES[key], values, is_plain) for key in keys if key in _TEMPLATES)


def _format_options(constraint: BindingConstraint, *, is_plain: bool) -> str:
    """Return `constraint.trial_values` as flags, or as a noun phrase if `is_plain`."""
    return (" and " if is_plain else " ").join(
        _fill_template(_OPTION_TEMPLATES[name], {"value": _DISPLAY_SCALES.get(name, 1) * value}, is_plain)
        for name, value in (constraint.trial_values or {}).items()
    )


def _fill_template(template: _Template, values: Mapping[str, Any], is_plain: bool) -> str:
    return ((is_plain and template.plain_text) or template.text).format_map(values)
