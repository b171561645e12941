"""Shape penalties in metres: for bends, reversals, spirals and crowding by other roads."""

import math

from cdgeo.jit import routine
from cdgeo.mesh.plane import dot, is_sorted_box_separated, norm, project_onto_segment
from cdgeo.optimization.search.constraints.separation import SEPARATION_RATE, find_divergence_station
from cdgeo.optimization.search.context import RoadDimensions
from cdgeo.optimization.search.geometry.alignment import has_piece
from cdgeo.optimization.search.geometry.tree import INNER, START, RoadTree, Vertex
from cdgeo.optimization.search.params import PARAMS

PENALTIES, TRAVERSAL_OPERATIONS = PARAMS.penalties, PARAMS.operations.traversal
RADIUS_EPSILON_M = 0.01  # added to a radius, which may be 0


@routine
def compute_total_penalty(tree: RoadTree, dimensions: RoadDimensions) -> float:
    """Update the journaled pieces' penalties and sum over a measured `tree`. Crowding is not updated."""
    vertices = tree.vertices
    for entry in range(tree.counters[0].journaled):
        vertex = vertices[tree.journal[entry].slot]
        if has_piece(vertex):
            vertex.penalty = _compute_piece_penalty(vertex, vertices[vertex.parent], dimensions)
    total = 0.0
    for rank in range(tree.counters[0].attached):
        vertex = vertices[tree.order[rank]]
        total += vertex.penalty + vertex.crowding_penalty
        if abs(vertex.winding) > math.pi and vertex.turn != 0:
            total += PENALTIES.spiral * dimensions.span_m * (abs(vertex.winding) - math.pi) ** 2
    return total


@routine
def _compute_piece_penalty(vertex: Vertex, parent: Vertex, dimensions: RoadDimensions) -> float:
    spans, angle = 0.0, abs(vertex.angle)
    if vertex.kind == INNER and not vertex.existing:
        spans += PENALTIES.per_vertex
    if angle > 0:
        tightness = math.log(dimensions.max_radius_m / (vertex.radius + RADIUS_EPSILON_M))
        spans += PENALTIES.per_radian * angle * (1 + tightness + angle / 2)
    if parent.kind == INNER and parent.turn == 0 and not (vertex.existing and parent.existing):
        spans += PENALTIES.reversal * max(-dot(parent.heading, vertex.heading), 0.0) ** 2
    proximity_penalty = 0.0 if vertex.existing else PENALTIES.road_proximity * vertex.road_proximity
    return float(spans * dimensions.span_m + proximity_penalty)


@routine
def estimate_max_crowding_gain(tree: RoadTree, clearance_m: float, shift_m: float) -> float:
    """Estimate the maximum by which `update_crowding` can lower the penalty after a move of `shift_m`."""
    total = 0.0
    for entry in range(tree.counters[0].journaled):
        vertex = tree.vertices[tree.journal[entry].slot]
        total += vertex.crowding_penalty if vertex.dirty else 0.0
    return total * min(PENALTIES.crowding_slope * shift_m / clearance_m, 1.0)


@routine
def update_crowding(tree: RoadTree, clearance_m: float) -> float:
    """Recompute the crowding penalty of each dirty piece, and return the change in the total.

    Neighbouring pieces keep their stale values until they change too, or the whole tree is evaluated.
    """
    change = 0.0
    for rank in range(tree.counters[0].attached):
        vertex = tree.vertices[tree.order[rank]]
        if vertex.dirty and vertex.kind != START:
            change -= vertex.crowding_penalty
            penalty = 0.0 if vertex.existing else _compute_crowding_penalty(tree, vertex, clearance_m)
            vertex.crowding_penalty = penalty
            change += vertex.crowding_penalty
    return change


@routine
def _compute_crowding_penalty(tree: RoadTree, vertex: Vertex, clearance_m: float) -> float:
    """Sample a piece, and penalise each point by the fraction of `clearance_m` that other pieces occupy."""
    samples, ratios = tree.points[0], tree.points[1]
    count = min(math.ceil(2 * vertex.plan_length / clearance_m), PENALTIES.crowding_samples)
    straight = norm(vertex.tangent - vertex.begin)
    for i in range(count):
        along = vertex.plan_length * (i + 0.5) / count
        samples[i], ratios[i] = vertex.begin + vertex.heading * along, 1.0
        if along > straight:  # a parabola approximates the arc
            t = (along - straight) / (vertex.plan_length - straight)
            samples[i] = (
                vertex.tangent * (1 - t) ** 2 + vertex.position * (2 * t * (1 - t)) + vertex.end * t**2
            )

    for rank in range(tree.counters[0].attached):
        other = tree.vertices[tree.order[rank]]
        if other.kind == START:
            continue
        if is_sorted_box_separated(vertex.low, vertex.high, other.low, other.high, clearance_m):
            continue
        divergence_station = find_divergence_station(tree.vertices, vertex.slot, other.slot)
        tree.counters[0].operation_count += TRAVERSAL_OPERATIONS * count
        for i in range(count if other.slot != vertex.slot else 0):
            point = samples[i]
            if is_sorted_box_separated(point, point, other.low, other.high, clearance_m * ratios[i].real):
                continue
            station = vertex.plan_station - vertex.plan_length * (count - i - 0.5) / count
            road_distance = abs(station - divergence_station)
            ratio = _compute_clearance_ratio(point, road_distance, other, divergence_station, clearance_m)
            ratios[i] = min(ratios[i].real, ratio)

    total = 0.0
    for i in range(count):
        total += PENALTIES.crowding_penalty * vertex.plan_length / count * (1 - ratios[i].real) ** 2
    return total


@routine
def _compute_clearance_ratio(
    point: complex, road_distance: float, other: Vertex, divergence_station: float, clearance_m: float
) -> float:
    """Return the distance from `point` to piece `other`, over the clearance for their distance by road."""
    straight = (other.tangent - other.begin) * project_onto_segment(point, other.begin, other.tangent)
    offset, on_arc = other.begin + straight - point, False
    if other.chords:
        arc = (other.end - other.tangent) * project_onto_segment(point, other.tangent, other.end)
        arc_offset = other.tangent + arc - point
        if dot(arc_offset, arc_offset) < dot(offset, offset):
            offset, on_arc = arc_offset, True
    if dot(offset, offset) >= clearance_m**2:
        return 1.0
    before_end = norm(other.end - point - offset) if on_arc else other.plan_length - norm(straight)
    other_road_distance = abs(other.plan_station - before_end - divergence_station)
    return norm(offset) / min(clearance_m, SEPARATION_RATE * (road_distance + other_road_distance) + 1e-9)
