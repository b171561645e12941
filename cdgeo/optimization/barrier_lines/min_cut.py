"""Minimum cuts across the fastest paths to a target.

An area is relevant only if a path through it arrives before the goal time. A cut is a closed curve that
separates the target from the origin of the fastest path. Its cost is 0 through obstacles and irrelevant
areas, and its length where a barrier line is allowed. Elsewhere, such as across the target's own road, it
leaves a gap, whose penalty grows with the shortfall from the goal of a path through that gap.

A curve separates two points if it crosses the segment between them an odd number of times. The minimum cut
is thus a shortest path from a node to its twin in a double cover whose layers swap across that segment.
"""

import math

import numpy as np
import shapely
from scipy.sparse.csgraph import dijkstra

from cdgeo.arrays import (
    Complexes,
    Floats,
    Geometries,
    Ints,
    Mask,
    as_complex,
    build_adjacency_matrix,
    label_components,
    trace_predecessors,
)
from cdgeo.assessment.offroad.offroad_problem import CONTACT_TOLERANCE_M
from cdgeo.assessment.offroad.travel_time_mesh import (
    BLOCKING_DISTANCE_M,
    EDGE_TOLERANCE_M,
    TravelTimeMesh,
)
from cdgeo.model.vehicle import VEHICLE_HALF_WIDTH_M
from cdgeo.optimization.barrier_lines.constraints import TARGET_BUFFER_M, PlacementConstraints

SHORTFALL_PENALTY = 0.8  # per metre of gap, for each metre of road by which it is short of the goal
GAP_PENALTY = 3.0  # per metre of gap with any shortfall, so that cuts are not left incomplete
FOREIGN_GAP_FACTOR = 10.0  # multiplies both on a foreign road, where a gap only displaces the shortcut
MIN_DELAY_FRACTION = 0.01  # fraction of the goal by which a gap must delay the fastest path
HORIZON_MARGIN_CELLS = 0.5  # cells beyond the goal that remain relevant, so that no cut passes between nodes
MAX_CUTS = 20  # per mesh; a large building among many roads takes about 12
SEED_NODE_COUNT = 3  # seed nodes on the fastest path, and as many on the target's own road
PERTURBATION_M = 1e-3 * (math.sqrt(2) + 1j * math.pi / 3)  # keeps the segment's endpoints off the nodes


