"""The formatted rows of a plan's tables: works, targets, stages and totals. Each output selects columns."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from cdgeo.export import text
from cdgeo.export.text import format_cost, format_metres, format_seconds
from cdgeo.export.warning_times import compute_time_margins, select_baseline
from cdgeo.model.work_item import WORK_KINDS
from cdgeo.results.layers import PlanLayers
from cdgeo.site.messages import format_list

type Row = dict[str, str]  # cells by column heading

MIN_GOAL_RATIO = 0.98  # a target secured for less than this fraction of its goal is reported
# For each field of a target: its heading, its label in a list of details, and its formatter.
TARGET_COLUMNS: dict[str, tuple[str, str, Callable[[Any], str]]] = {
    "name": ("Target", "", str),
    "secured_s": ("Secured", "", format_seconds),
    "offroad_s": ("Off road", "", format_seconds),
    "warning_s": ("On road", "On the roads", format_seconds),
    "unique_m": ("Distance", "Warning distance", format_metres),
    "goal_s": ("Goal", "Goal for the lines", format_seconds),
    "response_s": ("Needs", "Needed to respond", format_seconds),
    "margin_s": ("Margin", "", text.format_time_delta),
    "flat_out_s": ("Flat out", "A car, flat out", format_seconds),
    "arrival_kmh": ("Arrival", "Arrival, flat out", text.format_kmh),
    "astm_rating": ("ASTM", "ASTM rating", str),
    "route_m": ("Route", "Whole route", format_metres),
    "before_route_m": ("Route today", "The route today", format_metres),
    "route_change_m": ("Route change", "", "{:+,.0f}".format),
    "detour": ("Detour", "Detour", text.format_factor),
    "pass_m": ("Passing", "Nearest road to another target", format_metres),
    "gap_m": ("Gap", "Distance from the road", format_metres),
    "cheapest_s": ("Cheapest", "Cheapest network", format_seconds),
    "before_s": ("Today", "Today's roads", format_seconds),
    "also_serves": ("Also serves", "Its road also serves", str),
}


class MetricRow(NamedTuple):
    """A formatted metric, listed below the headline."""

    label: str
    value: str
    note: str = ""  # shown after `value` if space allows

    @property
    def full_value(self) -> str:
        """`value`, followed by any `note`."""
        return f"{self.value}; {self.note}" if self.note else self.value


def build_work_rows(layers: PlanLayers) -> list[Row]:
    """Return a row per work item, in construction order."""
    cost_heading, cost_field = get_cost_column(layers)
    return [
        {
            "Item": item["id"],
            "Kind": WORK_KINDS[item["kind"]].label,
            "Where": item["where"],
            "Length": format_metres(item["quantity"]) if item["unit"] == "m" else "",
            cost_heading: f"{item[cost_field]:,.0f}",
            "Stage": str(item["stage"]),
            "Without": format_seconds(item["without_s"]),
        }
        for item in layers.works.to_dict("records")
    ]


def get_cost_column(layers: PlanLayers) -> tuple[str, str]:
    """Return the heading of the cost in `build_work_rows`, and its column in `layers.works`."""
    return (layers.prices.currency, "price") if layers.prices.currency else ("Cost, in m of road", "cost")


def build_target_rows(layers: PlanLayers) -> list[Row]:
    """Return a row per target, in input order, with the `TARGET_COLUMNS` that apply to the plan."""
    targets, before = layers.targets.copy(), layers.summary["before"]
    if "response_s" in targets:
        targets["margin_s"] = compute_time_margins(layers)
    if baseline := select_baseline(layers):
        targets["before_s" if before else "cheapest_s"] = baseline.metrics["unique_s"]
    if before and "route_m" in before:
        targets["before_route_m"] = before["route_m"]
        targets["route_change_m"] = targets["route_m"] - before["route_m"]
    omitted = [] if layers.has_barrier_lines else ["secured_s", "goal_s"]
    omitted += ["flat_out_s"] if layers.uses_vehicle_dynamics else []  # equal to `warning_s`
    columns = {key: column for key, column in TARGET_COLUMNS.items() if key in targets and key not in omitted}
    return [
        {heading: formatter(target[key]) for key, (heading, _, formatter) in columns.items()}
        for target in targets.to_dict("records")
    ]


def build_stage_rows(layers: PlanLayers) -> dict[int, MetricRow]:
    """Return each stage's obstacles, cumulative length and secured warning time, keyed by stage number."""
    if not layers.has_barrier_lines:
        return {}
    works, stages, rows = layers.works, layers.summary["stages"], dict[int, MetricRow]()
    for (number, items), stage in zip(
        layers.select_work_items("obstacle").groupby("stage"), stages, strict=True
    ):
        name = f"Stage {number}" if len(stages) > 1 else "One stage"
        label = f"{name}: {text.format_ids(items['id'].tolist())}"
        length = format_metres(stage["length_m"]) + (" in all" if rows else "")
        cumulative_cost = format_cost(layers, works["cost"][works["stage"] <= number].sum())
        note = (
            f"all the works so far cost {cumulative_cost}"
            if layers.prices.currency and len(stages) > 1
            else ""
        )
        rows[number] = MetricRow(label, f"{length} secures {format_seconds(stage['secured_s'])}", note)
    return rows


