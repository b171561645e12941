"""Compute the straights, arcs and lengths of a tree from its vertices."""

import math

from cdgeo.arrays import Complexes
from cdgeo.jit import int64, routine
from cdgeo.mesh.plane import POINT_TOLERANCE_M, clamp, compute_point_distance, cross, dot, norm
from cdgeo.model.costs import compute_road_cost
from cdgeo.optimization.rules import ARC_TOLERANCE_M
from cdgeo.optimization.search.geometry.drape import Rasters, drape_segment, find_last_zone
from cdgeo.optimization.search.geometry.tree import (
    INNER,
    MAX_ARC_STEP_RAD,
    MIN_ARC_STEP_RAD,
    NONE,
    ROOT,
    START,
    UNUSED,
    RoadTree,
    Vertex,
    Vertices,
    find_preorder_successor,
    insert_parent,
    is_bend,
    is_fork,
    journal_vertex,
    restore_vertices,
)
from cdgeo.optimization.search.geometry.zones import compute_zoned_warning_distance
from cdgeo.optimization.search.params import PARAMS

MIN_LINK_M, ARC_SPLIT, OPERATIONS = PARAMS.rules.min_link_m, PARAMS.routing.arc_split, PARAMS.operations
CHORD_SQUARED = 8 * ARC_TOLERANCE_M  # divided by the radius, the square of a chord's maximum angle
MIN_ARC_M = 0.02  # a shorter arc is drawn as a corner
MIN_LAST_LINK_M = 1.01 * MIN_LINK_M  # minimum distance from a junction to a target
U_TURN_COSINE, U_TURN = -0.9999, 100.0  # a finite substitute for tan(180° / 2)

_compute_road_cost = routine(compute_road_cost)


@routine
def update_alignment(tree: RoadTree, rasters: Rasters) -> None:
    """Recompute the pieces near the journaled vertices, and mark those that changed as dirty."""
    vertices, journal, counters = tree.vertices, tree.journal, tree.counters[0]
    modified_count = counters.journaled
    _journal_neighbours(tree, int64(0))
    affected_count = counters.journaled
    for entry in range(affected_count):
        _set_heading(vertices, journal[entry].slot)
    for entry in range(affected_count):
        _set_turn(vertices, journal[entry].slot)
    _journal_neighbours(tree, modified_count)
    for entry in range(counters.journaled):
        vertex = vertices[journal[entry].slot]
        vertex.radius = _fit_radius(vertices, vertex)
        if vertex.radius != journal[entry].radius and vertex.child != NONE:
            journal_vertex(tree, vertex.child)
    for entry in range(counters.journaled):
        vertex = vertices[journal[entry].slot]
        if has_piece(vertex) and _update_piece(vertex, vertices[vertex.parent], entry < modified_count):
            if rasters.stride_m < math.inf:
                _drape_piece(vertex, rasters)
                sample_count = vertex.plan_length / rasters.stride_m + vertex.chords
                counters.operation_count += OPERATIONS.sample * sample_count
            vertex.cost = _compute_road_cost(vertex.cost, vertex.existing, rasters.reuse_cost)


@routine
def has_piece(vertex: Vertex) -> bool:
    """Return whether `vertex` has a road from a parent."""
    return bool(vertex.kind != UNUSED and vertex.kind != START and vertex.parent != NONE)


@routine
def measure_tree(tree: RoadTree) -> float:
    """List the attached vertices, set their stations and warning distances, and return the total cost."""
    vertices = tree.vertices
    cost, count, has_zones, i = 0.0, 0, False, vertices[ROOT].child
    while i != NONE:
        vertex = vertices[i]
        parent = vertices[vertex.parent]
        is_after_fork = parent.child != i or vertex.sibling != NONE
        vertex.station = parent.station + vertex.length
        vertex.plan_station = parent.plan_station + vertex.plan_length
        vertex.warning_distance_m = vertex.length + (0.0 if is_after_fork else parent.warning_distance_m)
        vertex.winding = vertex.angle + (0.0 if is_after_fork or vertex.existing else parent.winding)
        cost, has_zones = cost + vertex.cost, has_zones or vertex.zone != 0
        vertex.rank, tree.order[count] = count, i
        count, i = count + 1, find_preorder_successor(vertices, i, ROOT)
    tree.counters[0].attached = count
    tree.counters[0].operation_count += 1 + OPERATIONS.traversal * count
    for i in range(tree.first_target, tree.first_inner if has_zones else 0):
        if vertices[i].parent != NONE:
            vertices[i].warning_distance_m = compute_zoned_warning_distance(tree, i)
    return cost


@routine
def roll_back_changes(tree: RoadTree) -> None:
    """Revert the journaled changes, and the values that `measure_tree` derived from them."""
    if tree.counters[0].journaled:
        operation_count = tree.counters[0].operation_count
        restore_vertices(tree)
        measure_tree(tree)
        tree.counters[0].operation_count = operation_count  # already counted in the move


