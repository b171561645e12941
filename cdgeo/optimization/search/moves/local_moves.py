"""Random local moves on a tree. Each returns whether it changed the tree."""

import math

import numpy as np

from cdgeo.arrays import ROUNDING_TOLERANCE
from cdgeo.jit import int64, routine
from cdgeo.mesh.plane import clamp, compute_point_distance, cross, norm, project_onto_segment
from cdgeo.optimization.search.context import RoadDimensions, SearchContext
from cdgeo.optimization.search.geometry.alignment import MIN_LINK_M, insert_junction
from cdgeo.optimization.search.geometry.existing_roads import ExistingSegmentIndex, is_on_existing_segment
from cdgeo.optimization.search.geometry.outlines import Outlines, find_nearest_door, has_doors
from cdgeo.optimization.search.geometry.tree import (
    NONE,
    ROOT,
    START,
    TARGET,
    UNUSED,
    RoadTree,
    find_preorder_successor,
    has_free_slots,
    insert_parent,
    is_bend,
    is_fork,
    is_movable,
    journal_vertex,
    link_vertex,
    prune_dead_end,
    remove_vertex,
    skip_subtree,
    unlink_vertex,
)
from cdgeo.optimization.search.params import PARAMS

Random = np.random.Generator

MOVES, THROAT_RADII = PARAMS.moves, PARAMS.junctions.throat_radii
MAX_NEW_VERTICES = int64(4)  # per move


@routine
def apply_random_move(tree: RoadTree, context: SearchContext, i: int, min_step_m: float, rng: Random) -> bool:
    """Apply one move at vertex `i`, with a step between `min_step_m` and half the length of its links."""
    vertices, dimensions = tree.vertices, context.dimensions
    vertex = vertices[i]
    if vertex.kind == UNUSED or vertex.parent <= ROOT or not has_free_slots(tree, MAX_NEW_VERTICES):
        return False
    max_link_m = max(vertex.run, vertices[vertex.child].run if vertex.child != NONE else 0.0)
    max_length_m = max(max_link_m, MOVES.max_step_radii * dimensions.min_radius_m)
    step_m = min_step_m * (max_length_m / (2 * min_step_m)) ** rng.random()
    sample = rng.random()
    if (sample := sample - MOVES.shift) < 0:
        previous_position = vertex.position
        if vertex.kind == TARGET:
            moved = _slide_door(tree, context.outlines, i, step_m, rng)
        elif vertex.pinned:
            signed_step_m = step_m if rng.random() < 0.5 else -step_m
            moved = _slide_on_existing_road(tree, context.junctions.existing, i, signed_step_m)
        else:
            moved = _shift_vertex(tree, i, step_m, rng)
        if moved and not is_bend(vertices, i) and rng.random() < MOVES.shift_junction_fraction:
            _shift_adjacent_bends(tree, dimensions, i, vertex.position - previous_position)
        return moved
    if (sample := sample - MOVES.shift_link) < 0:
        return _shift_link(tree, i, step_m, rng)
    if (sample := sample - MOVES.add_bend) < 0:
        return _add_bend(tree, dimensions, i, step_m, rng)
    if (sample := sample - MOVES.split_bend) < 0:
        return _split_bend(tree, i, rng)
    if (sample := sample - MOVES.remove_vertex) < 0:
        return _remove_movable_vertex(tree, i)
    if (sample := sample - MOVES.merge_bends) < 0:
        return _merge_bends(tree, i, rng)
    if sample < MOVES.change_radius:
        return _change_radius(tree, dimensions, i, rng)
    return _slide_fork(tree, dimensions, i, step_m, rng)


@routine
def _sample_direction(rng: Random) -> complex:
    angle = 2 * math.pi * rng.random()
    return complex(math.cos(angle), math.sin(angle))


