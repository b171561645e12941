"""A road layout as a mutable tree of vertices with an undo journal.

A vertex is an alignment's point of intersection. It owns one piece of road: the straight from its parent
and, if it is a bend, the circular arc at the vertex::

    parent          begin           tangent      vertex
      +  .  .  .  .   o================o-.._  .  .  +
                                            `.      .
                                              o end

Slot 0 is a virtual root above the starts. The starts follow it, then the targets, then bends and forks.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cdgeo.arrays import ROUNDING_TOLERANCE, Complexes, Floats, Ints, Records, make_record_dtype
from cdgeo.jit import int64, routine
from cdgeo.jit.records import copy_record
from cdgeo.jit.references import pass_by_reference
from cdgeo.mesh.plane import compute_point_distance, dot
from cdgeo.optimization.rules import ARC_STEP_DEGREES
from cdgeo.optimization.search.params import PARAMS

NONE = int64(-1)
ROOT = int64(0)
UNUSED, START, TARGET, INNER = range(4)
NO_JUNCTION, EXISTING_JUNCTION, NEW_JUNCTION = range(3)  # a start is fixed, so it counts as existing

MAX_ARC_STEP_RAD = math.radians(ARC_STEP_DEGREES) * PARAMS.rules.arc_step_fraction  # maximum turn per chord
MIN_ARC_STEP_RAD = min(math.radians(PARAMS.rules.min_arc_step_degrees), MAX_ARC_STEP_RAD)
MAX_POINTS = 2 + math.ceil(math.pi / MIN_ARC_STEP_RAD)  # per piece: a straight, and an arc of under 180°

# Lengths are in metres.
VERTEX = make_record_dtype(
    # Topology and state
    slot=int,
    parent=int,
    child=int,  # the first one
    sibling=int,  # the next one
    kind=np.int8,
    existing=bool,  # the piece follows an existing road
    pinned=bool,  # the vertex lies on an existing road
    is_new=bool,  # it was just routed, so local search prioritises it
    journaled=bool,  # the journal holds its previous state
    dirty=bool,  # its piece changed since it was last checked
    # Inputs of the loss and the constraints
    length=float,  # along the slope
    cost=float,
    penalty=float,  # for the shape of this bend or junction
    crowding_penalty=float,  # for the piece's lack of clearance
    station=float,  # road distance from the start to the piece's end, along the slope
    plan_length=float,  # horizontal length
    plan_station=float,  # horizontal station
    warning_distance_m=float,  # road distance from the last fork or start to the piece's end
    winding=float,  # signed total turn of the same road in radians, positive to the left
    angle=float,  # the bend's deflection in radians, positive to the left
    rank=int,  # its index in `order`
    violation=float,  # of the rules that depend only on this piece
    conflict=int,  # a piece with which it violates the separation
    low=complex,  # corners of the piece's bounding box
    high=complex,
    zone=int,  # the last zone of existing roads that the piece intersects, or 0
    length_after_zone=float,  # length of the piece beyond that zone
    zone_entry_distance=float,  # distance to that point within the zone, from a start or from outside
    # Junctions
    junction=np.int8,  # NO_JUNCTION, EXISTING_JUNCTION or NEW_JUNCTION
    crossings=np.int8,  # number of existing roads that the piece crosses
    first_crossing=complex,
    last_crossing=complex,
    junction_violation=float,
    # Decision variables and target requirements
    position=complex,
    requested_radius=float,
    target_weight=float,  # required warning time / the maximum; score = warning_distance_m / target_weight
    max_route=float,  # of a target
    winding_excess=float,  # of a target: its road's length in excess of the winding limit
    soft_winding_excess=float,  # the same for a slightly tighter limit
    # A target's metrics. The off-road ones are times, expressed as metres at the on-road speed.
    cached_warning_distance_m=float,  # `warning_distance_m` when they were computed
    is_stale=bool,  # they are only optimistic bounds after the last move
    along_wall=float,  # length of road along its own building, which is discounted
    offroad=float,
    soft_offroad=float,  # the same, as a soft minimum over all nearby roads
    exposing_piece=int,  # the piece with the fastest path to the target
    exposure_mask=int,  # one bit per piece with a nearly as fast path, and one for its own road
    # The derived alignment
    run=float,  # distance from the parent
    heading=complex,  # unit vector from the parent
    turn=float,  # tangent of half the deflection
    radius=float,
    begin=complex,
    tangent=complex,
    end=complex,
    chords=int,  # number of chords that approximate the arc
    chord=complex,  # the first chord
    rotation=complex,  # from each chord to the next
    sagitta=float,  # maximum distance of the arc from the line between its endpoints
    excess_rise=float,  # beyond the grade limit
    road_proximity=float,  # length within the separation of existing roads
)
COUNTERS = make_record_dtype(journaled=int, attached=int, operation_count=float)

Vertices = Records
Vertex = Any  # one VERTEX record


@pass_by_reference
class RoadTree(NamedTuple):
    """Vertices, with the undo journal and the workspace for modifying them."""

    vertices: Vertices
    journal: Vertices  # previous states of the `journaled` vertices modified since the last commit
    order: Ints  # the first `attached` entries are the vertices below the root, in preorder
    counters: Records  # (1,) COUNTERS
    points: Complexes  # (2, MAX_POINTS), workspace for the polylines of two pieces
    first_target: int
    first_inner: int


def create_initial_vertices(
    starts: Complexes, targets: Complexes, target_weights: Floats, max_routes: Floats
) -> Vertices:
    """Return the vertices of a layout with no roads."""
    terminal_count = len(starts) + len(targets)
    vertices = np.zeros(1 + terminal_count, VERTEX)
    vertices["slot"] = np.arange(len(vertices))
    vertices["parent"] = vertices["child"] = vertices["sibling"] = vertices["conflict"] = NONE
    for field in ("position", "begin", "tangent", "end", "low", "high"):
        vertices[field][1:] = np.concatenate([starts, targets])
    vertices["kind"] = np.repeat([START, TARGET], [1 + len(starts), len(targets)])
    vertices["target_weight"][1 + len(starts) :] = target_weights
    vertices["max_route"][1 + len(starts) :] = max_routes
    vertices["child"][ROOT] = 1
    vertices["parent"][1 : 1 + len(starts)] = ROOT
    vertices["sibling"][1 : len(starts)] = np.arange(2, 1 + len(starts))
    return vertices


def create_tree(vertices: Vertices, spare_slots: int, counters: Records) -> RoadTree:
    """Return a mutable tree on a copy of `vertices` plus `spare_slots`. It accumulates into `counters`."""
    counters["journaled"] = 0
    size, kinds = len(vertices) + spare_slots, vertices["kind"].tobytes()
    copied = _from_bytes(vertices.tobytes(), size)
    copied["slot"] = np.arange(size)
    journal = np.frombuffer(np.empty(copied.nbytes, np.uint8), VERTEX)
    order = np.zeros(size, np.uint32)  # an unsigned index needs no wraparound check
    first_target, points = kinds.count(START), np.empty((2, MAX_POINTS), complex)
    first_inner = first_target + kinds.count(TARGET)
    return RoadTree(copied, journal, order, counters, points, first_target, first_inner)


def copy_vertices(tree: RoadTree) -> Vertices:
    """Return a copy of the vertices of `tree`, without the trailing unused slots."""
    size = len(tree.vertices["kind"].tobytes().rstrip(bytes([UNUSED])))
    return _from_bytes(tree.vertices[:size].tobytes(), size)


def _from_bytes(content: bytes, size: int) -> Vertices:
    """Return `size` vertices that begin with `content`. numpy would copy records field by field."""
    buffer = bytearray(size * VERTEX.itemsize)
    memoryview(buffer)[: len(content)] = content
    return np.frombuffer(buffer, VERTEX)


@routine
def journal_vertex(tree: RoadTree, i: int) -> Vertex:
    """Save vertex `i` in the journal if it is not there yet, and return it for modification."""
    vertex, counters = tree.vertices[i], tree.counters[0]
    if not vertex.journaled:
        copy_record(tree.journal, counters.journaled, vertex)
        counters.journaled += 1
        vertex.journaled = True
    return vertex


@routine
def commit_changes(tree: RoadTree) -> None:
    """Accept the journaled changes and clear the journal."""
    for entry in range(tree.counters[0].journaled):
        vertex = tree.vertices[tree.journal[entry].slot]
        vertex.journaled = vertex.dirty = False
    tree.counters[0].journaled = 0


@routine
def restore_vertices(tree: RoadTree) -> None:
    """Restore the journaled vertices. `alignment.roll_back_changes` also updates the other vertices."""
    for entry in range(tree.counters[0].journaled):
        copy_record(tree.vertices, tree.journal[entry].slot, tree.journal[entry])
    tree.counters[0].journaled = 0


@routine
def estimate_max_shift(tree: RoadTree) -> float:
    """Return the approximate maximum distance in metres by which the journaled changes moved a road."""
    max_squared = 0.0
    for before in tree.journal[: tree.counters[0].journaled]:
        after = tree.vertices[before.slot]
        for move in (after.position - before.position, after.begin - before.begin, after.end - before.end):
            max_squared = max(max_squared, dot(move, move))
    return math.sqrt(max_squared)


@routine
def is_fork(vertices: Vertices, i: int) -> bool:
    child = vertices[i].child
    return bool(child != NONE and vertices[child].sibling != NONE)


@routine
def is_attached(vertices: Vertices, i: int) -> bool:
    """Return whether vertex `i` is connected to a start."""
    while vertices[i].kind > START and vertices[i].parent != NONE:
        i = vertices[i].parent
    return bool(vertices[i].kind == START)


@routine
def is_movable(vertices: Vertices, i: int) -> bool:
    """Return whether vertex `i` is an inner vertex that is not pinned."""
    return bool(vertices[i].kind == INNER and not vertices[i].pinned)


@routine
def is_bend(vertices: Vertices, i: int) -> bool:
    vertex = vertices[i]
    return (
        is_movable(vertices, i)
        and vertex.parent != NONE
        and vertex.child != NONE
        and not is_fork(vertices, i)
    )


@routine
def find_preorder_successor(vertices: Vertices, i: int, branch: int) -> int:
    """Return the vertex after `i` in a preorder traversal of the subtree of `branch`, or NONE."""
    if vertices[i].child != NONE:
        return int(vertices[i].child)
    return skip_subtree(vertices, i, branch)


@routine
def skip_subtree(vertices: Vertices, i: int, branch: int) -> int:
    """Return the first vertex after the subtree of `i` in a preorder traversal of `branch`, or NONE."""
    while i != branch and vertices[i].sibling == NONE:
        i = vertices[i].parent
    return int(NONE if i == branch else vertices[i].sibling)


@routine
def find_sole_target(vertices: Vertices, i: int) -> int:
    """Return the only target that piece `i` leads to, or NONE if it is shared."""
    while vertices[i].child != NONE and not is_fork(vertices, i):
        i = vertices[i].child
    return int(i if vertices[i].kind == TARGET else NONE)


@routine
def find_branch_start(vertices: Vertices, i: int) -> int:
    """Return the first piece after the last fork or start on the path to vertex `i`."""
    while vertices[vertices[i].parent].kind != START and not is_fork(vertices, vertices[i].parent):
        i = vertices[i].parent
    return i


@routine
def has_free_slots(tree: RoadTree, count: int) -> bool:
    """Return whether the last `count` slots are unused."""
    i = len(tree.vertices) - count
    while 0 <= i < len(tree.vertices) and tree.vertices[i].kind == UNUSED:
        i += 1
    return i == len(tree.vertices)


@routine
def add_vertex(tree: RoadTree, position: complex, radius_m: float) -> int:
    """Add an unlinked inner vertex at `position`, and return its index."""
    i = tree.first_inner
    while tree.vertices[i].kind != UNUSED:
        i += 1
    vertex = journal_vertex(tree, i)
    vertex.kind, vertex.position, vertex.requested_radius = INNER, position, radius_m
    vertex.parent = vertex.child = vertex.sibling = vertex.conflict = NONE
    vertex.existing = vertex.pinned = False
    vertex.is_new, vertex.crowding_penalty = True, 0.0
    vertex.junction, vertex.crossings, vertex.junction_violation = NO_JUNCTION, 0, 0.0
    return i


@routine
def link_vertex(tree: RoadTree, i: int, parent: int) -> None:
    vertex, parent_vertex = journal_vertex(tree, i), journal_vertex(tree, parent)
    vertex.parent, vertex.sibling, parent_vertex.child = parent, parent_vertex.child, i


@routine
def unlink_vertex(tree: RoadTree, i: int) -> int:
    """Unlink vertex `i` from its parent, and return the parent's index."""
    vertex = journal_vertex(tree, i)
    parent_vertex = journal_vertex(tree, vertex.parent)
    if parent_vertex.child == i:
        parent_vertex.child = vertex.sibling
    else:
        previous = parent_vertex.child
        while tree.vertices[previous].sibling != i:
            previous = tree.vertices[previous].sibling
        journal_vertex(tree, previous).sibling = vertex.sibling
    vertex.parent = vertex.sibling = NONE
    return int(parent_vertex.slot)


