"""A tree's violation of the road rules, in metres. A new rule is a function here, and a term in one sum."""

import math

from cdgeo.arrays import Complexes
from cdgeo.jit import lean_kernel, routine
from cdgeo.mesh.obstacle_index import ObstacleIndex, compute_clearance_violation, is_inside_boundary
from cdgeo.mesh.plane import (
    DIVISION_EPSILON,
    compute_segment_distance,
    find_point_range,
    find_row_range,
    is_beyond_segment,
    is_box_separated,
    norm,
)
from cdgeo.optimization.search.constraints.junctions import compute_junction_violation
from cdgeo.optimization.search.constraints.separation import compute_separation_violation
from cdgeo.optimization.search.context import SearchContext
from cdgeo.optimization.search.geometry.alignment import is_clear_of_arc, trace_piece
from cdgeo.optimization.search.geometry.existing_roads import compute_parallel_overlap, compute_snap_violation
from cdgeo.optimization.search.geometry.outlines import Outlines
from cdgeo.optimization.search.geometry.tree import (
    NONE,
    RoadTree,
    Vertex,
    find_sole_target,
    is_bend,
    journal_vertex,
)
from cdgeo.optimization.search.params import PARAMS

RULES, OPERATIONS, OUTLINE_TOLERANCE_M = PARAMS.rules, PARAMS.operations, PARAMS.offroad.outline_tolerance_m


@lean_kernel
def compute_total_violation(tree: RoadTree, context: SearchContext, limit_m: float) -> float:
    """Check the dirty or conflicting pieces of a measured `tree`. Return infinity above `limit_m`."""
    vertices, count = tree.vertices, tree.counters[0].attached
    total = 0.0
    for rank in range(count):
        vertex = vertices[tree.order[rank]]
        if vertex.dirty:
            vertex.violation = 0.0 if vertex.existing else _compute_piece_violation(tree, context, vertex)
        elif vertex.conflict != NONE:
            journal_vertex(tree, vertex.slot).dirty = True
        total += vertex.violation
        if total > limit_m:
            return math.inf
    total += compute_junction_violation(tree, context.junctions)
    if total > limit_m:
        return math.inf
    for rank in range(count):
        vertex = vertices[tree.order[rank]]
        if vertex.dirty:
            total += compute_separation_violation(tree, context.separation_m, vertex)
            if total > limit_m:
                return math.inf
    return total


@routine
def _compute_piece_violation(tree: RoadTree, context: SearchContext, vertex: Vertex) -> float:
    """Sum the violations of the rules that depend only on the new piece of `vertex`."""
    tree.counters[0].operation_count += OPERATIONS.piece
    existing, width_m = context.junctions.existing, 2 * context.obstacles.half_width_m
    return float(
        max(RULES.min_link_m - vertex.run, 0.0)
        + RULES.rise_weight * vertex.excess_rise
        + _compute_radius_violation(vertex, context.dimensions.min_radius_m)
        + _compute_clearance_violation(tree, context.obstacles, vertex)
        + compute_parallel_overlap(existing, vertex.begin, vertex.tangent, width_m, RULES.parallel_sine)
        + (0.0 if is_bend(tree.vertices, vertex.slot) else compute_snap_violation(existing, vertex.position))
        + _compute_standoff_violation(tree, context.outlines, context.standoff_m, vertex)
    )


@routine
def _compute_radius_violation(vertex: Vertex, min_radius_m: float) -> float:
    if vertex.turn == 0 or vertex.radius >= min_radius_m:
        return 0.0
    min_weight, max_weight = RULES.turn_weight
    return float((min_radius_m - vertex.radius) * min(abs(vertex.turn) + min_weight, max_weight))


@routine
def _compute_clearance_violation(tree: RoadTree, obstacles: ObstacleIndex, vertex: Vertex) -> float:
    """Return how far the straight and the arc intrude into the clearance of `obstacles`."""
    straight = compute_clearance_violation(obstacles, vertex.begin, vertex.tangent, 0.0)
    probe_point = vertex.begin + vertex.heading * RULES.min_link_m
    if tree.vertices[vertex.parent].pinned and not is_inside_boundary(obstacles, probe_point):
        straight += vertex.run  # it leaves an existing road off the site, so it intersects no obstacle
    return straight + (_compute_arc_intrusion(tree, obstacles, vertex) if vertex.chords else 0.0)


@routine
def _compute_arc_intrusion(tree: RoadTree, obstacles: ObstacleIndex, vertex: Vertex) -> float:
    """Return the maximum intrusion of an arc's chords, with one query of `obstacles` for all of them."""
    a, b, points = vertex.tangent, vertex.end, tree.points[0]
    segment_count, max_intrusion = 0, 0.0
    radius, length = obstacles.half_width_m + vertex.sagitta, norm(b - a)
    heading = (b - a) * (1 / (length + DIVISION_EPSILON))
    search_radius = radius + obstacles.grid_index.cell_size_m / 2
    low, high = find_row_range(obstacles.grid_index, a, b, search_radius)
    for row in range(low, high):
        first, last = find_point_range(obstacles.grid_index, a, b, search_radius, row)
        for k in range(first, last):
            obstacle = obstacles.segments[k]
            if is_beyond_segment(a, heading, length, obstacle.a, obstacle.b, radius):
                continue
            margin = obstacle.clearance + vertex.sagitta
            if not segment_count and margin > compute_segment_distance(a, b, obstacle.a, obstacle.b):
                segment_count = trace_piece(vertex, points)
            if segment_count and not is_clear_of_arc(vertex, obstacle.a, obstacle.b, obstacle.clearance):
                arc = points[1 : segment_count + 1]
                distance = _compute_polyline_distance(arc, obstacle.a, obstacle.b, obstacle.clearance)
                max_intrusion = max(max_intrusion, obstacle.clearance - distance)
    tree.counters[0].operation_count += OPERATIONS.chord * segment_count
    return max_intrusion


@routine
def _compute_standoff_violation(
    tree: RoadTree, outlines: Outlines, standoff_m: float, vertex: Vertex
) -> float:
    """Return the shortfall from `standoff_m` to each target, except one that this piece alone serves."""
    if not standoff_m:
        return 0.0
    total, points = 0.0, tree.points[0]
    for row in range(len(outlines.targets)):
        outline = outlines.targets[row]
        required_m = standoff_m + (OUTLINE_TOLERANCE_M if outline.margin else 0.0)
        is_far = is_box_separated(outline.low, outline.high, vertex.low, vertex.high, required_m)
        if not is_far and find_sole_target(tree.vertices, vertex.slot) != tree.first_target + row:
            distance = required_m
            line = points[: trace_piece(vertex, points) + 1]
            for side in outlines.sides[outline.first : outline.last]:
                distance = min(distance, _compute_polyline_distance(line, side.a, side.b, required_m))
            total += required_m - distance
    return total


@routine
def _compute_polyline_distance(line: Complexes, a: complex, b: complex, max_distance_m: float) -> float:
    """Return the distance between `line` and the segment from `a` to `b`, capped at `max_distance_m`."""
    distance = max_distance_m
    for i in range(len(line) - 1):
        if not is_box_separated(line[i], line[i + 1], a, b, max_distance_m):
            distance = min(distance, compute_segment_distance(line[i], line[i + 1], a, b))
    return distance