def build_total_rows(layers: PlanLayers) -> list[MetricRow]:
    """Return the metrics of the whole plan, which are listed below the headline."""
    return [
        *_iter_cost_metrics(layers),
        *build_stage_rows(layers).values(),
        *_iter_security_metrics(layers),
        *_iter_response_metrics(layers),
        *_iter_road_metrics(layers),
        *_iter_closure_metrics(layers),
        *_iter_neighbour_metrics(layers),
        *_iter_baseline_metrics(layers),
        *_iter_upper_bound_metrics(layers),
    ]


def _iter_cost_metrics(layers: PlanLayers) -> Iterator[MetricRow]:
    """Yield the cost of the works and their budget."""
    summary, prices, works = layers.summary, layers.prices, layers.works
    if works.empty:
        if layers.is_proposal:
            yield MetricRow("Works", "none")
        return
    costs = works.groupby([WORK_KINDS[kind].layer for kind in works["kind"]], sort=False)["cost"].sum()
    breakdown = [f"{format_cost(layers, cost)} for {name.replace('_', ' ')}" for name, cost in costs.items()]
    note = ", ".join(breakdown) if len(breakdown) > 1 else ""
    if prices.currency:
        yield MetricRow("Price of the works", format_cost(layers, works["cost"].sum()), note)
    elif layers.is_proposal and len(layers.select_work_items("road")) < len(works):
        total_cost = format_cost(layers, math.ceil(summary["total_cost"]))
        yield MetricRow("Total cost", total_cost, "with the barriers counted as road")
    if summary["budget"] is not None and summary.get("aim") == "secured":
        yield MetricRow("Budget for all the works", format_cost(layers, summary["budget"]))


def _iter_security_metrics(layers: PlanLayers) -> Iterator[MetricRow]:
    """Yield the perimeter length that the secured time requires, and the targets below their goal."""
    if not layers.has_barrier_lines:
        return
    label, targets = "Boundary that must stop a vehicle", layers.targets
    if layers.perimeter.empty:
        yield MetricRow(label, "none")
    else:
        length = format_metres(layers.summary["perimeter_m"])
        yield MetricRow(label, length, "the map and the perimeter layer show where")
    below_goal = targets["name"][targets["secured_s"] < MIN_GOAL_RATIO * targets.get("goal_s", 0)]
    if len(below_goal):
        value = f"{len(below_goal)} of {len(targets)} targets"
        yield MetricRow("Secured short of the goal", value, ", ".join(below_goal))


def _iter_response_metrics(layers: PlanLayers) -> Iterator[MetricRow]:
    if "response_s" not in layers.targets:
        return
    timed_targets = layers.targets.dropna(subset="response_s")
    scenarios = {"on the roads": "warning_s", "off them": "offroad_s"}
    if layers.has_barrier_lines:
        scenarios = {
            "behind the lines": "secured_s",
            "without them": "offroad_s",
            "on the roads": "warning_s",
        }
    for scenario, column in scenarios.items():
        is_late = timed_targets[column] <= timed_targets["response_s"] - text.TIME_TOLERANCE_S
        note = f"too late at {', '.join(timed_targets['name'][is_late])}" if is_late.any() else ""
        value = f"{(~is_late).sum()} of {len(timed_targets)} targets"
        yield MetricRow(f"Warned in time, {scenario}", value, note)


def _iter_road_metrics(layers: PlanLayers) -> Iterator[MetricRow]:
    summary = layers.summary
    if "violations" in summary:
        yield MetricRow("Places that break a road rule", f"{len(summary['violations']) or 'none'}")
    if "new_m" in summary:
        note = f"{format_metres(summary['reused_m'])} of road is reused"
        yield MetricRow("New road", format_metres(summary["new_m"]), note)
    else:
        yield MetricRow("Length of road", format_metres(summary["length_m"]))
    has_road_budget = summary.get("aim") != "secured" and summary["command"] != "evaluate"
    if has_road_budget and layers.get_new_road_mask().any():
        yield _build_road_cost_metric(layers)
    if summary["containment_m"] and not layers.has_barrier_lines:
        label = f"Road to line, for {format_seconds(summary['warning_s'])} to hold"
        note = "with a kerb, ditch or barrier on both sides"
        yield MetricRow(label, format_metres(summary["containment_m"]), note)


