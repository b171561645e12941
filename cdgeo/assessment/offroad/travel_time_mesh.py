"""A mesh around one target, for computing both travel times and minimum cuts.

Unlike the grid that measures a plan, it extends through obstacles, which a cut may follow at zero cost.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from cdgeo.arrays import Floats, Geometries, Ints, Mask, as_complex, build_adjacency_matrix
from cdgeo.assessment.offroad.offroad_problem import OffroadProblem
from cdgeo.mesh.grid import PATTERNS, ExistingRoads, Grid, clip_grid
from cdgeo.model.vehicle import VEHICLE_HALF_WIDTH_M

GRID_PATTERN = PATTERNS["sixteen-way"]
QUERY_RADIUS_CELLS = 1.5  # more than half the longest edge
EDGE_TOLERANCE_M = 1e-4  # an edge within this distance of a road or an outline is part of it
BLOCKING_DISTANCE_M = 0.9 * VEHICLE_HALF_WIDTH_M  # a line blocks paths within this; a bypass stays at 0.92


class MeshArcs(NamedTuple):
    """The directed arcs on which a vehicle can traverse mesh edges."""

    tail: Ints
    head: Ints
    edge: Ints
    time_s: Floats

    def select_arcs(self, mask: Mask) -> MeshArcs:
        """Return the arcs where `mask` is True."""
        return MeshArcs(self.tail[mask], self.head[mask], self.edge[mask], self.time_s[mask])


class TravelTimeMesh:
    """The mesh of a target's `search_region`. `guides` add edges, because the grid is coarse."""

    def __init__(
        self,
        problem: OffroadProblem,
        keep_clear_area: shapely.Geometry,
        search_region: shapely.Geometry,
        cell_size_m: float,
        guides: Geometries,
    ) -> None:
        self.problem, self.cell_size_m = problem, cell_size_m
        region = search_region.buffer(cell_size_m / 4, join_style="mitre")
        self.drivable_area = _extract_polygons(problem.drivable_area.intersection(search_region))
        self.keep_clear_area = _extract_polygons(keep_clear_area.intersection(region))
        segments = problem.find_nearby_segments(region, 0.0, 0.0)
        grid = self._build_grid(region, segments, guides[shapely.intersects(guides, region)])
        grid, is_off_grade = problem.add_separated_roads(grid, segments, region, cell_size_m)
        self.xy, self.segment = grid.xy, grid.road
        self.tail, self.head = grid.ends.T
        self.length = np.hypot(*(self.xy[self.head] - self.xy[self.tail]).T)
        self.midpoints = (self.xy[self.tail] + self.xy[self.head]) / 2

        self.is_at_grade = ~np.append(problem.roads.separated, False)[self.segment]
        is_foreign = np.append(problem.is_foreign, False)[self.segment]
        self.is_own_road = (self.segment >= 0) & ~is_foreign
        is_origin = np.isin(as_complex(self.xy), as_complex(problem.origins))
        is_origin[grid.ends[is_foreign & self.is_at_grade]] = True
        self.origins = np.flatnonzero(is_origin)
        self.goals = problem.find_arrival_nodes(self.xy, is_off_grade)

    def find_edges_within(self, area: shapely.Geometry, margin_m: float) -> Mask:
        """Return a mask of the edges whose midpoints lie in `area` buffered by the signed `margin_m`."""
        buffered = area.buffer(margin_m, join_style="mitre")
        shapely.prepare(buffered)
        return np.asarray(shapely.contains_xy(buffered, *self.midpoints.T))

    def build_edge_lines(self, edges: Ints) -> Geometries:
        """Return `edges` as LineStrings."""
        return np.asarray(shapely.linestrings(self.xy[np.column_stack([self.tail[edges], self.head[edges]])]))

    def find_intersecting_edges(self, geometry: shapely.Geometry, candidates: Mask) -> Ints:
        """Return the indices of the edges in the mask `candidates` that intersect `geometry`."""
        radius_m = QUERY_RADIUS_CELLS * self.cell_size_m
        near = geometry.simplify(self.cell_size_m / 4).buffer(radius_m, quad_segs=2)
        edges = np.flatnonzero(candidates)
        shapely.prepare([near, geometry])
        edges = edges[shapely.contains_xy(near, *self.midpoints[edges].T)]
        return np.asarray(edges[shapely.intersects(geometry, self.build_edge_lines(edges))])

    @cached_property
    def arcs(self) -> MeshArcs:
        """The arcs that a path to the target can use: its own roads and the drivable area."""
        problem, vehicle = self.problem, self.problem.vehicle
        is_oneway = np.append(problem.roads.oneway, False)[self.segment]
        is_drivable = self.find_edges_within(self.drivable_area, EDGE_TOLERANCE_M) & self.is_at_grade
        backward = np.flatnonzero(is_drivable | (self.is_own_road & ~is_oneway))
        forward = np.flatnonzero(is_drivable | self.is_own_road)
        edge = np.append(forward, backward)
        tail = np.append(self.tail[forward], self.head[backward])
        head = np.append(self.head[forward], self.tail[backward])
        length = self.length[edge]
        if elevation := problem.terrain.elevation:
            heights = elevation.sample(self.xy)
            length = np.hypot(length, heights[head] - heights[tail])
        is_road_arc = np.append(self.is_own_road[forward], (self.is_own_road & ~is_oneway)[backward])
        seconds = vehicle.to_offroad_seconds(length)
        road_segments = self.segment[edge[is_road_arc]]
        seconds[is_road_arc] = problem.compute_driving_times(road_segments, length[is_road_arc])
        return MeshArcs(tail, head, edge, seconds).select_arcs(~np.isin(tail, self.goals))

    def compute_times(self, arcs: MeshArcs, horizon_s: float) -> tuple[Floats, Floats, Ints]:
        """Return each node's seconds from an origin, its seconds to the target, and its successor."""
        tail, head, _, seconds = arcs
        forward = build_adjacency_matrix(len(self.xy), tail, head, seconds)
        backward = build_adjacency_matrix(len(self.xy), head, tail, seconds)
        from_origin, _ = run_dijkstra(forward, self.origins, horizon_s)
        return from_origin, *run_dijkstra(backward, self.goals, horizon_s)

    def _build_grid(self, region: shapely.Geometry, segments: Ints, guides: Geometries) -> Grid:
        """Build a grid over `region`, split by the at-grade `segments`, all outlines and `guides`."""
        roads = self.problem.roads
        at_grade = segments[~roads.separated[segments]]
        edge_index = np.unique(roads.edge[at_grade], return_inverse=True)[1]
        edges = shapely.multilinestrings(roads.lines[at_grade], indices=edge_index)
        merged_roads = shapely.simplify(shapely.line_merge(edges, directed=True), EDGE_TOLERANCE_M / 100)
        outlines = shapely.get_rings(shapely.get_parts([self.drivable_area, self.keep_clear_area]))
        pieces = shapely.get_parts(shapely.union_all([*merged_roads, *outlines, *guides]))
        unflagged = np.zeros(len(pieces), bool)
        grid = clip_grid(region, self.cell_size_m, GRID_PATTERN, ExistingRoads(pieces, unflagged, unflagged))

        midpoints = shapely.line_interpolate_point(pieces, 0.5, normalized=True)
        piece, road = shapely.STRtree(roads.lines[at_grade]).query(midpoints, "dwithin", EDGE_TOLERANCE_M)
        segment = np.full(len(pieces) + 1, -1)
        segment[piece] = at_grade[road]
        return Grid(grid.xy, grid.ends, segment[grid.road], grid.edge_type)


def run_dijkstra(matrix: csr_array, sources: Ints, limit: float) -> tuple[Floats, Ints]:
    """Return each node's distance from `sources`, up to `limit`, and its predecessor."""
    if not len(sources):
        return np.full(matrix.shape[0], math.inf), np.full(matrix.shape[0], -1)
    distance, predecessors, _ = dijkstra(
        matrix, indices=sources, min_only=True, limit=limit, return_predecessors=True
    )
    return distance, predecessors


def _extract_polygons(geometry: shapely.Geometry) -> shapely.Geometry:
    parts = shapely.get_parts(geometry)
    return shapely.multipolygons(parts[shapely.area(parts) > 0])
