"""The two endpoints of a new route: its door and its junction."""

import math

from cdgeo.arrays import ROUNDING_TOLERANCE
from cdgeo.jit import int64, routine
from cdgeo.mesh.plane import norm
from cdgeo.optimization.rules import MAX_JUNCTION_DEGREE
from cdgeo.optimization.search.constraints.junctions import (
    append_existing_headings,
    collect_headings,
    compute_angle,
)
from cdgeo.optimization.search.context import JunctionRules, SearchContext
from cdgeo.optimization.search.geometry.outlines import has_doors
from cdgeo.optimization.search.geometry.tree import (
    NO_JUNCTION,
    NONE,
    TARGET,
    RoadTree,
    insert_parent,
    journal_vertex,
)
from cdgeo.optimization.search.moves.local_moves import Random
from cdgeo.optimization.search.params import PARAMS

DOORS, JUNCTIONS = PARAMS.doors, PARAMS.junctions
FORBIDDEN = -2


@routine
def select_door(tree: RoadTree, context: SearchContext, i: int, clearance_m: float, rng: Random) -> bool:
    """Randomly move the door of detached target `i`. Return True if its route ends at the nearest wall.

    `clearance_m` is the requested distance between the target's walls and other roads.
    """
    outlines = context.outlines
    if tree.vertices[i].kind != TARGET or not has_doors(outlines, i - tree.first_target):
        return False
    outline = outlines.targets[i - tree.first_target]
    sample = rng.random() - DOORS.keep_probability
    uses_driveway = outline.driveway_distance < clearance_m and rng.random() < DOORS.driveway_probability
    if sample < DOORS.nearest_probability and not uses_driveway:
        return sample >= 0
    target, length = journal_vertex(tree, i), 0.0
    target.position, target.pinned = outline.default_door, False
    if not uses_driveway and (
        len(context.junctions.existing.segments) == 0 or rng.random() > DOORS.default_probability
    ):
        # Sample uniformly by wall length.
        for door in outlines.doors[outline.first_door : outline.last_door]:
            door_length = norm(door.b - door.a) + ROUNDING_TOLERANCE  # a fixed door has zero length
            length += door_length
            if rng.random() * length < door_length:
                target.position = door.a
    return False


@routine
def find_shared_junction(tree: RoadTree, rules: JunctionRules, point: complex) -> int:
    """Return NONE if a road may join at `point`, a nearby junction to join instead, or FORBIDDEN."""
    result = NONE
    for rank in range(tree.counters[0].attached if rules.spacing_m else 0):
        vertex = tree.vertices[tree.order[rank]]
        distance = norm(vertex.position - point)
        if vertex.junction != NO_JUNCTION and distance < rules.spacing_m:
            has_capacity = (
                not rules.min_angle_rad
                or collect_headings(tree, rules.existing, vertex, NONE)[1] < MAX_JUNCTION_DEGREE
            )
            if distance < rules.spacing_m / 2 and has_capacity and vertex.kind != TARGET:
                return int(vertex.slot)
            result = FORBIDDEN
    count, junction_distance = append_existing_headings(rules.existing, point, tree.points[0], int64(0))
    if (count > 1 and ROUNDING_TOLERANCE < junction_distance < rules.spacing_m) or (
        rules.min_angle_rad and count >= MAX_JUNCTION_DEGREE
    ):
        return FORBIDDEN
    return int(result)


@routine
def enforce_junction_angle(tree: RoadTree, context: SearchContext, junction: int, child: int) -> None:
    """If the road to `child` leaves `junction` at too small an angle, insert a straight at a valid one."""
    vertex, angle = tree.vertices[junction], context.junctions.min_angle_rad
    if angle == 0 or tree.vertices[child].existing:
        return
    _, count, _ = collect_headings(tree, context.junctions.existing, vertex, child)
    direction = tree.vertices[child].position - vertex.position
    heading = direction * (1 / (norm(direction) + ROUNDING_TOLERANCE))
    for attempt in range(JUNCTIONS.heading_count):
        radians = 2 * math.pi / JUNCTIONS.heading_count * ((attempt + 1) // 2) * (1 if attempt % 2 else -1)
        trial_heading = heading * complex(math.cos(radians), math.sin(radians))
        min_angle = math.pi
        for other in tree.points[0, :count]:
            min_angle = min(min_angle, compute_angle(trial_heading, other))
        if min_angle >= angle:
            if attempt:
                radius = context.dimensions.min_radius_m
                stub_m = JUNCTIONS.stub_radii * radius + 1
                insert_parent(tree, child, vertex.position + trial_heading * stub_m, radius)
            return
