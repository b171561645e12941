"""The schema of summary.json and the function that builds it. See docs/outputs.md."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple, NotRequired, TypedDict, cast

import numpy as np

from cdgeo import units
from cdgeo.arrays import Floats
from cdgeo.assessment.assess import Assessment
from cdgeo.assessment.entry_points import measure_with_entry_points
from cdgeo.assessment.neighbours import count_footpath_crossings
from cdgeo.model.objective import compute_score
from cdgeo.network.measured import MeasuredNetwork
from cdgeo.optimization.bounds.upper_bound import validate_upper_bound
from cdgeo.optimization.pipeline import DesignResult
from cdgeo.optimization.problem import DesignProblem
from cdgeo.optimization.rules import RoadRules
from cdgeo.optimization.verify import Violation
from cdgeo.results.title import format_site_title

FORMAT_VERSION = 1


class Provenance(NamedTuple):
    """How an assessed plan was produced."""

    problem: DesignProblem  # with its rules resolved
    command: str
    settings: dict[str, Any]
    goals_s: Floats  # the warning time that new barrier lines were to secure for each target, or 0
    stopped_early: bool | None = None  # None in a sweep
    design: DesignResult | None = None  # None in an evaluation
    violations: list[Violation] | None = None  # None unless proposed roads were evaluated

    @property
    def describes_existing_roads(self) -> bool:
        """Whether the result has the fields of existing roads. A design on bare ground does not."""
        return self.design is None or not self.design.assessment.site.roads.empty


class BaselineMetrics(TypedDict):
    """The metrics of a baseline network. Only the existing network has the last four keys."""

    cd_m: float
    warning_s: float
    length_m: float
    cost: float
    unique_m: list[float]
    unique_s: list[float]
    route_m: NotRequired[list[float]]
    cd_all_entrances_m: NotRequired[float]
    cd_from_starts_m: NotRequired[float]
    from_starts_s: NotRequired[float]


class Summary(TypedDict):
    """A plan's metrics and settings. In an evaluation, the search's keys are None."""

    format: int
    command: str
    site: str
    title: str
    attribution: str | None
    cd_m: float
    weighted_cd_m: NotRequired[float]  # if the targets' required response times differ
    warning_s: float
    flat_out_s: float
    arrival_kmh: float
    offroad_s: float
    secured_s: float
    barrier_line_m: float
    perimeter_m: float
    stages: list[dict[str, float]]
    containment_m: float
    length_m: float
    cost: float
    total_cost: float
    price: NotRequired[float]  # this key and the next: only with prices
    currency: NotRequired[str]
    budget: float | None
    ceiling_m: float | None
    offroad_ceiling_s: float | None
    method: str | None
    seed: int | None
    aim: str | None
    speed_kmh: float
    offroad_speed_kmh: float
    vehicle: dict[str, float]
    rules: dict[str, float | None]
    relaxed: dict[str, float | None]
    targets: list[dict[str, Any]]
    weakest: str
    limit: dict[str, Any] | None
    cheapest: BaselineMetrics | None
    before: BaselineMetrics | None
    settings: dict[str, Any]
    counts_ways_in: bool
    saved_secured_s: NotRequired[float]  # if a saved plan's figure has changed
    ways_in: NotRequired[int]  # only with existing roads
    cd_all_entrances_m: NotRequired[float]  # this key and the next: evaluations only
    all_entrances_s: NotRequired[float]
    new_m: NotRequired[float]  # this key and the next three: retrofits only
    reused_m: NotRequired[float]
    closures: NotRequired[int]
    barriers: NotRequired[list[dict[str, Any]]]
    paths_crossed: NotRequired[int]  # by new roads, if the site has footpaths
    violations: NotRequired[list[str]]  # in an evaluation of proposed roads
    digest: NotRequired[str]  # this key and the next: added by `build_plan_layers`
    reader_names: NotRequired[dict[str, str]]
    given_options: NotRequired[list[str]]  # added by `build_plan`
    stopped_early: NotRequired[bool]


def build_summary(assessment: Assessment, provenance: Provenance, frames: Mapping[str, Any]) -> Summary:
    """Return the summary of the layers `frames` as strict JSON values, with None for NaN and infinity."""
    problem, design, settings = provenance.problem, provenance.design, provenance.settings
    site, measured, vehicle, targets = (
        assessment.site,
        assessment.measured,
        problem.vehicle,
        frames["targets"],
    )
    preprocessed, roads = design and design.preprocessed, measured.snapped.network
    distance_score = compute_score(measured.metrics.warning_distance_m, problem.target_weights)
    upper_bound = (
        validate_upper_bound(design.upper_bound, distance_score, "warning distance") if design else None
    )
    cheapest = preprocessed and preprocessed.measure_layout(preprocessed.cheapest_new_layout)
    summary = Summary(
        format=FORMAT_VERSION,
        command=provenance.command,
        site=site.name,
        title=settings.get("title") or format_site_title(site),
        attribution=site.attribution,
        cd_m=targets["unique_m"].min(),
        warning_s=targets["warning_s"].min(),
        flat_out_s=targets["flat_out_s"].min(),
        arrival_kmh=targets["arrival_kmh"].max(),
        offroad_s=targets["offroad_s"].min(),
        secured_s=targets["secured_s"].min(),
        barrier_line_m=frames["barrier_lines"]["length_m"].sum(),
        perimeter_m=frames["perimeter"]["length_m"].sum(),
        stages=[stage._asdict() for stage in assessment.stages],
        containment_m=frames["containment"]["length_m"].sum(),
        length_m=frames["roads"]["length_m"].sum(),
        cost=frames["roads"]["cost"].sum(),
        total_cost=design.total_cost if design else assessment.cost,
        budget=design.budget + problem.committed_cost if design else None,
        ceiling_m=upper_bound,
        offroad_ceiling_s=_compute_offroad_upper_bound(design, targets["offroad_s"].min())
        if design
        else None,
        method=settings.get("method"),
        seed=settings.get("seed"),
        aim=settings.get("aim"),
        speed_kmh=units.to_kmh(vehicle.entry_speed_mps),
        offroad_speed_kmh=units.to_kmh(vehicle.offroad_speed_mps),
        vehicle=vehicle.limits._asdict(),
        rules=_summarize_rules(provenance),
        relaxed=preprocessed.relaxed_rules if preprocessed else {},
        targets=targets.drop(columns="geometry").to_dict("records"),
        weakest=problem.find_critical_target(assessment.network.on_road_s),
        limit=design.binding_constraint.to_dict() if design and design.binding_constraint else None,
        cheapest=_summarize_baseline(cheapest, problem) if cheapest else None,
        before=_summarize_existing_network(design) if design else None,
        settings=settings,
        counts_ways_in=assessment.network.assumptions.counts_entry_points,
    )
    if problem.prices.currency:
        summary["price"], summary["currency"] = frames["work_items"]["price"].sum(), problem.prices.currency
    if np.ptp(problem.target_weights):
        summary["weighted_cd_m"] = distance_score
    if provenance.describes_existing_roads:
        summary["ways_in"] = len(assessment.entry_points.edges)
    if design is None:
        all_entries = assessment.with_entry_nodes(assessment.entry_nodes)
        summary["cd_all_entrances_m"] = all_entries.measured.metrics.warning_distance_m.min()
        summary["all_entrances_s"] = all_entries.on_road_s.min()
    if frames["violations"] is not None:
        summary["violations"] = frames["violations"]["description"].tolist()
    if provenance.describes_existing_roads and "status" in frames["roads"]:
        is_reused = np.isfinite(design.reuse_costs) if design else measured.find_route_edges() & ~roads.new
        summary["new_m"] = measured.profile.length[roads.new].sum()
        summary["reused_m"] = measured.profile.length[is_reused].sum()
        if (closures := frames["closures"]) is not None:
            summary["closures"] = len(closures)
            added = closures.loc[closures["reason"] != "given", ["reason", "extra_m", "trip", "kind"]]
            summary["barriers"] = added.to_dict("records")
    if design and "footpath" in site.costly:
        summary["paths_crossed"] = count_footpath_crossings(site, roads.lines[roads.new])
    if provenance.stopped_early is not None:
        summary["stopped_early"] = provenance.stopped_early
    text = json.dumps(summary, default=lambda value: value.tolist())
    return cast(Summary, json.loads(text, parse_constant=lambda _: None))


def _summarize_rules(provenance: Provenance) -> dict[str, float | None]:
    """Return the rules that were applied. With closures only, that is just `max_detour`."""
    no_rules, design = dict.fromkeys(RoadRules().summary()), provenance.design
    if design is None:
        return no_rules if provenance.violations is None else provenance.problem.rules.summary()
    rules = (design.candidate.layout or design.candidate.problem).rules
    return rules.summary() if design.preprocessed else no_rules | {"max_detour": rules.max_detour}


def _compute_offroad_upper_bound(design: DesignResult, offroad_s: float) -> float | None:
    vehicle = design.candidate.problem.vehicle
    if vehicle.uses_max_acceleration:  # bends add time that a bound on distance does not account for
        return None
    bound_s = min(vehicle.to_offroad_seconds(design.offroad_bound_m), vehicle.to_seconds(design.upper_bound))
    return validate_upper_bound(bound_s, offroad_s, "off-road warning")


def _summarize_baseline(network: MeasuredNetwork, problem: DesignProblem) -> BaselineMetrics:
    warning_distance_m, warning_s = network.metrics.warning_distance_m, problem.compute_warning_times(network)
    return BaselineMetrics(
        cd_m=warning_distance_m.min(),
        warning_s=warning_s.min(),
        length_m=network.profile.length.sum(),
        cost=network.profile.cost.sum(),
        unique_m=warning_distance_m.tolist(),
        unique_s=warning_s.tolist(),
    )


def _summarize_existing_network(result: DesignResult) -> BaselineMetrics | None:
    if result.existing_network is None:
        return None
    existing, problem = result.existing_network.measured, result.candidate.problem
    all_entries = measure_with_entry_points(existing, problem.site, problem.terrain)  # as for the plan
    return {
        **_summarize_baseline(all_entries, problem),
        "cost": 0.0,
        "route_m": existing.metrics.route_length_m.tolist(),
        "cd_all_entrances_m": all_entries.metrics.warning_distance_m.min(),
        "cd_from_starts_m": existing.metrics.warning_distance_m.min(),
        "from_starts_s": problem.compute_warning_times(existing).min(),
    }
