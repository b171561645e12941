"""The sentences that describe a plan, its work items and its road rules."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from cdgeo.export import palette, text
from cdgeo.export.symbols import SYMBOLS
from cdgeo.export.text import format_metres, format_seconds, sanitize_text
from cdgeo.model.vehicle_limits import select_astm_rating
from cdgeo.model.work_item import WORK_KINDS
from cdgeo.results.layers import PlanLayers


class HeadlineMetric(NamedTuple):
    """One of the primary warning times of a result."""

    time: str
    detail: str  # text after `time`
    colour: str
    field: str  # column of the targets layer; `time` is its minimum


def format_subtitle(layers: PlanLayers) -> str:
    """Return the subtitle, which states the kind of result."""
    if layers.summary["command"] == "evaluate":
        return "A proposal, as it was drawn" if layers.is_proposal else "Roads as they are"
    kind = "Proposed changes to the roads" if not layers.get_new_road_mask().all() else "Proposed road layout"
    return f"{kind}, from a search that was stopped early" if layers.summary.get("stopped_early") else kind


def format_headline_prefix(layers: PlanLayers) -> str:
    """Return the text that precedes the headline warning times."""
    return "Warning" if len(layers.targets) == 1 else "Least warning of any target"


def list_headlines(layers: PlanLayers) -> list[HeadlineMetric]:
    """Return the secured, off-road and on-road times; without barrier lines, on-road and off-road."""
    summary = layers.summary
    driving = f"{format_metres(summary['cd_m'])} at {text.format_kmh(summary['speed_kmh'])}"
    if layers.uses_vehicle_dynamics:
        driving = f"{describe_vehicle(summary)}, flat out"
    on_road_detail = f"if vehicles keep to the roads ({driving})"
    on_road = HeadlineMetric(
        format_seconds(summary["warning_s"]), on_road_detail, palette.FOREGROUND, "warning_s"
    )
    offroad = format_seconds(summary["offroad_s"])
    offroad_detail = f"across open ground at {text.format_kmh(summary['offroad_speed_kmh'])}"
    if not layers.has_barrier_lines:
        return [on_road, HeadlineMetric(offroad, f"if they cut {offroad_detail}", palette.ALERT, "offroad_s")]
    secured_detail = f"behind {format_work_totals(layers.select_work_items('obstacle'))}"
    secured = HeadlineMetric(
        format_seconds(summary["secured_s"]), secured_detail, palette.SECURED, "secured_s"
    )
    return [
        secured,
        HeadlineMetric(offroad, f"without them, {offroad_detail}", palette.ALERT, "offroad_s"),
        on_road,
    ]


def find_critical_target_name(layers: PlanLayers, metric: HeadlineMetric) -> str:
    """Return the name of the target with the minimum `metric.field`, or "" if there is only one target."""
    targets, order = layers.targets, layers.rank_targets()
    row = min(order, key=lambda index: round(targets[metric.field].iloc[index], 2))  # ties go by rank
    return sanitize_text(targets["name"].iloc[row]) if len(targets) > 1 else ""


def format_headline(layers: PlanLayers) -> str:
    """Return the warning times as one sentence, which follows the site's name."""
    summary = layers.summary
    if summary["cd_m"] == 0:
        sentence = f"{summary['weakest']} gets no warning, on the roads or off them."
        if layers.has_barrier_lines:
            sentence += f" {format_work_totals(layers.select_work_items('obstacle'))} protect other targets."
        return sentence
    subject = "the target gets" if len(layers.targets) == 1 else "every target gets at least"
    if not layers.has_barrier_lines:
        clauses = ", and ".join(f"{time} of warning {detail}" for time, detail, *_ in list_headlines(layers))
        return f"{subject} {clauses}."
    secured, offroad, on_road = list_headlines(layers)
    return (
        f"{subject} {secured.time} of warning {secured.detail}; {offroad.time} {offroad.detail}; "
        f"and {on_road.time} {on_road.detail}."
    )


def describe_vehicle(summary: Mapping[str, Any]) -> str:
    """Describe the design-basis vehicle of `summary`, such as "a truck"."""
    vehicle = summary["settings"].get("vehicle") or "car"
    return f"a {vehicle}" if isinstance(vehicle, str) else "your vehicle"


def describe_vehicle_dynamics(layers: PlanLayers) -> str:
    """Describe the travel time, arrival speed and required ASTM rating at maximum acceleration."""
    summary, arrival_clause = (
        layers.summary,
        f"arrives at up to {text.format_kmh(layers.summary['arrival_kmh'])}",
    )
    if not layers.uses_vehicle_dynamics:
        time = format_seconds(summary["flat_out_s"])
        return f"A car driven flat out takes {time} by road, and {arrival_clause}."
    vehicle = describe_vehicle(summary)
    sentence = f"Flat out from {text.format_kmh(summary['speed_kmh'])}, {vehicle} {arrival_clause}."
    if "astm_rating" not in layers.targets:
        return sentence
    if rating := select_astm_rating(summary["arrival_kmh"]):
        return f"{sentence} The least ASTM rating tested for that is {rating}."
    return f"{sentence} No ASTM rating, up to M50, is tested for that."


def format_caption(layers: PlanLayers) -> str:
    """Return a short form of the first two warning times, which follows the site's name in a plot title."""
    first, offroad, *_ = list_headlines(layers)
    if layers.has_barrier_lines:
        return f"{first.time} of warning {first.detail}, {offroad.time} without them"
    return f"{first.time} of warning on the roads, {offroad.time} across open ground"