def _build_road_cost_metric(layers: PlanLayers) -> MetricRow:
    """Return the cost of the roads alone, for objectives whose budget covers only roads."""
    cost, budget = layers.summary["cost"], layers.summary["budget"]
    reuse_cost = cost - layers.roads["cost"][layers.get_new_road_mask()].sum()
    note = ""
    if reuse_cost >= 1:
        note = f"{format_metres(reuse_cost)} of that stands for reused road, and is not spent"
    if budget is None:  # round up, so that the value is a sufficient budget
        return MetricRow("Cost of the roads", format_metres(math.ceil(cost)), note)
    if layers.prices.currency and not note:
        used = f"{layers.prices.to_money(cost):,.0f} of {format_cost(layers, budget)}"
        return MetricRow("Budget used", used, "on roads alone, with the barriers apart")
    return MetricRow("Budget used", f"{cost:,.0f} of {format_metres(budget)}", note)


def _iter_closure_metrics(layers: PlanLayers) -> Iterator[MetricRow]:
    if layers.closures is None:
        return
    new, existing = layers.select_closures(existing=False), layers.select_closures(existing=True)
    if not layers.is_proposal:
        yield MetricRow("Barriers", f"{len(existing):,}")
        return
    counts = {
        "that help can open": (new["kind"] == "gate").sum(),
        "at other ways in": (new["reason"] == "entrance").sum(),
        "more already there": len(existing),
    }
    note = ", ".join(f"{count} {label}" for label, count in counts.items() if count)
    yield MetricRow("Barriers to put up", f"{len(new):,}", note)
    extra_m, trips = new["extra_m"], new["trip"]
    if extra_m.max() >= 1:
        trip = trips[extra_m.idxmax()]
        yield MetricRow("The most that they add to a trip", format_metres(extra_m.max()), trip)
    if len(disconnected := trips[extra_m.isna()]):
        yield MetricRow(
            "Barriers that cut a trip", f"{len(disconnected):,}", "; ".join(disconnected.unique())
        )


def _iter_neighbour_metrics(layers: PlanLayers) -> Iterator[MetricRow]:
    """Yield the other buildings that dedicated approaches serve, and the footpaths that new roads cross."""
    targets = layers.targets
    if "also_serves" in targets and len(shared := targets[targets["also_serves"] != ""]):
        others = [format_list(names.split(", "), text.MAX_LISTED_NAMES) for names in shared["also_serves"]]
        note = "; ".join(f"{name}: {listed}" for name, listed in zip(shared["name"], others, strict=True))
        yield MetricRow("Private roads that serve others", f"{len(shared)} of {len(targets)}", note)
    if crossing_count := layers.summary.get("paths_crossed"):
        yield MetricRow("Footpaths that new roads cross", f"{crossing_count:,}")


def _iter_baseline_metrics(layers: PlanLayers) -> Iterator[MetricRow]:
    summary = layers.summary
    if "cd_all_entrances_m" in summary and summary["ways_in"]:
        warning = _format_on_road_time(layers, summary["all_entrances_s"])
        yield MetricRow("With the other ways in open", warning, f"{summary['ways_in']} besides the starts")
    if (baseline := select_baseline(layers)) is None:
        return
    name, metrics = baseline
    label = name if summary["before"] else f"{name} ({format_metres(metrics['length_m'])})"
    gain = text.format_time_delta(summary["warning_s"] - metrics["warning_s"])
    yield MetricRow(label, _format_on_road_time(layers, metrics["warning_s"]), f"this plan gives {gain}")
    if metrics.get("cd_from_starts_m", 0.0) > metrics["cd_m"] + 1:
        yield MetricRow(
            "Today, from the starts alone", _format_on_road_time(layers, metrics["from_starts_s"])
        )


def _format_on_road_time(layers: PlanLayers, time_s: float) -> str:
    """Format `time_s` with a suffix that distinguishes it from a secured warning time."""
    return f"{format_seconds(time_s)} {'on road' if layers.has_barrier_lines else 'warning'}"


def _iter_upper_bound_metrics(layers: PlanLayers) -> Iterator[MetricRow]:
    summary = layers.summary
    if not (upper_bound_m := summary["ceiling_m"]):
        return
    time = format_seconds(layers.vehicle.to_seconds(upper_bound_m))
    score_m = summary.get("weighted_cd_m", summary["cd_m"])
    bound, offroad_bound_s = format_metres(upper_bound_m), summary["offroad_ceiling_s"]
    note = f"no layout exceeds {bound}, and this one reaches {score_m / upper_bound_m:.0%} of that"
    if offroad_bound_s is not None and format_seconds(offroad_bound_s) != time:
        scenario = "off the road and without lines" if layers.has_barrier_lines else "off the road"
        note += f"; {scenario}, none exceeds {format_seconds(offroad_bound_s)}"
    cost_term = "budget" if summary["settings"].get("warning") is None else "cost"
    label = "Ceiling, neediest target" if "weighted_cd_m" in summary else f"Ceiling at this {cost_term}"
    if layers.uses_vehicle_dynamics:
        yield MetricRow(label, f"{bound} of warning distance", f"this layout has {format_metres(score_m)}")
    else:
        yield MetricRow(label, f"{time} on road" if layers.has_barrier_lines else time, note)