@routine
def trace_piece(vertex: Vertex, points: Complexes) -> int:
    """Write the polyline of the piece of `vertex` into `points`, and return its segment count."""
    points[0], points[1], chord = vertex.begin, vertex.tangent, vertex.chord
    for i in range(vertex.chords):
        points[i + 2] = points[i + 1] + chord
        chord *= vertex.rotation
    return int(vertex.chords + 1)


@routine
def compute_piece_distance(vertex: Vertex, point: complex) -> float:
    """Return the distance from `point` to the piece of `vertex`."""
    distance = compute_point_distance(point, vertex.begin, vertex.tangent)
    if vertex.chords == 0 or dot(point - vertex.tangent, vertex.heading) <= 0:
        return distance if vertex.chords == 0 else min(distance, norm(point - vertex.end))
    if dot(point - vertex.end, vertex.end - vertex.position) >= 0:
        return min(distance, norm(point - vertex.end))
    return min(distance, float(abs(norm(point - _compute_arc_centre(vertex)) - vertex.radius)))


@routine
def _compute_arc_centre(vertex: Vertex) -> complex:
    return complex(vertex.tangent + vertex.heading * complex(0, math.copysign(vertex.radius, vertex.turn)))


@routine
def is_clear_of_arc(vertex: Vertex, a: complex, b: complex, clearance_m: float) -> bool:
    """Return whether the segment is over `clearance_m` outside the bend's circle or inside its chords."""
    centre = _compute_arc_centre(vertex)
    inner = norm(vertex.tangent + vertex.chord * 0.5 - centre) - clearance_m - POINT_TOLERANCE_M
    is_inside = inner > 0 and max(dot(a - centre, a - centre), dot(b - centre, b - centre)) < inner**2
    return bool(
        is_inside or compute_point_distance(centre, a, b) > vertex.radius + clearance_m + POINT_TOLERANCE_M
    )


@routine
def interpolate_from_end(vertex: Vertex, distance_m: float) -> complex:
    """Return the point on the piece of `vertex` that is `distance_m` before its end."""
    beyond_straight = vertex.plan_length - distance_m - norm(vertex.tangent - vertex.begin)
    if beyond_straight <= 0 or vertex.radius == 0:
        return complex(vertex.tangent + vertex.heading * beyond_straight)
    angle = beyond_straight / vertex.radius
    offset = complex(math.sin(angle), math.copysign(1 - math.cos(angle), vertex.turn))
    return complex(vertex.tangent + vertex.heading * offset * vertex.radius)


@routine
def insert_junction(tree: RoadTree, max_radius_m: float, i: int, along_m: float) -> int:
    """Return a junction vertex `along_m` into piece `i`, inserted if needed. The alignment is unchanged."""
    vertices = tree.vertices
    vertex = vertices[i]
    if vertex.kind == START:
        return i
    straight = norm(vertex.tangent - vertex.begin)
    snap = 1e-6 if vertex.existing else MIN_LINK_M
    if along_m < snap and vertices[vertex.parent].turn == 0:
        return int(vertex.parent)
    if along_m > straight - snap and vertex.chords == 0 and vertex.kind == INNER:
        return i
    if along_m <= straight or vertex.chords == 0:
        along_m = min(along_m, straight if vertex.existing or vertex.chords else straight - MIN_LAST_LINK_M)
        return insert_parent(tree, i, vertex.begin + vertex.heading * along_m, max_radius_m)

    # Replace the bend with two smaller bends on the same circle, with the junction between them.
    radius, angle = vertex.radius, vertex.angle
    first_angle = angle * clamp((along_m - straight) / (radius * abs(angle)), ARC_SPLIT[0], ARC_SPLIT[1])
    tangent_length = radius * abs(math.tan(first_angle / 2))
    second_tangent_length = radius * abs(math.tan((angle - first_angle) / 2))
    heading = vertex.heading * complex(math.cos(first_angle), math.sin(first_angle))
    corner = vertex.tangent + vertex.heading * tangent_length
    insert_parent(tree, i, corner, radius)
    vertex.position = corner + heading * (tangent_length + second_tangent_length)
    return insert_parent(tree, i, corner + heading * tangent_length, radius)


@routine
def _journal_neighbours(tree: RoadTree, first_entry: int) -> None:
    vertices = tree.vertices
    for entry in range(first_entry, tree.counters[0].journaled):
        vertex = vertices[tree.journal[entry].slot]
        if vertex.parent > ROOT:
            journal_vertex(tree, vertex.parent)
        child = vertex.child
        while child != NONE:
            child = journal_vertex(tree, child).sibling


@routine
def _set_heading(vertices: Vertices, i: int) -> None:
    vertex = vertices[i]
    if vertex.parent > ROOT:
        offset = vertex.position - vertices[vertex.parent].position
        vertex.run = norm(offset)
        vertex.heading = offset * (1 / vertex.run) if vertex.run > 0 else 1 + 0j