def format_work_totals(items: pd.DataFrame) -> str:
    """Format the total quantity of each kind in `items`, such as "68 m of roads and 1 gate"."""
    totals = []
    for key, quantity in items.groupby("kind", sort=False)["quantity"].sum().items():
        kind = WORK_KINDS[key]
        amount = f"{format_metres(quantity)} of" if kind.unit == "m" else f"{quantity:,.0f}"
        totals.append(f"{amount} {kind.label if amount == '1' else text.pluralize_noun(kind.label)}")
    return text.join_with_and(totals)


def describe_work_items(layers: PlanLayers) -> dict[str, str]:
    """Return the description of each work item, keyed by id."""
    closures = layers.select_closures(existing=False).to_dict("records")
    purposes = {closure["id"]: describe_closure_purpose(closure) for closure in closures}
    purposes |= {item_id: f"Protects {names}" for item_id, names in layers.get_protected_names().items()}
    descriptions = {}
    for item in layers.works.itertuples():
        label = SYMBOLS[item.kind].label
        subject = f"{format_metres(item.quantity)} of {label.lower()}" if item.unit == "m" else label
        price = f", {text.format_cost(layers, item.cost)}" if layers.prices.currency else ""
        effect = f"Without it: {format_seconds(item.without_s)}" if math.isfinite(item.without_s) else ""
        sentences = [subject + price, item.where, purposes.get(item.id), effect]
        descriptions[item.id] = sanitize_text(" ".join(f"{sentence}." for sentence in sentences if sentence))
    return descriptions


def describe_closure_purpose(closure: dict[str, Any]) -> str:
    """Describe the reason for `closure` and the trip that it lengthens most."""
    description = text.CLOSURE_REASONS[closure["reason"]]
    if isinstance(closure["trip"], str):
        extra_m = closure["extra_m"]
        effect = f"adds {format_metres(extra_m)} to" if math.isfinite(extra_m) else "cuts"
        description += f"; {effect} the trip from {closure['trip']}"
    return description[0].upper() + description[1:]


def describe_shortcuts(layers: PlanLayers) -> dict[int, str]:
    """Describe the time and the origin of each shortcut, keyed by the row of its target."""
    descriptions, is_blocked = {}, layers.flag_blocked_shortcuts()
    for row in layers.find_shortcut_targets():
        offroad, secured = map(format_seconds, layers.targets.iloc[row][["offroad_s", "secured_s"]])
        effect = f" The lines block it, and secure {secured}." if is_blocked[row] else ""
        origin = sanitize_text(layers.shortcuts.iloc[row]["begins"])
        descriptions[row] = f"A {offroad} shortcut begins {origin}.{effect}"
    return descriptions


def describe_entry_points(layers: PlanLayers) -> list[tuple[shapely.Point, str, bool]]:
    """Return each open entry point, its description, and whether it reduces the warning time most."""
    if layers.ways_in is None:
        return []
    entry_points, entries = layers.ways_in[~layers.ways_in["closed"]], []
    warning_s = entry_points.get("warning_s", pd.Series(np.nan, entry_points.index))
    times = warning_s.fillna(np.inf).to_numpy(float)
    critical_limit_s = times.max(initial=layers.summary["warning_s"]) - text.TIME_TOLERANCE_S
    for row, (entry_point, time_s) in enumerate(zip(entry_points.to_dict("records"), times, strict=True)):
        is_critical = row == times.argmin() and time_s < critical_limit_s
        effect = f" By it, the warning on the road is {format_seconds(time_s)}." if time_s < np.inf else ""
        description = f"Way in {row + 1}, open {entry_point.get('where', 'at the boundary')}.{effect}"
        entries.append((entry_point["geometry"], sanitize_text(description), bool(is_critical)))
    return entries


def explain_warning_times(layers: PlanLayers) -> str:
    """Define the warning times of `layers`, and state what they assume."""
    countermeasure = "Lining a road means a kerb, ditch or barrier on both sides."
    if layers.has_barrier_lines:
        countermeasure = "Barrier lines are bollards, cable, ditches or berms."
    return (
        "Warning is the time from the last fork, past which only one target is left, to that target. "
        f"Off road, it is the least time from any road but its own. {countermeasure} "
        "Vehicles are taken to be watched all the way, and stopped by the boundary."
    )


def format_rules(layers: PlanLayers) -> str:
    """Return the active road rules as a comma-separated list."""
    return ", ".join(_format_rule(key, value) for key, value in layers.summary["rules"].items() if value)


def format_relaxed_rules(layers: PlanLayers) -> str:
    """Describe the default rules that were relaxed, or return "" if there are none."""
    defaults = layers.summary["relaxed"]
    changes = [
        f"{_format_rule(key, value)} in place of {_format_rule_value(key, defaults[key])}"
        for key, value in layers.summary["rules"].items()
        if key in defaults
    ]
    return f"Relaxed, as no layout was found otherwise: {'; '.join(changes)}." if changes else ""


def _format_rule(key: str, value: float | None) -> str:
    """Format the entry `key` of the summary's `rules`, such as "radius 12 m" or "detour up to 2x"."""
    label = " ".join(word for word in key.split("_") if word not in ("min", "max", "m", "deg"))
    return f"{label}{' up to' if key.startswith('max_') else ''} {_format_rule_value(key, value)}"


def _format_rule_value(key: str, value: float | None) -> str:
    scale, unit = {"m": (1, " m"), "deg": (1, "°"), "grade": (100, "%")}.get(key.split("_")[-1], (1, "x"))
    return f"{scale * value:.4g}{unit}" if value else "none"


def get_advice(layers: PlanLayers) -> str:
    """Return the advice on the binding constraint, or "" if it is unknown."""
    binding_constraint = layers.summary["limit"]
    return binding_constraint["advice"] if binding_constraint else ""
