"""The junction rules: the angle between roads, their number, and the spacing of junctions.

A junction is a fork, a start, or a point where a new road joins or crosses an existing one, used or not.
The search applies the spacing to Euclidean distance, which is stricter than road distance.
"""

import math

from cdgeo.arrays import ROUNDING_TOLERANCE, Complexes
from cdgeo.jit import routine
from cdgeo.mesh.plane import (
    clamp,
    compute_point_distance,
    cross,
    dot,
    find_point_range,
    find_row_range,
    is_crossing,
    is_sorted_box_separated,
    norm,
)
from cdgeo.optimization.rules import MAX_JUNCTION_DEGREE
from cdgeo.optimization.search.context import JunctionRules
from cdgeo.optimization.search.geometry.alignment import trace_piece
from cdgeo.optimization.search.geometry.existing_roads import (
    ON_LINE_TOLERANCE_M,
    ExistingSegmentIndex,
    compute_junction_distance,
)
from cdgeo.optimization.search.geometry.tree import (
    EXISTING_JUNCTION,
    MAX_POINTS,
    NEW_JUNCTION,
    NO_JUNCTION,
    NONE,
    ROOT,
    START,
    RoadTree,
    Vertex,
    is_bend,
    journal_vertex,
)
from cdgeo.optimization.search.params import PARAMS

JUNCTIONS = PARAMS.junctions
EXTENSION_FRACTION = 1e-5  # of a new segment's length
EXISTING_EXTENSION_M = 0.01  # so that a road that touches an existing corner, where it is noded, crosses


@routine
def compute_junction_violation(tree: RoadTree, rules: JunctionRules) -> float:
    """Recheck the journaled or violating junctions of a measured `tree`, and sum over all junctions."""
    if not (rules.min_angle_rad or rules.spacing_m):
        return 0.0
    vertices, count = tree.vertices, tree.counters[0].attached
    for rank in range(count):
        vertex = vertices[tree.order[rank]]
        if vertex.journaled or vertex.junction_violation > 0:
            violation = _check_junction(tree, rules, vertex) + _check_crossings(tree, rules, vertex)
            journal_vertex(tree, vertex.slot).junction_violation = violation
    total = 0.0
    for rank in range(count):
        vertex = vertices[tree.order[rank]]
        if vertex.journaled and rules.spacing_m:
            vertex.junction_violation += _compute_spacing_violation(tree, rules.spacing_m, vertex)
        total += vertex.junction_violation
    return total


@routine
def collect_headings(
    tree: RoadTree, existing: ExistingSegmentIndex, vertex: Vertex, excluded_child: int
) -> tuple[int, int, float]:
    """Write the headings of the roads that leave `vertex` to `tree.points[0]`, new roads first.

    Returns the number of new roads, the number of all roads, and the metres along existing road to a
    junction. The road to `excluded_child` is skipped.
    """
    vertices, headings, count = tree.vertices, tree.points[0], 0
    if vertex.parent > ROOT and not vertex.existing:
        headings[0], count = _normalize_vector(vertices[vertex.parent].position - vertex.position), 1
    child = vertex.child
    while child != NONE and count < MAX_POINTS:
        if child != excluded_child and not vertices[child].existing:
            headings[count] = _normalize_vector(vertices[child].position - vertex.position)
            count += 1
        child = vertices[child].sibling
    total, junction_distance = append_existing_headings(existing, vertex.position, headings, count)
    return count, total, junction_distance


@routine
def append_existing_headings(
    existing: ExistingSegmentIndex, point: complex, headings: Complexes, count: int
) -> tuple[int, float]:
    """Append existing roads' headings at `point`. Return the new count and the distance to a junction."""
    junction_distance = math.inf
    if not len(existing.segments):
        return count, junction_distance
    low, high = find_row_range(existing.grid, point, point, existing.grid.cell_size_m)
    for row in range(low, high):
        first, last = find_point_range(existing.grid, point, point, existing.grid.cell_size_m, row)
        for segment in existing.segments[first:last]:
            if compute_point_distance(point, segment.a, segment.b) < JUNCTIONS.tolerance_m:
                junction_distance = min(junction_distance, compute_junction_distance(segment, point))
                for end in (segment.a, segment.b):
                    if ON_LINE_TOLERANCE_M <= norm(end - point) < JUNCTIONS.tolerance_m:
                        # a junction here would leave a sliver
                        junction_distance = min(junction_distance, norm(end - point))
                    elif norm(end - point) >= JUNCTIONS.tolerance_m and count < len(headings):
                        headings[count] = _normalize_vector(end - point)
                        count += 1
    return count, junction_distance


@routine
def compute_angle(first: complex, second: complex) -> float:
    """Return the angle in radians between two unit vectors."""
    return math.acos(clamp(dot(first, second), -1.0, 1.0))


