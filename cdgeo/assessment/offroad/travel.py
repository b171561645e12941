"""Travel times to one target, over the drivable area and the unmonitored roads.

Only a vehicle's last departure from the foreign roads matters, so one backward search from the target gives
the time from every node. The grid is clipped to the drivable area, so a thin wall blocks at any resolution.
"""

from dataclasses import replace

import numpy as np
import shapely
from scipy.sparse.csgraph import dijkstra

from cdgeo.arrays import (
    ROUNDING_TOLERANCE,
    Floats,
    Geometries,
    Ints,
    as_complex,
    build_adjacency_matrix,
    trace_predecessors,
)
from cdgeo.assessment.offroad.offroad_problem import (
    CONTACT_TOLERANCE_M,
    HORIZON_FACTOR,
    AdversaryPath,
    OffroadProblem,
)
from cdgeo.assessment.offroad.theta_star import TravelGraph, compute_travel_times
from cdgeo.mesh.buildable_area import BuildableArea
from cdgeo.mesh.grid import OUTLINE_EDGE, PATTERNS, ExistingRoads, Grid, clip_grid
from cdgeo.mesh.obstacle_index import build_obstacle_index

CELL_COUNT = 1000  # in the search region; any-angle paths need few cells
GRID_PATTERN = PATTERNS["triangulated"]
MIN_PATH_CELLS = 6  # a path that spans fewer cells is measured again on a finer grid
HORIZON_GROWTH = 2.0  # multiplies the horizon when a search finds no path within it


def search_travel_times(problem: OffroadProblem, horizon_s: float) -> TravelTimes | None:
    """Return the travel times up to `horizon_s`, or None if there is no drivable area within it."""
    region = problem.clip_drivable_area(horizon_s)
    return None if region.is_empty else TravelTimes(problem, region, horizon_s)


def find_fastest_path(
    problem: OffroadProblem, horizon_s: float, times: TravelTimes | None = None
) -> AdversaryPath:
    """Return the fastest path, adjusting `horizon_s` until the path is within it and spans enough cells.

    `times` is the result of a search to the initial `horizon_s`, if available.
    """
    best, times = problem.road_path, times or search_travel_times(problem, horizon_s)
    while True:
        path = times.trace_fastest_path() if times else None
        best = path if path and path.time_s < best.time_s else best
        length_m = problem.vehicle.to_offroad_metres(best.time_s)
        is_too_coarse = times and length_m < MIN_PATH_CELLS * times.cell_size_m
        if best.time_s > horizon_s:
            horizon_s = min(HORIZON_FACTOR * best.time_s, HORIZON_GROWTH * horizon_s)
        elif is_too_coarse and 0 < HORIZON_GROWTH * best.time_s < horizon_s:
            horizon_s = HORIZON_FACTOR * best.time_s
        else:
            return best
        times = search_travel_times(problem, horizon_s)


