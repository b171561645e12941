"""Secure one target by alternately measuring its fastest path and cutting that path."""

import shapely

from cdgeo.arrays import Geometries
from cdgeo.assessment.offroad.delay_estimator import MESH_ERROR_FACTOR
from cdgeo.assessment.offroad.guides import build_path_guides
from cdgeo.assessment.offroad.obstacles import compute_cell_size, is_path_blocked
from cdgeo.assessment.offroad.offroad_problem import (
    CONTACT_TOLERANCE_M,
    HORIZON_FACTOR,
    AdversaryPath,
    OffroadProblem,
)
from cdgeo.assessment.offroad.travel import find_fastest_path
from cdgeo.assessment.offroad.travel_time_mesh import BLOCKING_DISTANCE_M, TravelTimeMesh
from cdgeo.optimization.barrier_lines.alignment import PlacementArea, join_barrier_lines
from cdgeo.optimization.barrier_lines.constraints import TARGET_BUFFER_M, PlacementConstraints
from cdgeo.optimization.barrier_lines.min_cut import MinCutSolver

OVERSHOOT_FACTOR = 1.05  # cuts aim for this multiple of the goal; trimming is cheaper than cutting again
MAX_ROUNDS = 5  # of cutting and measuring; one or two are usual
MAX_REPAIRS = 6  # of a line that was trimmed too far
REPAIR_MARGIN_M = 3.0  # restored beyond the point where a path crosses


class ExposedTarget:
    """A target that is reachable in under `goal_s`. `path` is the last measured fastest path."""

    def __init__(
        self,
        problem: OffroadProblem,
        constraint_sets: list[PlacementConstraints],
        goal_s: float,
        path: AdversaryPath,
    ) -> None:
        self.problem, self.constraint_sets, self.goal_s, self.path = problem, constraint_sets, goal_s, path
        self._region = problem.compute_search_region(HORIZON_FACTOR * goal_s)
        self._cell_size_m = compute_cell_size(self._region)
        self._placement_areas = [self._build_placement_area(constraints) for constraints in constraint_sets]

    def to_mesh_time(self, time_s: float) -> float:
        """Return the time on the mesh that ensures an exact travel time of `time_s`."""
        return min(MESH_ERROR_FACTOR * time_s, (time_s + self.problem.road_path.time_s) / 2)

    def update_fastest_path(self, lines: Geometries) -> None:
        """Set `path` to the fastest path with `lines` built."""
        self.path = find_fastest_path(self.problem.with_barrier_lines(lines), HORIZON_FACTOR * self.goal_s)

    def add_barrier_lines(self, lines: Geometries) -> Geometries:
        """Add to `lines` until `goal_s` is met or no cut is found."""
        if is_path_blocked(self.path, lines):
            self.update_fastest_path(lines)
        cut_goal_s = min(OVERSHOOT_FACTOR * self.goal_s, self.problem.road_path.time_s)
        for constraints, area in zip(self.constraint_sets, self._placement_areas, strict=True):
            for _ in range(MAX_ROUNDS):
                if self.path.time_s >= self.goal_s:
                    return lines
                guides = build_path_guides(self.problem, self.path.line, self._cell_size_m)
                problem, keep_clear_area = self.problem.with_barrier_lines(lines), constraints.keep_clear_area
                mesh = TravelTimeMesh(problem, keep_clear_area, self._region, self._cell_size_m, guides)
                solver = MinCutSolver(mesh, constraints, cut_goal_s)
                if not len(new_lines := solver.place_cuts(self.to_mesh_time(self.goal_s))):
                    break
                lines = join_barrier_lines(lines, new_lines, area, self._cell_size_m)
                self.update_fastest_path(lines)
        return lines

    def restore_trimmed_parts(
        self, lines: Geometries, untrimmed: Geometries, min_time_s: float
    ) -> Geometries:
        """Restore parts of `untrimmed` where the measured path takes under `min_time_s`."""
        for attempt in range(1, MAX_REPAIRS + 1):
            if self.path.time_s >= min_time_s:
                break
            built_area = shapely.multilinestrings(lines).buffer(CONTACT_TOLERANCE_M, cap_style="flat")
            trimmed_parts = shapely.get_parts(shapely.difference(untrimmed, built_area or shapely.Polygon()))
            crossed = trimmed_parts[shapely.dwithin(trimmed_parts, self.path.line, BLOCKING_DISTANCE_M)]
            if not len(crossed):
                break
            piece = min(crossed, key=shapely.length)
            crossing = shapely.get_point(shapely.shortest_line(piece, self.path.line), 0)
            shortfall_m = self.problem.vehicle.to_offroad_metres(min_time_s - self.path.time_s)
            radius_m = attempt * (shortfall_m + REPAIR_MARGIN_M)
            parts = shapely.get_parts(piece.intersection(crossing.buffer(radius_m)))
            parts = parts[shapely.length(parts) > 0]
            lines = join_barrier_lines(lines, parts, self._placement_areas[-1], 0.0)
            self.update_fastest_path(lines)
        return lines

    def _build_placement_area(self, constraints: PlacementConstraints) -> PlacementArea:
        drivable_area = self.problem.drivable_area.intersection(self._region)
        drivable_area = drivable_area.difference(constraints.target_buffers)
        allowed_area = drivable_area.difference(constraints.keep_clear_area)
        arrival_area = self.problem.target_geometry.buffer(2 * TARGET_BUFFER_M)  # a vehicle here has arrived
        inner_region = self._region.buffer(-CONTACT_TOLERANCE_M * 2)
        obstacle_area = inner_region.difference(drivable_area).difference(arrival_area)
        # The padding lets a line run along the area's edge.
        padded_area = allowed_area.buffer(CONTACT_TOLERANCE_M / 10, join_style="mitre")
        return PlacementArea(padded_area, obstacle_area, constraints.keep_clear_area)