@routine
def _check_junction(tree: RoadTree, rules: JunctionRules, vertex: Vertex) -> float:
    """Set `vertex.junction`, and return the violation of the roads that meet there."""
    vertex.junction = EXISTING_JUNCTION if vertex.kind == START else NO_JUNCTION
    if is_bend(tree.vertices, vertex.slot):
        return 0.0
    new_count, count, junction_distance = collect_headings(tree, rules.existing, vertex, NONE)
    if new_count == 0:
        return 0.0
    total, headings = 0.0, tree.points[0]
    if (
        vertex.kind != START
        and (count > 2 or junction_distance < JUNCTIONS.tolerance_m)
        and junction_distance >= ROUNDING_TOLERANCE
    ):
        vertex.junction = NEW_JUNCTION
        total = max(max(rules.spacing_m, JUNCTIONS.tolerance_m) - junction_distance, 0.0)
    elif junction_distance < rules.spacing_m:
        vertex.junction = EXISTING_JUNCTION  # or an extended dead end near a junction
    if rules.min_angle_rad:
        total += JUNCTIONS.per_road_m * max(count - MAX_JUNCTION_DEGREE, 0)
        for i in range(new_count):
            for j in range(i + 1, count):
                angle = compute_angle(headings[i], headings[j])
                total += JUNCTIONS.per_radian_m * max(rules.min_angle_rad - angle, 0.0)
    return total


@routine
def _check_crossings(tree: RoadTree, rules: JunctionRules, vertex: Vertex) -> float:
    """Record where a new piece crosses existing roads, and return the violation of those junctions."""
    existing, points, total = rules.existing, tree.points[0], 0.0
    vertex.crossings = 0
    if vertex.existing or vertex.kind == START or len(existing.segments) == 0:
        return 0.0
    for i in range(trace_piece(vertex, points)):
        a, b = points[i], points[i + 1]
        low, high = find_row_range(existing.grid, a, b, existing.grid.cell_size_m / 2)
        for row in range(low, high):
            first, last = find_point_range(existing.grid, a, b, existing.grid.cell_size_m / 2, row)
            for segment in existing.segments[first:last]:
                # Both segments are slightly extended, so that passing through an endpoint is a crossing.
                extension = (b - a) * EXTENSION_FRACTION
                existing_extension = _normalize_vector(segment.b - segment.a) * EXISTING_EXTENSION_M
                c, d = segment.a - existing_extension, segment.b + existing_extension
                if not segment.separated and is_crossing(a, b + extension, c, d):
                    total += _record_crossing(tree, rules, vertex, a, b, segment)
    return total


@routine
def _record_crossing(
    tree: RoadTree, rules: JunctionRules, vertex: Vertex, a: complex, b: complex, segment: Vertex
) -> float:
    direction = segment.b - segment.a
    point = a + (b - a) * (cross(segment.a - a, direction) / cross(b - a, direction))
    for end in (vertex, tree.vertices[vertex.parent]):
        if norm(point - end.position) < JUNCTIONS.tolerance_m and not is_bend(tree.vertices, end.slot):
            return 0.0  # this is the junction at the piece's end
    if not vertex.crossings:
        vertex.first_crossing = point
    vertex.last_crossing = point
    vertex.crossings = min(vertex.crossings + 1, 3)
    angle = compute_angle(_normalize_vector(b - a), _normalize_vector(direction))
    return float(
        JUNCTIONS.per_radian_m * max(rules.min_angle_rad - min(angle, math.pi - angle), 0.0)
        + max(rules.spacing_m - compute_junction_distance(segment, point), 0.0)
        + (JUNCTIONS.per_road_m if vertex.crossings > 2 and rules.spacing_m else 0.0)  # two are stored
    )


@routine
def _compute_spacing_violation(tree: RoadTree, spacing_m: float, vertex: Vertex) -> float:
    """Sum the shortfalls from `spacing_m` between the junctions of `vertex` and all other junctions."""
    total = 0.0
    if vertex.junction == NO_JUNCTION and vertex.crossings == 0:
        return total
    for rank in range(tree.counters[0].attached):
        other = tree.vertices[tree.order[rank]]
        # The extra metre covers crossings on a segment's extension, outside its bounding box.
        if is_sorted_box_separated(vertex.low, vertex.high, other.low, other.high, spacing_m + 1):
            continue
        for i in range(int(vertex.junction == NO_JUNCTION), 1 + min(vertex.crossings, 2)):
            for j in range(int(other.junction == NO_JUNCTION), 1 + min(other.crossings, 2)):
                both_existing = i == 0 and j == 0 and vertex.junction == other.junction == EXISTING_JUNCTION
                if not both_existing and (other.slot != vertex.slot or i < j):
                    distance = norm(_get_junction_point(vertex, i) - _get_junction_point(other, j))
                    total += max(spacing_m - distance, 0.0)
    return total


@routine
def _get_junction_point(vertex: Vertex, index: int) -> complex:
    if index == 0:
        return complex(vertex.position)
    return complex(vertex.first_crossing if index == 1 else vertex.last_crossing)


@routine
def _normalize_vector(vector: complex) -> complex:
    return vector * (1 / (norm(vector) + 1e-12))