@routine
def _shift_vertex(tree: RoadTree, i: int, step_m: float, rng: Random) -> bool:
    """Move vertex `i` by `step_m` in a random direction, or along one of its links."""
    vertices = tree.vertices
    if not is_movable(vertices, i):
        return False
    vertex, sample = journal_vertex(tree, i), rng.random()
    outgoing_sample = (sample - 1 + MOVES.along_incoming + MOVES.along_outgoing) / MOVES.along_outgoing
    direction = vertex.heading
    if outgoing_sample < 0:
        direction = _sample_direction(rng)
    elif outgoing_sample < 1:
        child = vertices[vertex.child]
        follows_sibling = child.sibling != NONE and outgoing_sample < 0.5
        direction = vertices[child.sibling].heading if follows_sibling else child.heading
    vertex.position += direction * (step_m if rng.random() < 0.5 else -step_m)
    return True


@routine
def _slide_door(tree: RoadTree, outlines: Outlines, i: int, step_m: float, rng: Random) -> bool:
    """Move the end of a new road along its building's wall."""
    row = i - tree.first_target
    if not has_doors(outlines, row) or tree.vertices[i].existing:
        return False
    vertex = journal_vertex(tree, i)
    vertex.position = find_nearest_door(outlines, row, vertex.position + _sample_direction(rng) * step_m)
    vertex.pinned = False
    return True


@routine
def _slide_on_existing_road(tree: RoadTree, existing: ExistingSegmentIndex, i: int, step_m: float) -> bool:
    """Move junction `i` by `step_m` along a straight of the existing road that the tree follows there."""
    vertices, vertex = tree.vertices, tree.vertices[i]
    direction = vertex.heading if vertex.existing else 0j
    has_new = not vertex.existing
    if vertex.existing and -step_m > vertex.run - MIN_LINK_M:
        return False
    child = vertex.child
    while child != NONE:
        if vertices[child].existing:
            next_heading = vertices[child].heading
            is_corner = direction != 0 and norm(next_heading - direction) > ROUNDING_TOLERANCE
            if is_corner or step_m > vertices[child].run - MIN_LINK_M:
                return False
            direction = next_heading
        else:
            has_new = True
        child = vertices[child].sibling
    if (
        direction == 0
        or not has_new
        or not is_on_existing_segment(existing, vertex.position, vertex.position + direction * step_m)
    ):
        return False
    journal_vertex(tree, i).position += direction * step_m
    return True


@routine
def _shift_adjacent_bends(tree: RoadTree, dimensions: RoadDimensions, i: int, offset: complex) -> None:
    """Move the bends adjacent to fork or door `i` by `offset`, which preserves the angles there."""
    vertices, max_distance_m = tree.vertices, THROAT_RADII * dimensions.min_radius_m
    moves_parent = vertices[i].run < max_distance_m or vertices[i].kind == TARGET
    if moves_parent and is_bend(vertices, vertices[i].parent):
        journal_vertex(tree, vertices[i].parent).position += offset
    child = vertices[i].child
    while child != NONE:
        if is_bend(vertices, child) and vertices[child].run < max_distance_m:
            journal_vertex(tree, child).position += offset
        child = vertices[child].sibling


@routine
def _shift_link(tree: RoadTree, i: int, step_m: float, rng: Random) -> bool:
    """Translate the link from vertex `i` to its parent, or rotate it about a point on it."""
    parent = tree.vertices[i].parent
    if not (is_movable(tree.vertices, i) and is_movable(tree.vertices, parent)):
        return False
    minimum, maximum = MOVES.pivot_range
    offset = _sample_direction(rng) * step_m
    fraction = 1.0 if rng.random() < MOVES.parallel else (maximum - minimum) * rng.random() + minimum
    journal_vertex(tree, i).position += offset
    journal_vertex(tree, parent).position += offset * fraction
    return True


@routine
def _add_bend(tree: RoadTree, dimensions: RoadDimensions, i: int, step_m: float, rng: Random) -> bool:
    vertex = tree.vertices[i]
    if vertex.existing:
        return False
    on_link = vertex.position - vertex.heading * (vertex.run * rng.random())
    position = on_link + _sample_direction(rng) * step_m
    radius_m = dimensions.min_radius_m * (dimensions.max_radius_m / dimensions.min_radius_m) ** rng.random()
    insert_parent(tree, i, position, radius_m)
    return True


