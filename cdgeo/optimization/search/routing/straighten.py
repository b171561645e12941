"""Simplify a mesh path, and insert it into a tree."""

import math

from cdgeo.arrays import ROUNDING_TOLERANCE, Records, make_record_dtype
from cdgeo.jit import int64, routine
from cdgeo.mesh.obstacle_index import ObstacleIndex, compute_clearance_violation
from cdgeo.mesh.plane import compute_point_distance, dot, norm
from cdgeo.optimization.search.context import SearchContext
from cdgeo.optimization.search.geometry.drape import drape_segment
from cdgeo.optimization.search.geometry.tree import RoadTree, add_vertex, journal_vertex, link_vertex
from cdgeo.optimization.search.params import PARAMS

ROUTING = PARAMS.routing
STEP = make_record_dtype(
    position=complex,
    max_deviation=float,  # maximum distance of a simplified segment from this point
    existing=bool,  # the segment to this point follows an existing road
    kept=bool,
)
Steps = Records


@routine
def _compute_obstacle_tolerance(obstacles: ObstacleIndex) -> float:
    """Return how far a path may intrude into an obstacle's clearance, like the routing graph's outline."""
    return ROUTING.obstacle_tolerance * obstacles.half_width_m


@routine
def is_segment_clear(obstacles: ObstacleIndex, a: complex, b: complex) -> bool:
    """Return whether the segment from `a` to `b` clears `obstacles`, within the tolerance for a path."""
    return compute_clearance_violation(obstacles, a, b, 0.0) <= _compute_obstacle_tolerance(obstacles)


@routine
def insert_path(
    tree: RoadTree, context: SearchContext, steps: Steps, step_count: int, first: int, last: int
) -> None:
    """Connect vertices `first` and `last` through the first `step_count` entries of `steps`."""
    parent, radius_m = first, context.dimensions.min_radius_m
    for k in range(1, step_count):
        step = steps[k]
        i = last if k == step_count - 1 else add_vertex(tree, step.position, radius_m)
        vertex = journal_vertex(tree, i)
        vertex.existing, vertex.is_new = step.existing, not step.existing
        if step.existing:
            vertex.pinned = journal_vertex(tree, parent).pinned = True
        elif i != last and not steps[k + 1].existing:
            vertex.position += _compute_corner_offset(
                context.obstacles, radius_m, steps[k - 1].position, step.position, steps[k + 1].position
            )
        link_vertex(tree, i, parent)
        parent = i


@routine
def simplify_path(context: SearchContext, steps: Steps, count: int) -> int:
    """Simplify `steps` by Douglas-Peucker, keeping those that obstacles, grades and roads require.

    Moves the kept steps to the front, and returns their count.
    """
    for k in range(count):
        steps[k].kept = k in (0, count - 1) or steps[k].existing != steps[k + 1].existing
    a = int64(0)
    while a < count - 1:
        b = a + 1
        while not steps[b].kept:
            b += 1
        farthest, max_distance, exceeds_tolerance = a, ROUNDING_TOLERANCE, False
        for k in range(a + 1, b):
            distance = compute_point_distance(steps[k].position, steps[a].position, steps[b].position)
            exceeds_tolerance |= distance > steps[k].max_deviation
            if distance > max_distance:
                farthest, max_distance = k, distance
        if farthest != a and (exceeds_tolerance or steps[b].existing or not _can_skip(context, steps, a, b)):
            steps[farthest].kept = True
        else:
            a = b
    kept_count = 0
    for k in range(count):
        if steps[k].kept:
            steps[kept_count] = steps[k]
            kept_count += 1
    return kept_count


@routine
def _can_skip(context: SearchContext, steps: Steps, a: int, b: int) -> bool:
    """Return whether a straight from step `a` to `b` is clear, and no costlier or steeper than the path."""
    if not is_segment_clear(context.obstacles, steps[a].position, steps[b].position):
        return False
    if context.rasters.stride_m == math.inf:
        return True
    _, cost, excess_rise, _ = drape_segment(context.rasters, steps[a].position, steps[b].position)
    for k in range(a, b):
        _, step_cost, step_rise, _ = drape_segment(context.rasters, steps[k].position, steps[k + 1].position)
        cost, excess_rise = cost - ROUTING.detour_factor * step_cost, excess_rise - step_rise
    return cost <= 0 and excess_rise <= 1e-9


@routine
def _compute_corner_offset(
    obstacles: ObstacleIndex, radius_m: float, before: complex, corner: complex, after: complex
) -> complex:
    """Return the offset that makes an arc of `radius_m` pass through `corner` instead of inside it."""
    incoming = (corner - before) / (norm(corner - before) + 1e-9)
    outgoing = (after - corner) / (norm(after - corner) + 1e-9)
    half_cosine = math.sqrt(max((1 + dot(incoming, outgoing)) / 2, ROUTING.min_cosine_squared))
    offset_m = radius_m * (1 / half_cosine - 1) + _compute_obstacle_tolerance(obstacles)
    shift = (incoming - outgoing) * (offset_m / (norm(incoming - outgoing) + 1e-9))
    return shift if compute_clearance_violation(obstacles, corner + shift, corner + shift, 0.0) == 0 else 0j
