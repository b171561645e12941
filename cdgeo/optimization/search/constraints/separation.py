"""The separation rule between pieces of road.

The search enforces a stricter rule: two points at road distance d have a Euclidean distance of at least
min(separation, d / 4). So roads diverge immediately at a fork, and never run side by side.
"""

import math

from cdgeo.arrays import ROUNDING_TOLERANCE
from cdgeo.jit import routine
from cdgeo.mesh.plane import (
    clamp,
    compute_point_distance,
    compute_segment_distance,
    cross,
    dot,
    is_box_separated,
    is_crossing,
    is_off_line,
    is_sorted_box_separated,
    norm,
)
from cdgeo.network.spacing import NETWORK_DISTANCE_RATIO
from cdgeo.optimization.search.geometry.alignment import trace_piece
from cdgeo.optimization.search.geometry.tree import NONE, ROOT, START, RoadTree, Vertex, Vertices
from cdgeo.optimization.search.params import PARAMS

MAX_GENTLE_TURN, OPERATIONS = PARAMS.rules.max_gentle_turn, PARAMS.operations
# The minimum Euclidean distance per metre of road distance.
SEPARATION_RATE = PARAMS.rules.spread_safety_factor / NETWORK_DISTANCE_RATIO
UNCONNECTED_M = 1e12  # road distance between the trees of two starts


@routine
def compute_separation_violation(tree: RoadTree, separation_m: float, vertex: Vertex) -> float:
    """Sum the violations of dirty `vertex` with the other pieces, counting a pair of dirty pieces once."""
    total, low, high = 0.0, vertex.low, vertex.high
    vertex.conflict = NONE
    for rank in range(tree.counters[0].attached):
        other = tree.vertices[tree.order[rank]]
        if is_sorted_box_separated(low, high, other.low, other.high, separation_m):
            continue
        if other.kind == START or (other.dirty and other.slot <= vertex.slot):
            continue
        if not (vertex.existing and other.existing):
            violation = _compute_pair_violation(tree, separation_m, vertex, other)
            if violation > ROUNDING_TOLERANCE:
                total += violation
                vertex.conflict = other.slot
    return total


@routine
def find_divergence_station(vertices: Vertices, i: int, j: int) -> float:
    """Return the plan station of the lowest common ancestor of pieces `i` and `j` in a measured tree."""
    # Ranks are in preorder, so no piece ranked between the two is an ancestor of the lower-ranked one.
    min_rank = min(vertices[i].rank, vertices[j].rank)
    ancestor = i if vertices[i].rank > min_rank else j
    while vertices[ancestor].rank > min_rank:
        ancestor = vertices[ancestor].parent
    return -UNCONNECTED_M if ancestor == ROOT else float(vertices[ancestor].plan_station)


@routine
def _compute_pair_violation(tree: RoadTree, separation_m: float, first: Vertex, second: Vertex) -> float:
    """Return the maximum shortfall in the distance between pieces `first` and `second`."""
    if first.parent == second.slot or second.parent == first.slot:
        parent = second if first.parent == second.slot else first
        if parent.turn != 0 and abs(first.turn) + abs(second.turn) < MAX_GENTLE_TURN:
            return 0.0
    tree.counters[0].operation_count += OPERATIONS.pair
    if _is_clear_beside(first, second, separation_m) or _is_clear_beside(second, first, separation_m):
        return 0.0
    divergence = find_divergence_station(tree.vertices, first.slot, second.slot)
    first_points, second_points = tree.points[0], tree.points[1]
    n_first, n_second = trace_piece(first, first_points), trace_piece(second, second_points)
    max_shortfall, straight, chord = 0.0, norm(second.tangent - second.begin), norm(second.chord)
    station_1 = first.plan_station - first.plan_length - divergence
    for i in range(n_first):
        a, b = first_points[i], first_points[i + 1]
        step = norm(b - a)
        if not is_box_separated(a, b, second.low, second.high, separation_m):
            to_arc = (
                compute_segment_distance(a, b, second.tangent, second.end) - second.sagitta
                if n_second > 1
                else math.inf
            )
            station_2 = second.plan_station - second.plan_length - divergence
            max_road_m = max(abs(station_1), abs(station_1 + step))
            max_road_m += max(abs(station_2), abs(station_2 + second.plan_length))
            for j in range(n_second if to_arc < min(separation_m, SEPARATION_RATE * max_road_m) else 1):
                c, d = second_points[j], second_points[j + 1]
                stride = chord if j else straight
                # Orient each segment from the endpoint that is nearer the other segment by road.
                p, p_far, p_road = (
                    (a, b, station_1) if station_1 + step / 2 > 0 else (b, a, -station_1 - step)
                )
                q, q_far, q_road = (
                    (c, d, station_2) if station_2 + stride / 2 > 0 else (d, c, -station_2 - stride)
                )
                required = min(separation_m, SEPARATION_RATE * (p_road + q_road + step + stride))
                is_near = dot(a + b - c - d, a + b - c - d) < (2 * required + step + stride) ** 2
                if (
                    is_near
                    and min(step, stride) > ROUNDING_TOLERANCE
                    and not is_box_separated(a, b, c, d, required)
                ):
                    shortfall = compute_segment_shortfall(p, p_far, q, q_far, p_road + q_road, separation_m)
                    max_shortfall = max(max_shortfall, shortfall)
                station_2 += stride
            pair_count = n_second if to_arc < separation_m else 1
            tree.counters[0].operation_count += OPERATIONS.segment_pair * pair_count
        station_1 += step
    return max_shortfall