class TravelTimes:
    """The travel time to a target from every node of a grid, up to a horizon."""

    def __init__(self, problem: OffroadProblem, region: shapely.Geometry, horizon_s: float) -> None:
        self.problem, self.region = problem, region
        min_cell_size_m = max(region.length / CELL_COUNT / 10, CONTACT_TOLERANCE_M)
        self.cell_size_m = max(np.sqrt(region.area / CELL_COUNT), min_cell_size_m)
        segments = problem.find_nearby_segments(region, self.cell_size_m, horizon_s)
        grid = self._build_grid(segments)
        grid, self.is_off_grade = problem.add_separated_roads(grid, segments, region, self.cell_size_m)
        self.xy, self.ends, self.segment = grid.xy, grid.ends, grid.road
        self.is_outline = grid.edge_type == OUTLINE_EDGE
        self.is_foreign = np.append(problem.is_foreign, False)[self.segment]
        self.is_own_road = (self.segment >= 0) & ~self.is_foreign
        self.is_origin = np.isin(as_complex(self.xy), as_complex(problem.origins))
        self.is_origin[self.ends[self.is_foreign]] = True

        self.is_drivable = self.segment < 0
        midpoints = self.xy[self.ends[~self.is_drivable]].mean(axis=1)
        is_separated = problem.roads.separated[self.segment[~self.is_drivable]]
        self.is_drivable[~self.is_drivable] = shapely.intersects_xy(self.region, *midpoints.T) & ~is_separated

        padded = region.buffer(CONTACT_TOLERANCE_M, join_style="mitre")  # a sight line may graze a corner
        obstacle_index = build_obstacle_index(BuildableArea(padded, shapely.Polygon(), 0.0, padded))
        self.road_arcs = self._build_road_arcs()
        self.labels = compute_travel_times(
            self._build_graph(),
            obstacle_index,
            problem.find_arrival_nodes(self.xy, self.is_off_grade),
            problem.vehicle.offroad_speed_mps,
            HORIZON_FACTOR * horizon_s,
        )
        self.time_s = self.labels["seconds"]

    def trace_fastest_path(self) -> AdversaryPath | None:
        """Return the fastest path from an origin, or None if no origin was reached."""
        origins = np.flatnonzero(self.is_origin & np.isfinite(self.time_s))
        if not len(origins):
            return None
        path = trace_predecessors(self.labels["anchor"], origins[self.time_s[origins].argmin()])
        tails, heads = np.array(path), np.array([*path[1:], path[-1]])
        offroad_s = self.problem.vehicle.to_offroad_seconds(self._compute_lengths(tails, heads))
        seconds = np.where(self.labels["by_road"][tails], self.time_s[tails] - self.time_s[heads], offroad_s)
        return AdversaryPath(float(seconds.sum()), shapely.LineString(self.xy[[*path, path[-1]]]))

    def find_exposed_segments(self, threshold_s: float) -> tuple[Ints, Floats]:
        """Return the segments from which a vehicle arrives within `threshold_s`, and the arrival times."""
        matrix = build_adjacency_matrix(len(self.xy), *self.road_arcs)
        elapsed_s = dijkstra(matrix, indices=np.flatnonzero(self.is_origin), min_only=True)
        arrival = elapsed_s + self.time_s
        # On the target's own road that time may depend on a later shortcut, so a node counts only if a
        # straight line from it is faster than the road.
        own_nodes = np.unique(self.ends[self.is_own_road])
        own_nodes = own_nodes[self.time_s[own_nodes] < threshold_s]
        points, to_seconds = as_complex(self.xy), self.problem.vehicle.to_offroad_seconds
        departure_nodes = own_nodes[(arrival[own_nodes] < threshold_s) & ~self.is_origin[own_nodes]]
        departure_points = shapely.points(self.xy[departure_nodes])
        gaps = shapely.distance(self.problem.target_geometry, departure_points)
        for node, gap in zip(departure_nodes, gaps - self.problem.arrival_margin_m, strict=True):
            rejoin_s = elapsed_s[node] + to_seconds(abs(points[own_nodes] - points[node]))
            is_shortcut = rejoin_s < elapsed_s[own_nodes] - to_seconds(CONTACT_TOLERANCE_M)
            shortcut_s = (rejoin_s + self.time_s[own_nodes])[is_shortcut]
            arrival[node] = max(arrival[node], shortcut_s.min(initial=elapsed_s[node] + to_seconds(gap)))
        is_road = (self.segment >= 0) & self.is_drivable
        earliest_s = arrival[self.ends[is_road]].min(axis=1)
        return self.segment[is_road][earliest_s < threshold_s], earliest_s[earliest_s < threshold_s]

    def find_exposed_boundary(self, boundary: shapely.Geometry, threshold_s: float) -> Geometries:
        """Return the parts of `boundary` from which a vehicle arrives within `threshold_s`."""
        ends = self.ends[self.is_outline & (self.time_s[self.ends].min(axis=1) < threshold_s)]
        order = np.argsort(self.time_s[ends], axis=1)
        ends = np.take_along_axis(ends, order, axis=1)
        midpoints = shapely.points(self.xy[ends].mean(axis=1))
        ends = ends[shapely.dwithin(boundary, midpoints, CONTACT_TOLERANCE_M)]
        (near, far), (earliest_s, latest_s) = self.xy[ends].swapaxes(0, 1), self.time_s[ends].T
        offroad_s = self.problem.vehicle.to_offroad_seconds(np.hypot(*(far - near).T))
        time_difference = np.maximum(np.minimum(latest_s - earliest_s, offroad_s), ROUNDING_TOLERANCE)
        fraction = np.minimum((threshold_s - earliest_s) / time_difference, 1.0)
        exposed_ends = near + fraction[:, None] * (far - near)
        return np.asarray(shapely.linestrings(np.stack([near, exposed_ends], axis=1)))

    def _build_grid(self, segments: Ints) -> Grid:
        """Build a grid over the region that includes the at-grade `segments`."""
        roads = self.problem.roads
        at_grade = segments[~roads.separated[segments]]
        lines = ExistingRoads(roads.lines[at_grade], roads.oneway[at_grade], roads.separated[at_grade])
        grid = clip_grid(self.region, self.cell_size_m, GRID_PATTERN, lines)
        return replace(grid, road=np.append(at_grade, -1)[grid.road])

    def _build_road_arcs(self) -> tuple[Ints, Ints, Floats]:
        """Return the tail, head and travel time of each arc on the target's own roads."""
        is_reversible = self.is_own_road & ~np.append(self.problem.roads.oneway, False)[self.segment]
        tail, head = np.vstack([self.ends[self.is_own_road], self.ends[is_reversible, ::-1]]).T
        segment = np.append(self.segment[self.is_own_road], self.segment[is_reversible])
        return tail, head, self.problem.compute_driving_times(segment, self._compute_lengths(tail, head))

    def _compute_lengths(self, tail: Ints, head: Ints) -> Floats:
        """Return the slope distances from `tail` to `head`. Bridges and tunnels are treated as level."""
        spans = self.ends[np.append(self.problem.roads.separated, False)[self.segment]]
        is_span = np.isin(tail, spans) & np.isin(head, spans)
        draped = self.problem.terrain.measure_segments(self.xy[tail], self.xy[head]).length
        return np.where(is_span, np.hypot(*(self.xy[head] - self.xy[tail]).T), draped)

    def _build_graph(self) -> TravelGraph:
        one, other = self.ends[self.is_drivable].T
        offroad_arcs = np.append(one, other), np.append(other, one), np.full(2 * len(one), np.inf)
        tail, head, seconds = map(np.concatenate, zip(self.road_arcs, offroad_arcs, strict=True))
        matrix = build_adjacency_matrix(len(self.xy), head, tail, seconds)
        elevation = self.problem.terrain.elevation
        heights = elevation.sample(self.xy) if elevation else np.zeros(len(self.xy))
        csr_arrays = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
        return TravelGraph(as_complex(self.xy), heights, self.is_off_grade, *csr_arrays)
