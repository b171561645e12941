"""A plan under search: its measured network, its scores, and its conversion to work items."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely

from cdgeo.arrays import ROUNDING_TOLERANCE, Floats, Geometries, Mask
from cdgeo.assessment.assess import Assessment, assess
from cdgeo.assessment.network_assessment import NetworkAssessment
from cdgeo.assessment.trips import is_on_response_route
from cdgeo.model.costs import compute_road_cost, is_within_budget
from cdgeo.model.objective import NEAR_TIE_RATIO, compute_score, evaluate_objective
from cdgeo.model.work_item import WorkItem, collect_geometries
from cdgeo.network.measured import MeasuredNetwork
from cdgeo.network.model import is_coincident
from cdgeo.network.snapping import with_snap_points
from cdgeo.optimization.barrier_lines.placement import UnstagedLineSet
from cdgeo.optimization.closures.placement import explain_closures, place_closures
from cdgeo.optimization.closures.selection import ClosureProblem
from cdgeo.optimization.layout import RoadLayout, group_new_roads
from cdgeo.optimization.problem import DesignProblem
from cdgeo.site import Site
from cdgeo.site.model import with_layers


@dataclass(frozen=True, eq=False)
class CandidatePlan:
    """A measured network that the search may select. Scores are times, as metres at the vehicle's speed."""

    problem: DesignProblem
    measured: MeasuredNetwork  # with the closures applied, and vehicles from every open entry point
    layout: RoadLayout | None  # source of the new roads; None if there are none
    closure_problem: ClosureProblem | None = None  # None on a site without roads
    barrier_lines: UnstagedLineSet | None = None  # only for the objective "secured"

    @cached_property
    def site(self) -> Site:
        """The problem's site, with its starts and destinations fixed where this plan's roads meet them."""
        return with_snap_points(
            self.problem.site, self.measured.snapped, self.layout.starts if self.layout else None
        )

    @cached_property
    def network(self) -> NetworkAssessment:
        """The warning times without barrier lines."""
        return NetworkAssessment(self.site, self.measured, self.problem.assumptions, self.closure_points)

    @cached_property
    def equivalent_distance_m(self) -> Floats:
        """Each target's on-road warning time multiplied by the vehicle's speed."""
        return self.problem.compute_equivalent_distances(self.measured)

    @property
    def score(self) -> float:
        """The minimum of `equivalent_distance_m` over target weight."""
        return compute_score(self.equivalent_distance_m, self.problem.target_weights)

    @property
    def distance_score(self) -> float:
        """The minimum of warning distance over target weight. It equals `score` at constant speed."""
        return compute_score(self.measured.metrics.warning_distance_m, self.problem.target_weights)

    @property
    def critical_target(self) -> str:
        """The name of the target that determines `score`."""
        return self.problem.find_critical_target(self.equivalent_distance_m)

    @property
    def offroad_score(self) -> float:
        """The off-road score. It is expensive to measure, so it is 0 unless the objective uses it."""
        uses_offroad = self.problem.objective.uses_offroad
        return self.network.offroad.compute_score(self.problem.target_weights) if uses_offroad else 0.0

    @property
    def secured_distance_m(self) -> Floats:
        """Each target's warning time behind `barrier_lines`, multiplied by the vehicle's speed."""
        paths = (self.barrier_lines or self.network.offroad).paths
        return self.problem.vehicle.to_metres(np.array([path.time_s for path in paths]))

    @property
    def secured_score(self) -> float:
        """The minimum of `secured_distance_m` over target weight."""
        return compute_score(self.secured_distance_m, self.problem.target_weights)

    @property
    def objective_value(self) -> float:
        """The value that the objective maximises."""
        return float(evaluate_objective(self.problem.objective, self.score, self.offroad_score))

    @property
    def is_goal_met(self) -> bool:
        """Whether the objective has a goal and the plan meets it."""
        objective, min_distance_m = self.problem.objective, self.measured.metrics.warning_distance_m.min()
        is_long_enough = min_distance_m >= self.problem.min_warning_distance_m
        return bool(
            objective.has_goal and is_long_enough and objective.is_met(self.score, self.offroad_score)
        )

    def can_secure(self, goal: float) -> bool:
        """Return whether `secured_score` reaches `goal`."""
        return self.secured_score >= goal * (1 - ROUNDING_TOLERANCE) - ROUNDING_TOLERANCE

    def compute_sort_key(self, goal: float) -> tuple[float, float]:
        """Return a best-first sort key: `secured_score` nearest to `goal`, then the lowest cost."""
        return -goal if self.can_secure(goal) else -self.secured_score, self.total_cost

    def is_better_than(self, other: CandidatePlan) -> bool:
        """Compare objective values. Without a goal, the plan with more closures must win by a margin."""
        extra_count = len(self.closure_points) - len(other.closure_points)
        margin = 1.0 if self.problem.objective.has_goal else NEAR_TIE_RATIO ** np.sign(extra_count)
        return bool(self.objective_value * margin > other.objective_value)

    @cached_property
    def is_charged(self) -> Mask:
        """Whether each road counts towards the cost: the new roads, and one path to each target."""
        is_new = self.measured.snapped.network.new
        choices = [self.measured.find_route_edges() | is_new]
        if self.closure_problem and self.closure_problem.keep_open.any():
            choices.append(self.closure_problem.keep_open)
        is_charged = min(choices, key=lambda edges: self._costs_if_charged[edges].sum())
        if is_new.any() or is_within_budget(self._costs_if_charged[is_charged].sum(), self.problem.budget):
            return is_charged
        return is_new  # the existing roads are unchanged

    @property
    def road_cost(self) -> float:
        """The cost of the new and the reused roads."""
        return float(np.where(self.is_charged, self._costs_if_charged, 0.0).sum())

    @property
    def total_cost(self) -> float:
        """The cost of the roads, the closures and any barrier lines."""
        line_m = shapely.length(self.barrier_lines.lines).sum() if self.barrier_lines else 0.0
        counts = {"n_closures": (~self.is_gate).sum(), "n_gates": self.is_gate.sum()}
        return self.road_cost + float(self.problem.prices.compute_cost(line_m=line_m, **counts))

    @cached_property
    def is_newly_closed(self) -> Mask:
        """Whether this plan closes each road."""
        closed = self.measured.snapped.closed
        return closed & ~(self.closure_problem.snapped.closed if self.closure_problem else closed)

    @cached_property
    def is_gate(self) -> Mask:
        """Whether each new closure must be an emergency access gate for the response force."""
        snapped, length = self.measured.snapped, self.measured.profile.length
        return is_on_response_route(self.problem.site, snapped, self.is_newly_closed, length)[
            self.is_newly_closed
        ]

    @property
    def separation_m(self) -> float | None:
        """The minimum distance between new roads and the roads in use."""
        return self.layout.rules.separation if self.layout else None

    @cached_property
    def closure_points(self) -> Geometries:
        """The closure location on each newly closed road."""
        if self.closure_problem is None:
            return np.empty(0, object)
        boundary, stand_off = self.problem.site.boundary.union_all(), self.problem.objective.name != "road"
        return place_closures(
            self.measured, self.closure_problem, boundary, self.separation_m, stand_off=stand_off
        )

    @cached_property
    def closure_reasons(self) -> list[str]:
        """The reason for each new closure."""
        problem, boundary = self.closure_problem, self.problem.site.boundary.union_all()
        return explain_closures(problem, self.measured.snapped.closed, boundary) if problem else []

    @property
    def _costs_if_charged(self) -> Floats:
        is_existing = ~self.measured.snapped.network.new
        return np.asarray(compute_road_cost(self.measured.profile.cost, is_existing, self.problem.reuse_cost))


def assess_candidate(candidate: CandidatePlan) -> Assessment:
    """Assess the roads and closures of `candidate` as work items, as they are assessed once saved."""
    problem, measured, site = candidate.problem, candidate.measured, candidate.site
    roads, lines = measured.snapped.network, measured.orient_lines_outward()
    items = [
        WorkItem("road", shapely.multilinestrings(lines[edges]), part_fields=({},) * len(edges))
        for edges in group_new_roads(measured)
    ]
    closures = zip(candidate.closure_points, candidate.closure_reasons, candidate.is_gate, strict=True)
    for point, reason, is_gate in closures:
        items.append(WorkItem("gate" if is_gate else "closure", point, reason=reason))
    # The search treats the kept items as part of the site.
    is_existing = ~roads.new & ~is_coincident(roads.lines, problem.kept_roads)
    existing_roads = roads.to_frame().set_geometry(lines, crs=site.crs)[is_existing]
    is_kept = is_coincident(
        site.closures.geometry.to_numpy(), collect_geometries(problem.kept_items, "closure")
    )
    site = with_layers(site, roads=existing_roads.reset_index(drop=True), closures=site.closures[~is_kept])
    return assess(site, [*problem.kept_items, *items], replace(problem, site=site).assumptions)