@routine
def _is_clear_beside(first: Vertex, second: Vertex, clearance_m: float) -> bool:
    """Return whether piece `second` lies more than `clearance_m` to one side of all of `first`."""
    clearance_m += abs(cross(first.heading, first.end - first.position))
    origin, heading = first.position, first.heading
    is_first_leg_clear = is_off_line(origin, heading, second.begin, second.position, clearance_m)
    return is_first_leg_clear and is_off_line(origin, heading, second.position, second.end, clearance_m)


@routine
def compute_segment_shortfall(
    p: complex, p_far: complex, q: complex, q_far: complex, road_m: float, separation_m: float
) -> float:
    """Return the maximum separation shortfall of two segments, with `p` and `q` `road_m` apart by road.

    With u and v the distances along the segments, the shortfall is concave in (u, v). So it peaks where they
    cross, on a side of the rectangle of (u, v), or where the required distance reaches `separation_m`.
    """
    length_p, length_q = norm(p_far - p), norm(q_far - q)
    heading_p, heading_q = (p_far - p) * (1 / length_p), (q_far - q) * (1 / length_q)
    divergence = norm(heading_q - heading_p)
    min_gap_m = SEPARATION_RATE * road_m - ROUNDING_TOLERANCE
    if divergence >= 2 * SEPARATION_RATE and dot(q - p, heading_q - heading_p) >= divergence * min_gap_m:
        return 0.0
    required = min(separation_m, SEPARATION_RATE * (road_m + length_p + length_q))
    if is_off_line(p, heading_p, q, q_far, required) or is_off_line(q, heading_q, p, p_far, required):
        return 0.0
    max_shortfall = max(
        _compute_point_shortfall(p, q, heading_q, length_q, road_m, separation_m),
        _compute_point_shortfall(q, p, heading_p, length_p, road_m, separation_m),
        _compute_point_shortfall(p_far, q, heading_q, length_q, road_m + length_p, separation_m),
        _compute_point_shortfall(q_far, p, heading_p, length_p, road_m + length_q, separation_m),
    )
    saturation_m = separation_m / SEPARATION_RATE - road_m
    if 0 < saturation_m < length_p + length_q:
        u, w = max(saturation_m - length_q, 0.0), min(saturation_m, length_p)
        first = q + heading_q * (saturation_m - u) - heading_p * u
        last = q + heading_q * (saturation_m - w) - heading_p * w
        max_shortfall = max(max_shortfall, separation_m - compute_point_distance(p, first, last))
    if is_crossing(p, p_far, q, q_far):
        crossing_road_m = (cross(q - p, heading_q) + cross(q - p, heading_p)) / cross(heading_p, heading_q)
        max_shortfall = max(max_shortfall, min(separation_m, SEPARATION_RATE * (road_m + crossing_road_m)))
    return max_shortfall


@routine
def _compute_point_shortfall(
    point: complex, q: complex, heading: complex, length: float, road_m: float, separation_m: float
) -> float:
    """Return the maximum separation shortfall from `point` to a segment that leads away from it by road."""
    foot, height = dot(point - q, heading), abs(cross(point - q, heading))
    peak_offset = height * SEPARATION_RATE / math.sqrt(1 - SEPARATION_RATE**2)
    v = clamp(clamp(separation_m / SEPARATION_RATE - road_m, foot, foot + peak_offset), 0.0, length)
    return min(separation_m, SEPARATION_RATE * (road_m + v)) - math.sqrt(height**2 + (v - foot) ** 2)
