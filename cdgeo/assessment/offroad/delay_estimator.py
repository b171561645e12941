"""Fast estimates of the arrival time for any set of barrier lines, used to trim and stage the lines."""

import math

import numpy as np
import shapely
from scipy.sparse import csr_array

from cdgeo.arrays import Floats, Geometries, Ints, build_adjacency_matrix
from cdgeo.assessment.offroad.guides import compute_crossing_spacing
from cdgeo.assessment.offroad.travel_time_mesh import (
    BLOCKING_DISTANCE_M,
    TravelTimeMesh,
    run_dijkstra,
)

MESH_ERROR_FACTOR = 1.03  # the maximum ratio of a mesh path's length to the straight line's


class DelayEstimator:
    """The subgraph of paths to one target that take under `goal_s` without barrier lines."""

    def __init__(self, mesh: TravelTimeMesh, goal_s: float) -> None:
        from_origin, to_target, _ = mesh.compute_times(mesh.arcs, goal_s)
        tail, head, edge, seconds = mesh.arcs
        is_too_fast = from_origin[tail] + seconds + to_target[head] < goal_s
        nodes, ends = np.unique([tail[is_too_fast], head[is_too_fast]], return_inverse=True)
        self._tail, self._head = ends.reshape(2, -1)
        self._origins = np.flatnonzero(np.isin(nodes, mesh.origins))
        self._goals = np.flatnonzero(np.isin(nodes, mesh.goals))
        self.crossing_spacing_m = compute_crossing_spacing(mesh.cell_size_m)
        self.goal_s, self._time_s = goal_s, seconds[is_too_fast]
        edges, self._edge = np.unique(edge[is_too_fast], return_inverse=True)
        self._edge_lines = mesh.build_edge_lines(edges)
        self._can_block = mesh.is_at_grade[edges] & (mesh.segment[edges] < 0)
        self._tree = shapely.STRtree(self._edge_lines)
        # Cache keyed by id(line). It holds a reference to the line, so that the id is not reused.
        self._blocked: dict[int, tuple[shapely.Geometry, Ints]] = {}
        rank = np.arange(len(self._tail), dtype=float)
        self._forward = build_adjacency_matrix(len(nodes), self._tail, self._head, rank)
        self._backward = build_adjacency_matrix(len(nodes), self._head, self._tail, rank)

    def find_blocked_edges(self, line: shapely.LineString) -> Ints:
        """Return the indices of the edges that `line` blocks."""
        if id(line) not in self._blocked:
            nearby_edges = self._tree.query(line, "dwithin", BLOCKING_DISTANCE_M)
            self._blocked[id(line)] = line, nearby_edges[self._can_block[nearby_edges]]
        return self._blocked[id(line)][1]

    def estimate_time(self, lines: Geometries) -> float:
        """Return the arrival time with `lines` built, in seconds, capped at `goal_s`."""
        from_origin = self._compute_times(self._forward, self._origins, self._count_blocking_lines(lines))
        return float(from_origin[self._goals].min(initial=self.goal_s))

    def find_required_positions(
        self, line: shapely.LineString, others: Geometries, min_time_s: float
    ) -> Floats:
        """Return the distances along `line` at which a gap would allow a time under `min_time_s`."""
        counts, is_blocked = self._count_blocking_lines(others), np.zeros(len(self._edge_lines), int)
        is_blocked[self.find_blocked_edges(line)] = 1
        from_origin = self._compute_times(self._forward, self._origins, counts + is_blocked)
        to_target = self._compute_times(self._backward, self._goals, counts + is_blocked)
        is_too_fast = from_origin[self._tail] + self._time_s + to_target[self._head] < min_time_s
        edges = np.unique(self._edge[is_too_fast])
        edges = edges[(is_blocked[edges] == 1) & (counts[edges] == 0)]
        crossings = shapely.get_point(shapely.shortest_line(line, self._edge_lines[edges]), 0)
        return np.asarray(shapely.line_locate_point(line, crossings))

    def _count_blocking_lines(self, lines: Geometries) -> Ints:
        blocked = np.concatenate([np.empty(0, int), *map(self.find_blocked_edges, lines)])
        return np.bincount(blocked, minlength=len(self._edge_lines))

    def _compute_times(self, ranks: csr_array, sources: Ints, counts: Ints) -> Floats:
        seconds = np.where(counts[self._edge] > 0, math.inf, self._time_s)[ranks.data.astype(int)]
        matrix = csr_array((seconds, ranks.indices, ranks.indptr), ranks.shape)
        return run_dijkstra(matrix, sources, self.goal_s)[0]