class MinCutSolver:
    """Computes successive minimum cuts on a `TravelTimeMesh`."""

    def __init__(self, mesh: TravelTimeMesh, constraints: PlacementConstraints, goal_s: float) -> None:
        self.mesh, self.goal_s = mesh, goal_s
        margin_s = mesh.problem.vehicle.to_offroad_seconds(HORIZON_MARGIN_CELLS * mesh.cell_size_m)
        self.horizon_s = goal_s + margin_s
        self.is_built = np.zeros(len(mesh.tail), bool)
        self.on_road = np.zeros(len(mesh.xy), bool)
        self.on_road[np.r_[mesh.tail[mesh.is_own_road], mesh.head[mesh.is_own_road], mesh.origins]] = True
        target_buffer = mesh.problem.target_geometry.buffer(TARGET_BUFFER_M, quad_segs=2)
        contact_area = mesh.problem.target_geometry.buffer(VEHICLE_HALF_WIDTH_M, quad_segs=2)
        # An edge along an obstacle costs 0, like one through it, but the target's own outline blocks nothing.
        drivable_area = mesh.drivable_area.difference(constraints.target_buffers)
        self.is_drivable = mesh.find_edges_within(drivable_area, -EDGE_TOLERANCE_M)
        self.is_drivable |= mesh.find_edges_within(target_buffer, CONTACT_TOLERANCE_M)
        self.is_forbidden = mesh.find_edges_within(contact_area, CONTACT_TOLERANCE_M) | ~mesh.is_at_grade
        touches_road = self.on_road[mesh.tail] | self.on_road[mesh.head]
        self.is_gap = mesh.find_edges_within(mesh.keep_clear_area, -EDGE_TOLERANCE_M) | touches_road
        is_origin = np.isin(np.arange(len(mesh.xy)), mesh.origins)
        touches_origin = is_origin[mesh.tail] | is_origin[mesh.head]
        self.gap_factor = self.is_gap * np.where(touches_origin, FOREIGN_GAP_FACTOR, 1.0)

    def place_cuts(self, min_time_s: float) -> Geometries:
        """Cut the fastest path until none takes under `min_time_s`. Return the unsimplified lines."""
        mesh, arcs = self.mesh, self.mesh.arcs
        for _ in range(MAX_CUTS):
            from_origin, to_target, successors = mesh.compute_times(arcs, self.horizon_s)
            if to_target[mesh.origins].min(initial=math.inf) >= min_time_s:
                break
            path = np.array(trace_predecessors(successors, mesh.origins[to_target[mesh.origins].argmin()]))
            built = self._find_min_cut(from_origin + to_target, path) if len(path) > 1 else np.empty(0, int)
            if not len(built):
                break
            self.is_built[built] = True
            arcs = arcs.select_arcs(from_origin[arcs.tail] + to_target[arcs.head] < self.horizon_s)
            is_passable = np.isin(np.arange(len(mesh.tail)), arcs.edge) & (mesh.segment < 0)
            blocked_area = _merge_edges(mesh, built).buffer(BLOCKING_DISTANCE_M, quad_segs=2)
            blocked = mesh.find_intersecting_edges(blocked_area, is_passable)
            arcs = arcs.select_arcs(~np.isin(arcs.edge, blocked))
        return np.asarray(shapely.get_parts(_merge_edges(mesh, np.flatnonzero(self.is_built))))

    def _find_min_cut(self, path_time_s: Floats, path: Ints) -> Ints:
        """Return the edges to build on. `path_time_s` is the time of the fastest path via each node."""
        mesh, cost = self.mesh, self._compute_edge_costs(path_time_s, path)
        begin, end = self._find_terminals(path)
        swaps_layer = _find_crossing_edges(as_complex(mesh.xy), mesh.tail, mesh.head, begin, end)
        cycle = _find_min_odd_cycle(mesh, cost, swaps_layer, self._select_seed_nodes(path_time_s, path))
        edges, count = np.unique(cycle, return_counts=True)
        is_once = count == 1  # the cycle may traverse edges twice to reach its seed node
        return np.asarray(edges[~self.is_gap[edges] & is_once])

    def _compute_edge_costs(self, path_time_s: Floats, path: Ints) -> Floats:
        """Return the cost of including each edge in a cut."""
        mesh, road_time_s = self.mesh, np.where(self.on_road, path_time_s, np.inf)
        earliest_s = np.where(
            self.is_drivable,
            np.minimum(path_time_s[mesh.tail], path_time_s[mesh.head]),
            np.minimum(road_time_s[mesh.tail], road_time_s[mesh.head]),
        )
        path_edges = mesh.find_intersecting_edges(shapely.LineString(mesh.xy[path]), self.is_drivable)
        earliest_s[path_edges] = path_time_s[path[0]]
        shortfall = mesh.problem.vehicle.to_metres(np.maximum(self.goal_s - earliest_s, 0))
        gap_penalty = GAP_PENALTY * (shortfall > 0) + SHORTFALL_PENALTY * shortfall
        cost = mesh.length * (1 + self.gap_factor * gap_penalty)
        cost[(earliest_s >= self.horizon_s) | self.is_built] = 0.0
        adds_no_delay = self.is_gap & (earliest_s < path_time_s[path[0]] + MIN_DELAY_FRACTION * self.goal_s)
        cost[adds_no_delay | self.is_forbidden] = np.inf
        return np.asarray(cost)

    def _find_terminals(self, path: Ints) -> tuple[complex, complex]:
        """Return the points to separate: the origin of `path`, and its end at the target or door."""
        mesh, problem = self.mesh, self.mesh.problem
        begin, end = mesh.xy[path[[0, -1]]]
        touches_origin = (mesh.tail == path[0]) | (mesh.head == path[0])
        is_origin_road = touches_origin & (mesh.segment >= 0) & ~mesh.is_own_road
        if is_origin_road.any():  # the node itself may lie on the edge of a closure, which a cut may follow
            begin = mesh.midpoints[is_origin_road.argmax()]
        if math.dist(end, problem.door) > CONTACT_TOLERANCE_M:
            end = shapely.shortest_line(problem.target_geometry, shapely.Point(end)).coords[0]
        return complex(*begin) + PERTURBATION_M, complex(*end) + PERTURBATION_M

    def _select_seed_nodes(self, path_time_s: Floats, path: Ints) -> list[int]:
        """Return seed nodes for the cut: one on the mesh border, and some on `path` and the own road."""
        mesh, min_time_s = self.mesh, path_time_s[path[0]] + MIN_DELAY_FRACTION * self.goal_s
        own_nodes = np.unique(mesh.tail[mesh.is_own_road])
        own_nodes = own_nodes[np.isfinite(path_time_s[own_nodes]) & (path_time_s[own_nodes] > min_time_s)]
        own_nodes = own_nodes[np.argsort(np.hypot(*(mesh.xy[own_nodes] - mesh.problem.door).T))]
        fractions = (np.arange(SEED_NODE_COUNT) + 0.5) / SEED_NODE_COUNT
        seeds = [nodes[(fractions * len(nodes)).astype(int)] for nodes in (path, own_nodes) if len(nodes)]
        return [0, *np.concatenate(seeds).tolist()]