@routine
def insert_parent(tree: RoadTree, i: int, position: complex, radius_m: float) -> int:
    """Insert a vertex between `i` and its parent, and return its index."""
    inserted = add_vertex(tree, position, radius_m)
    tree.vertices[inserted].existing = tree.vertices[inserted].pinned = tree.vertices[i].existing
    link_vertex(tree, inserted, unlink_vertex(tree, i))
    link_vertex(tree, i, inserted)
    return inserted


@routine
def remove_vertex(tree: RoadTree, i: int) -> None:
    """Remove inner vertex `i`, and link its children to its parent."""
    parent = unlink_vertex(tree, i)
    while tree.vertices[i].child != NONE:
        child = tree.vertices[i].child
        unlink_vertex(tree, child)
        link_vertex(tree, child, parent)
    tree.vertices[i].kind = UNUSED


@routine
def prune_dead_end(tree: RoadTree, i: int) -> None:
    """Remove the dead end that terminates at `i`, and its former fork if that is now collinear."""
    vertices = tree.vertices
    while vertices[i].kind == INNER and vertices[i].child == NONE:
        parent = unlink_vertex(tree, i)
        vertices[i].kind = UNUSED
        i = parent
    if vertices[i].kind != INNER or is_fork(vertices, i):
        return
    vertex, child = vertices[i], vertices[vertices[i].child]
    if not (vertex.existing or child.existing):
        journal_vertex(tree, i).pinned = False
    deviation_m = compute_point_distance(vertex.position, vertices[vertex.parent].position, child.position)
    if deviation_m < ROUNDING_TOLERANCE and vertex.existing == child.existing:
        remove_vertex(tree, i)
