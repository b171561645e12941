"""What each work item contributes: the plan's secured warning time with only that item omitted."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import shapely

from cdgeo.arrays import Geometries
from cdgeo.assessment.assess import Assessment, assess
from cdgeo.assessment.network_assessment import NetworkAssessment
from cdgeo.assessment.offroad.delay_estimator import MESH_ERROR_FACTOR, DelayEstimator
from cdgeo.assessment.offroad.obstacles import build_delay_estimator, measure_capped_time, measure_min_time
from cdgeo.assessment.offroad.offroad_problem import HORIZON_FACTOR, OffroadProblem
from cdgeo.errors import InputError, suppress_warnings
from cdgeo.model.work_item import WorkItem, collect_geometries
from cdgeo.network.measured import measure_network
from cdgeo.network.snapping import with_snap_points


class LeaveOneOut:
    """Measures the plan of `assessment` without one item, reusing the metrics that it cannot affect."""

    def __init__(self, assessment: Assessment) -> None:
        self._assessment, self._network = assessment, assessment.network

    def measure_without(self, item: WorkItem) -> float:
        """Return the minimum secured warning time without `item`, or NaN if a destination needs that road."""
        others = [other for other in self._assessment.work_items if other is not item]
        if item.effect == "road":
            return self._measure_without_road(others)
        remaining = collect_geometries(others, item.effect)
        if item.effect == "closure":
            return self._measure_without_closure(remaining)
        # The estimates select the targets to measure. Only those with an estimator can become critical.
        min_time_s = float(self._assessment.secured_s.min())
        estimates = self._estimate_times(item, remaining)
        for row in sorted(estimates, key=estimates.__getitem__):
            if estimates[row] < HORIZON_FACTOR * min_time_s:
                problem, path = self._network.offroad_problems[row], self._network.offroad.paths[row]
                min_time_s = measure_min_time([problem], [path], remaining, min_time_s)
        return min_time_s

    def find_protected_targets(self, item: WorkItem) -> list[int]:
        """Return the targets that need the obstacle `item` for `relied_on_s`, or else all that it delays."""
        others = [other for other in self._assessment.work_items if other is not item]
        estimates = self._estimate_times(item, collect_geometries(others, "obstacle"))
        limits = MESH_ERROR_FACTOR * self._assessment.relied_on_s
        return [row for row, time_s in estimates.items() if time_s < limits[row]] or list(estimates)

    @cached_property
    def _estimators(self) -> dict[int, DelayEstimator]:
        """An estimator for each target whose warning time the obstacles raise."""
        problems, secured_s = self._network.offroad_problems, self._assessment.secured_s
        return {
            row: build_delay_estimator(problems[row], self._assessment.obstacles, secured_s[row])
            for row in np.flatnonzero(self._network.offroad.warning_time_s < secured_s).tolist()
        }

    def _estimate_times(self, item: WorkItem, remaining: Geometries) -> dict[int, float]:
        return {
            row: estimator.estimate_time(remaining)
            for row, estimator in self._estimators.items()
            if len(estimator.find_blocked_edges(item.geometry))
        }

    def _measure_without_road(self, others: list[WorkItem]) -> float:
        site = self._assessment.site
        if site.roads.empty:  # in a new network, every road is required
            return math.nan
        try:
            with suppress_warnings():
                site = with_snap_points(site, self._assessment.measured.snapped)
                return self._measure_network(assess(site, others, self._network.assumptions).network)
        except InputError:
            return math.nan

    def _measure_without_closure(self, remaining: Geometries) -> float:
        assessment, snapped = self._assessment, self._assessment.measured.snapped
        is_opened = assessment.is_newly_closed & ~snapped.with_closures_at(remaining).closed
        opened = snapped.with_closed_edges(snapped.closed & ~is_opened)
        measured = measure_network(opened, self._network.assumptions.terrain)
        network = replace(self._network, measured=measured, closure_points=remaining)
        return self._measure_network(network, shapely.multilinestrings(snapped.network.lines[is_opened]))

    def _measure_network(self, network: NetworkAssessment, opened: shapely.Geometry | None = None) -> float:
        """Return the minimum warning time on `network`, behind the plan's obstacles.

        If it differs from the plan's only by the `opened` roads, unaffected targets are not measured again.
        """
        if not network.measured.metrics.warning_distance_m.min():
            return 0.0
        obstacles, secured_s, on_road_s = (
            self._assessment.obstacles,
            self._assessment.secured_s,
            network.on_road_s,
        )

        def measure_target(row: int, horizon_s: float) -> float:
            problem, width_m = network.offroad_problems[row], network.assumptions.road_width_m
            region = problem.compute_search_region(horizon_s)
            is_far = opened is not None and not region.dwithin(opened, width_m)
            if is_far and _has_same_roads(problem, self._network.offroad_problems[row]):
                return min(float(secured_s[row]), horizon_s)
            return measure_capped_time(
                problem, obstacles[shapely.dwithin(obstacles, region, width_m)], horizon_s
            )

        for horizon_s in min(HORIZON_FACTOR * secured_s.min(), on_road_s.min()), on_road_s.min():
            min_time_s = float(horizon_s)
            for row in np.argsort(on_road_s, kind="stable"):
                min_time_s = measure_target(row, min_time_s) if min_time_s else 0.0
            if min_time_s < horizon_s or horizon_s == on_road_s.min():
                break
        return min_time_s


def _has_same_roads(first: OffroadProblem, second: OffroadProblem) -> bool:
    """Return whether two off-road problems on one network have the same dedicated and foreign edges."""
    return (
        first.road_path.time_s == second.road_path.time_s
        and set(first.roads.edge[first.is_dedicated]) == set(second.roads.edge[second.is_dedicated])
        and set(first.roads.edge[first.is_foreign]) == set(second.roads.edge[second.is_foreign])
    )