def _merge_edges(mesh: TravelTimeMesh, edges: Ints) -> shapely.Geometry:
    return shapely.line_merge(shapely.MultiLineString(list(mesh.build_edge_lines(edges))))


def _find_crossing_edges(points: Complexes, tail: Ints, head: Ints, begin: complex, end: complex) -> Mask:
    """Return a mask of the edges that cross the segment from `begin` to `end`."""
    normalized = (points - begin) / (end - begin)  # maps the segment to [0, 1]
    one, other = normalized[tail], normalized[head]
    changes_side = (one.imag > 0) != (other.imag > 0)
    rise = np.where(changes_side, other.imag - one.imag, 1.0)
    intercept = one.real - one.imag * (other.real - one.real) / rise
    return np.asarray(changes_side & (intercept > 0) & (intercept < 1))


def _find_min_odd_cycle(mesh: TravelTimeMesh, cost: Floats, swaps_layer: Mask, seed_nodes: list[int]) -> Ints:
    """Return the non-zero-cost edges of the cheapest cycle found that swaps layers an odd number of times."""
    node_count, edges = len(mesh.xy), np.flatnonzero(np.isfinite(cost))
    tail = np.append(mesh.tail[edges], mesh.tail[edges] + node_count)
    head = np.tile(mesh.head[edges], 2) + node_count * np.append(swaps_layer[edges], ~swaps_layer[edges])
    edges = np.tile(edges, 2)

    # Contract the zero-cost edges into groups, and keep only the cheapest edge between two groups.
    is_free = cost[edges] == 0
    group = label_components(2 * node_count, tail[is_free], head[is_free]).astype(np.int64)
    group_count = int(group.max()) + 1
    links = np.flatnonzero(group[tail] != group[head])
    links = links[np.argsort(cost[edges[links]], kind="stable")]
    keys = _encode_pair(group[tail[links]], group[head[links]], group_count)
    pairs, first = np.unique(keys, return_index=True)
    edges, (one, other) = edges[links[first]], np.divmod(pairs, group_count)
    weights = np.tile(cost[edges], 2)
    matrix = build_adjacency_matrix(group_count, np.append(one, other), np.append(other, one), weights)
    twin = np.empty(group_count, np.int64)
    twin[group] = np.roll(group, node_count)

    def improve_cycle(start: int, min_cost: float, cycle: Ints) -> tuple[float, Ints]:
        distance, predecessors = dijkstra(matrix, indices=start, limit=min_cost, return_predecessors=True)
        if distance[twin[start]] >= min_cost:
            return min_cost, cycle
        return distance[twin[start]], np.array(trace_predecessors(predecessors, twin[start]))

    min_cost, cycle = math.inf, np.empty(0, np.int64)
    for start in dict.fromkeys(group[seed_nodes].tolist()):
        min_cost, cycle = improve_cycle(start, min_cost, cycle)
    if len(cycle):  # restart from the opposite side, so that the cycle need not pass its seed node
        min_cost, cycle = improve_cycle(cycle[len(cycle) // 2], min_cost, cycle)
    return np.asarray(edges[np.searchsorted(pairs, _encode_pair(cycle[:-1], cycle[1:], group_count))])


def _encode_pair(one: Ints, other: Ints, group_count: int) -> Ints:
    """Encode each unordered pair (`one`, `other`) as one integer."""
    return np.asarray(np.minimum(one, other) * group_count + np.maximum(one, other))
