"""The keep-out buffers around the roads and the targets, and the penalty for entering one."""

import math

from cdgeo.arrays import ROUNDING_TOLERANCE
from cdgeo.jit import routine
from cdgeo.mesh.plane import dot, norm
from cdgeo.optimization.search.context import SearchContext
from cdgeo.optimization.search.exposure import interpolate_route
from cdgeo.optimization.search.geometry.alignment import trace_piece
from cdgeo.optimization.search.geometry.tree import (
    NONE,
    ROOT,
    START,
    RoadTree,
    Vertex,
    Vertices,
    find_preorder_successor,
)
from cdgeo.optimization.search.params import PARAMS
from cdgeo.optimization.search.routing.tiles import AVOID, JOIN, KeepOutBuffers, add_capsule, clear_buffers

DOORS, ROUTING = PARAMS.doors, PARAMS.routing
ON_ROAD_TOLERANCE_M = 1e-6
EXTRA_CAPSULES = 4  # per vertex: its straight, the end of its arc, and the two discs of a target


def compute_max_capsules(tree: RoadTree, context: SearchContext) -> int:
    """Return an upper bound on the number of capsules in the buffers of `tree`."""
    per_vertex = EXTRA_CAPSULES + math.ceil(math.pi / ROUTING.arc_stride_rad)
    return per_vertex * len(tree.vertices) + 2 * len(context.outlines.sides)


@routine
def add_road_buffers(
    tree: RoadTree, context: SearchContext, buffers: KeepOutBuffers, branch: int, radius_m: float
) -> None:
    """Buffer the attached roads as JOIN, and the detached `branch` and the other targets as AVOID.

    A road's buffer extends `radius_m` on each side.
    """
    vertices, separation_m = tree.vertices, context.separation_m
    clear_buffers(buffers)
    for side, root in ((JOIN, ROOT), (AVOID, branch)):
        i = vertices[root].child
        while i != NONE:
            _add_piece_buffer(tree, buffers, side, vertices[i], radius_m)
            i = find_preorder_successor(vertices, i, root)
    for i in range(tree.first_target, tree.first_inner):
        outline = context.outlines.targets[i - tree.first_target]
        if i == branch:
            if outline.first_door < outline.last_door:  # so the road does not follow the wall
                _add_outline_buffer(context, buffers, outline, DOORS.free_approach_m)
        elif context.standoff_m:
            _add_outline_buffer(context, buffers, outline, context.standoff_m)
        if i != branch and vertices[i].parent == NONE:
            add_disc_buffer(buffers, vertices[i].position, separation_m, separation_m)


@routine
def _add_outline_buffer(
    context: SearchContext, buffers: KeepOutBuffers, outline: Vertex, radius_m: float
) -> None:
    """Add the area within `radius_m` of `outline` as AVOID."""
    sides = context.outlines.sides[outline.first : outline.last]
    a = sides[0].a
    for k in range(len(sides)):  # short sides are merged, which is accurate enough
        ends_ring = k + 1 == len(sides) or sides[k + 1].a != sides[k].b
        if ends_ring or norm(sides[k].b - a) > radius_m / 2:
            add_capsule(buffers, AVOID, a, sides[k].b, radius_m, context.separation_m / radius_m)
            a = sides[min(k + 1, len(sides) - 1)].a


@routine
def add_offroad_buffers(
    tree: RoadTree,
    context: SearchContext,
    buffers: KeepOutBuffers,
    branch: int,
    score: float,
    speed_ratio: float,
) -> None:
    """Add as AVOID the area from which another target is reachable within the off-road `score`."""
    for i in range(tree.first_target, tree.first_inner):
        target, outline = tree.vertices[i], context.outlines.targets[i - tree.first_target]
        distance = score * target.target_weight
        if i == branch:
            continue
        _add_outline_buffer(context, buffers, outline, distance / speed_ratio + outline.margin)
        if target.parent != NONE and distance / 2 < target.warning_distance_m:
            midpoint = interpolate_route(tree.vertices, i, distance / 2)
            add_disc_buffer(buffers, midpoint, distance / speed_ratio / 2, context.separation_m)


@routine
def add_disc_buffer(buffers: KeepOutBuffers, centre: complex, radius_m: float, separation_m: float) -> None:
    """Add a disc as AVOID, with distances scaled so that `radius_m` maps to `separation_m`."""
    add_capsule(buffers, AVOID, centre, centre, radius_m, separation_m / radius_m)


@routine
def compute_buffer_penalty(
    vertices: Vertices, separation_m: float, source: Vertex, destination: Vertex, arc: Vertex, rate: float
) -> float:
    """Return the penalty of `arc`, whose distance to a buffer should change by at least `rate` per metre."""
    if destination.distance >= separation_m and source.distance + destination.distance > arc.length:
        return 0.0
    if arc.existing and destination.piece != NONE and vertices[destination.piece].existing:
        return math.inf if rate > 0 and destination.distance < ON_ROAD_TOLERANCE_M else 0.0
    is_close = source.distance + destination.distance <= (1 + 1e-4) * arc.length
    is_off_road = min(source.distance, destination.distance) > ON_ROAD_TOLERANCE_M
    if is_close and is_off_road and dot(source.offset, destination.offset) < 0:
        return math.inf  # the arc would cross the buffer's centre line
    if destination.distance >= separation_m or (destination.distance - source.distance) / rate >= arc.length:
        return 0.0
    edge_penalty, centre_penalty = ROUTING.buffer_penalty
    return float(arc.length * (edge_penalty + centre_penalty * (1 - destination.distance / separation_m)))


@routine
def _add_piece_buffer(
    tree: RoadTree, buffers: KeepOutBuffers, side: int, vertex: Vertex, radius_m: float
) -> None:
    if vertex.kind == START:
        add_capsule(buffers, side, vertex.position, vertex.position, radius_m, 1.0).piece = vertex.slot
        return
    points = tree.points[0]
    last = trace_piece(vertex, points)
    stride = math.ceil(ROUTING.arc_stride_rad * vertex.chords / (abs(vertex.angle) + ROUNDING_TOLERANCE))
    i, along = 0, 0.0
    while i < last:
        j = min(i + stride, last) if i else 1
        capsule = add_capsule(buffers, side, points[i], points[j], radius_m, 1.0)
        capsule.piece, capsule.along = vertex.slot, along
        along += norm(points[j] - points[i])
        i = j