@routine
def _split_bend(tree: RoadTree, i: int, rng: Random) -> bool:
    """Replace bend `i` with two bends of smaller deflection."""
    if not is_bend(tree.vertices, i):
        return False
    vertex = journal_vertex(tree, i)
    child = tree.vertices[vertex.child]
    cut = min(vertex.run, child.run) * rng.random()
    insert_parent(tree, i, vertex.position - vertex.heading * cut, vertex.requested_radius)
    vertex.position += child.heading * cut
    return True


@routine
def _remove_movable_vertex(tree: RoadTree, i: int) -> bool:
    """Remove bend `i`, or merge fork `i` into its parent."""
    if not is_movable(tree.vertices, i):
        return False
    remove_vertex(tree, i)
    return True


@routine
def _merge_bends(tree: RoadTree, i: int, rng: Random) -> bool:
    """Merge bend `i` into its parent, at the intersection of their outer links or else between the two."""
    vertices = tree.vertices
    if not (is_bend(vertices, i) and is_movable(vertices, vertices[i].parent)):
        return False
    vertex, parent = vertices[i], journal_vertex(tree, vertices[i].parent)
    next_heading = vertices[vertex.child].heading
    sine = cross(parent.heading, next_heading)
    slide = cross(vertex.position - parent.position, next_heading) / (sine + 1e-12)
    if 0 < slide < MOVES.merge_max_links * vertex.run:
        parent.position += parent.heading * slide
    else:
        parent.position += (vertex.position - parent.position) * rng.random()
    remove_vertex(tree, i)
    return True


@routine
def _change_radius(tree: RoadTree, dimensions: RoadDimensions, i: int, rng: Random) -> bool:
    """Scale the radius of bend `i`. In half the moves the arc's midpoint is fixed, to keep its clearance."""
    if not is_bend(tree.vertices, i):
        return False
    vertex = journal_vertex(tree, i)
    factor = MOVES.max_radius_factor ** (2 * rng.random() - 1)
    radius = clamp(vertex.radius * factor, dimensions.min_radius_m, dimensions.max_radius_m)
    if rng.random() < 0.5 and vertex.turn != 0:
        outward = vertex.heading - tree.vertices[vertex.child].heading
        cut = (radius - vertex.radius) * (math.sqrt(1 + vertex.turn**2) - 1)
        vertex.position += outward * (cut / (norm(outward) + 1e-12))
    vertex.requested_radius = radius
    return True


@routine
def _slide_fork(tree: RoadTree, dimensions: RoadDimensions, i: int, step_m: float, rng: Random) -> bool:
    """Reconnect vertex `i` and its subtree by a straight link to another point on the roads."""
    vertices = tree.vertices
    if rng.random() < MOVES.whole_branch:
        while vertices[vertices[i].parent].kind != START and not is_fork(vertices, vertices[i].parent):
            if vertices[vertices[i].parent].existing != vertices[i].existing:
                break
            i = vertices[i].parent
    previous_parent = vertices[i].parent
    point = vertices[previous_parent].position + _sample_direction(rng) * step_m

    best, best_distance = NONE, math.inf
    skip_probability = MOVES.skip_nearest * rng.random() ** 2
    j = vertices[ROOT].child
    while j != NONE:
        other = vertices[j]
        distance = (
            norm(point - other.position)
            if other.kind == START
            else compute_point_distance(point, other.begin, other.end)
        )
        if j != i and distance < best_distance and rng.random() > skip_probability:
            best, best_distance = j, distance
        j = skip_subtree(vertices, j, ROOT) if j == i else find_preorder_successor(vertices, j, ROOT)
    if best == NONE:
        return False

    piece = vertices[best]
    along = project_onto_segment(point, piece.begin, piece.end) * piece.plan_length
    junction = insert_junction(tree, dimensions.max_radius_m, best, along)
    if junction == previous_parent:
        return False
    unlink_vertex(tree, i)
    link_vertex(tree, i, junction)
    vertices[i].existing = False
    prune_dead_end(tree, previous_parent)
    return True