@routine
def _set_turn(vertices: Vertices, i: int) -> None:
    vertex, turn = vertices[i], 0.0
    if vertex.pinned and vertex.parent != NONE and vertex.child != NONE and not is_fork(vertices, i):
        vertex.pinned = vertex.existing or vertices[vertex.child].existing  # else it is a bend
    if is_bend(vertices, i):
        next_heading = vertices[vertex.child].heading
        cosine = dot(vertex.heading, next_heading)
        turn = cross(vertex.heading, next_heading) / (1 + cosine) if cosine > U_TURN_COSINE else U_TURN
    if turn != vertex.turn:
        vertex.turn, vertex.angle, vertex.dirty = turn, 2 * math.atan(turn), True


@routine
def _fit_radius(vertices: Vertices, vertex: Vertex) -> float:
    """Return `vertex.requested_radius`, or the largest radius that does not overlap the adjacent arcs.

    A short straight remains at a junction or a door, so that the road has a heading there.
    """
    if vertex.turn == 0 or vertex.turn == U_TURN:  # an arc for U_TURN would miss the next piece
        return 0.0
    turn, parent, child = abs(vertex.turn), vertices[vertex.parent], vertices[vertex.child]
    before = (vertex.run - (MIN_LINK_M if parent.turn == 0 else 0.0)) / (turn + abs(parent.turn))
    after = (child.run - (MIN_LINK_M if child.turn == 0 else 0.0)) / (turn + abs(child.turn))
    return float(max(min(vertex.requested_radius, before, after), 0.0))


@routine
def _update_piece(vertex: Vertex, parent: Vertex, is_modified: bool) -> bool:
    """Compute a piece's straight and arc on flat terrain. Return whether they changed."""
    tangent_length, angle = vertex.radius * abs(vertex.turn), vertex.angle
    begin = parent.position + vertex.heading * (parent.radius * abs(parent.turn))
    tangent = vertex.position - vertex.heading * tangent_length
    if not (is_modified or vertex.dirty) and begin == vertex.begin and tangent == vertex.tangent:
        return False

    vertex.dirty, vertex.begin, vertex.tangent, vertex.end = True, begin, tangent, tangent
    vertex.chords, vertex.sagitta = _count_chords(vertex), 0.0
    length = norm(tangent - begin)
    if vertex.chords:
        half = complex(math.cos(angle / vertex.chords / 2), math.sin(angle / vertex.chords / 2))
        step = 2 * vertex.radius * abs(half.imag)
        vertex.chord, vertex.rotation = vertex.heading * half * step, half * half
        secant_squared = 1 + vertex.turn**2
        outgoing = vertex.heading * complex(1, vertex.turn) ** 2  # of length `secant_squared`
        vertex.end = vertex.position + outgoing * (tangent_length / secant_squared)
        vertex.sagitta = vertex.radius * (1 - 1 / math.sqrt(secant_squared))
        length += step * vertex.chords
    position, end = vertex.position, vertex.end
    vertex.low = complex(min(begin.real, position.real, end.real), min(begin.imag, position.imag, end.imag))
    vertex.high = complex(max(begin.real, position.real, end.real), max(begin.imag, position.imag, end.imag))
    vertex.plan_length = vertex.length = vertex.cost = length
    vertex.excess_rise, vertex.road_proximity, vertex.zone = 0.0, 0.0, 0
    return True


@routine
def _count_chords(vertex: Vertex) -> int:
    """Return the number of chords that approximate the arc within tolerance. Two define its circle."""
    if abs(vertex.angle) * vertex.radius < MIN_ARC_M:
        return math.ceil(float(abs(vertex.angle)) / MAX_ARC_STEP_RAD)
    step = clamp(math.sqrt(CHORD_SQUARED / vertex.radius), MIN_ARC_STEP_RAD, MAX_ARC_STEP_RAD)
    return max(math.ceil(float(abs(vertex.angle)) / step), 2)


@routine
def _drape_piece(vertex: Vertex, rasters: Rasters) -> None:
    """Compute the length, cost, excess rise and zone of the piece of `vertex` on the terrain."""
    vertex.length = vertex.cost = 0.0
    a, b, chord = vertex.begin, vertex.tangent, vertex.chord
    for _ in range(vertex.chords + 1):
        length, cost, excess_rise, road_proximity = drape_segment(rasters, a, b)
        vertex.length += length
        vertex.cost += cost
        vertex.excess_rise += excess_rise
        vertex.road_proximity += road_proximity
        zone, length_after, entry_distance = find_last_zone(rasters, a, b)
        vertex.length_after_zone += length_after
        if zone:
            vertex.zone, vertex.length_after_zone = zone, length_after
            vertex.zone_entry_distance = entry_distance
        a, b, chord = b, b + chord, chord * vertex.rotation
