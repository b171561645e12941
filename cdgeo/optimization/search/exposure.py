"""Each target's exposure: to a road along its own wall, and to vehicles that leave the road.

The off-road warning time is estimated as metres at the on-road speed. A vehicle leaves any other road and
drives straight, either to the target's outline or to a point on the target's own road, which it follows and
may leave again for the outline. Obstacles could only slow it, so the estimate is a lower bound.
"""

import math

from cdgeo.arrays import ROUNDING_TOLERANCE, Complexes
from cdgeo.jit import int64, routine
from cdgeo.mesh.plane import POINT_TOLERANCE_M, compute_box_distance, is_sorted_box_separated, norm
from cdgeo.model.objective import SCORE_OFFSET_M
from cdgeo.model.vehicle import MAX_ARRIVAL_GAP_M
from cdgeo.optimization.search.geometry.alignment import compute_piece_distance, interpolate_from_end
from cdgeo.optimization.search.geometry.outlines import Outlines, compute_outline_distance, has_doors
from cdgeo.optimization.search.geometry.tree import (
    MAX_POINTS,
    NONE,
    ROOT,
    START,
    UNUSED,
    RoadTree,
    Vertex,
    Vertices,
    find_branch_start,
    journal_vertex,
)
from cdgeo.optimization.search.objective import LossWeights
from cdgeo.optimization.search.params import PARAMS

DOORS, OFFROAD, PROBE_OPERATIONS = PARAMS.doors, PARAMS.offroad, PARAMS.operations.probe
OWN_ROAD_BIT, PIECE_BIT_COUNT = 1, 62  # of `exposure_mask`


@routine
def set_optimistic_metrics(tree: RoadTree, outlines: Outlines, weights: LossWeights, shift_m: float) -> bool:
    """Set the metrics of the targets that the last move may affect to their upper bounds.

    Exact values are expensive, and most moves are rejected even with these. Returns whether any `is_stale`.
    """
    modified_count, any_affected, changed = tree.counters[0].journaled, False, 0
    for before in tree.journal[:modified_count]:
        after = tree.vertices[before.slot]
        changed |= _compute_piece_bit(before.slot) if after.dirty or after.kind == UNUSED else 0
    for i in range(tree.first_target, tree.first_inner):
        target, outline = tree.vertices[i], outlines.targets[i - tree.first_target]
        length_change = abs(target.warning_distance_m - target.cached_warning_distance_m)
        if length_change and has_doors(outlines, i - tree.first_target):
            journal_vertex(tree, i).along_wall, target.is_stale = 0.0, True
        if weights.speed_ratio and (
            length_change or _is_near_move(tree, modified_count, outline, target, weights)
        ):
            may_improve = target.exposure_mask & (changed | (OWN_ROAD_BIT if length_change else 0))
            max_gain = weights.speed_ratio * shift_m + length_change if may_improve else 0.0
            upper_bound = min(target.soft_offroad + max_gain, target.warning_distance_m)
            journal_vertex(tree, i).soft_offroad, target.is_stale = upper_bound, True
        any_affected |= target.is_stale
    return any_affected


@routine
def update_target_metrics(tree: RoadTree, outlines: Outlines, weights: LossWeights, update_all: bool) -> None:
    """Recompute the metrics of the stale targets or, with `update_all`, of every target."""
    for i in range(tree.first_target, tree.first_inner):
        if update_all or tree.vertices[i].is_stale:
            target = journal_vertex(tree, i)
            if update_all or target.warning_distance_m != target.cached_warning_distance_m:
                outline = outlines.targets[i - tree.first_target]
                target.along_wall = _measure_wall_overrun(tree, outlines, outline, target)
            if weights.speed_ratio:
                _estimate_offroad_distance(tree, outlines, weights, target)
            target.cached_warning_distance_m, target.is_stale = target.warning_distance_m, False


@routine
def _compute_piece_bit(slot: int) -> int:
    """Return the bit of `slot` in `exposure_mask`. A collision only causes extra recomputation."""
    return 2 << (slot % PIECE_BIT_COUNT)


@routine
def _measure_wall_overrun(tree: RoadTree, outlines: Outlines, outline: Vertex, target: Vertex) -> float:
    """Return the maximum excess of the remaining road length over what its distance to `outline` allows."""
    if outline.first_door == outline.last_door or target.existing:
        return 0.0
    door_distance = compute_outline_distance(outlines, outline, target.position)
    min_step, growth = DOORS.probe_step
    distance_m, max_excess, new_length, i = 0.0, 0.0, 0.0, target.slot
    while tree.vertices[i].kind != START and not tree.vertices[i].existing:
        new_length, i = new_length + tree.vertices[i].plan_length, tree.vertices[i].parent
    while distance_m < target.warning_distance_m:
        point = interpolate_route(tree.vertices, target.slot, distance_m)
        distance = compute_box_distance(point, outline.low, outline.high) - door_distance
        if _compute_allowed_length(distance) < distance_m:  # else the bounding box proves no excess
            distance = compute_outline_distance(outlines, outline, point) - door_distance
            tree.counters[0].operation_count += PROBE_OPERATIONS * (outline.last - outline.first)
        # Existing road that is far from the wall is never discounted.
        if distance_m < new_length or distance + door_distance < MAX_ARRIVAL_GAP_M:
            max_excess = max(max_excess, distance_m - _compute_allowed_length(distance))
        step = min_step + growth * distance_m
        can_skip = _compute_allowed_length(distance / 2) > distance_m + distance / 2
        distance_m += max(step, distance / 2) if can_skip else step
    return max_excess


@routine
def _compute_allowed_length(distance: float) -> float:
    return DOORS.slack_m + max(distance, 0.0) * DOORS.approach_ratio * (1 + distance / DOORS.free_approach_m)


@routine
def interpolate_route(vertices: Vertices, i: int, distance_m: float) -> complex:
    """Return the point `distance_m` before vertex `i` on its route, or else the route's start."""
    while distance_m > vertices[i].plan_length and vertices[vertices[i].parent].parent > ROOT:
        distance_m, i = distance_m - vertices[i].plan_length, vertices[i].parent
    return interpolate_from_end(vertices[i], min(distance_m, vertices[i].plan_length))


@routine
def _is_near_move(
    tree: RoadTree, modified_count: int, outline: Vertex, target: Vertex, weights: LossWeights
) -> bool:
    cutoff = target.offroad * (1 + OFFROAD.cutoff_softnesses * weights.relative_softness)
    for entry in range(modified_count):
        before = tree.journal[entry]
        after = tree.vertices[before.slot]
        if not is_sorted_box_separated(outline.low, outline.high, before.low, before.high, cutoff):
            return True
        if not is_sorted_box_separated(outline.low, outline.high, after.low, after.high, cutoff):
            return True
    return False


@routine
def _estimate_offroad_distance(
    tree: RoadTree, outlines: Outlines, weights: LossWeights, target: Vertex
) -> None:
    """Set the minimum and the soft minimum over the other roads and both kinds of path from each."""
    vertices, outline = tree.vertices, outlines.targets[target.slot - tree.first_target]
    own_ranks = vertices[find_branch_start(vertices, target.slot)].rank, target.rank
    target.offroad = min(target.warning_distance_m, weights.max_offroad_score * target.target_weight)
    target.exposing_piece, target.exposure_mask = NONE, OWN_ROAD_BIT
    speed_ratio, total = weights.speed_ratio, 1.0
    # If the door has moved, the driveway counts as another road.
    if norm(target.position - outline.default_door) > POINT_TOLERANCE_M:
        path_length = speed_ratio * max(outline.driveway_distance - outline.margin, 0.0)
        target.offroad = min(target.offroad, path_length)

    probes = outlines.probes[outline.first_probe : outline.last_probe]
    cutoff = _compute_cutoff(target, weights) / speed_ratio + outline.margin
    for rank in range(tree.counters[0].attached):
        piece = vertices[tree.order[rank]]
        if _can_expose(piece, outline, cutoff, own_ranks):
            tree.counters[0].operation_count += PROBE_OPERATIONS * len(probes)
            distance = _compute_probe_distance(piece, probes, cutoff)
            if distance < cutoff:
                path_length = speed_ratio * max(distance - outline.margin, 0.0)
                total = _accumulate_path(target, total, path_length, piece, int64(0), weights)
                cutoff = _compute_cutoff(target, weights) / speed_ratio + outline.margin

    count = _sample_own_road(tree, outlines, outline, target, weights)
    cutoff = _compute_cutoff(target, weights)
    low, high = _compute_path_bounds(tree, count, cutoff, speed_ratio)
    for rank in range(tree.counters[0].attached):
        piece = vertices[tree.order[rank]]
        if _can_expose(piece, outline, cutoff, own_ranks):
            tree.counters[0].operation_count += PROBE_OPERATIONS * count
            if is_sorted_box_separated(low, high, piece.low, piece.high, POINT_TOLERANCE_M):
                continue
            path_length = _compute_indirect_path_length(tree, count, piece, cutoff, speed_ratio)
            if path_length < cutoff:
                total = _accumulate_path(target, total, path_length, piece, int64(OWN_ROAD_BIT), weights)
                cutoff = _compute_cutoff(target, weights)
    soft_factor = total**-weights.relative_softness
    target.soft_offroad = (target.offroad + SCORE_OFFSET_M) * soft_factor - SCORE_OFFSET_M


@routine
def _compute_probe_distance(piece: Vertex, probes: Complexes, max_distance: float) -> float:
    """Return the distance from `piece` to the nearest of `probes`, capped at `max_distance`."""
    distance = max_distance
    for i in range(len(probes)):
        if not is_sorted_box_separated(probes[i], probes[i], piece.low, piece.high, distance):
            distance = min(distance, compute_piece_distance(piece, probes[i]))
    return distance


@routine
def _compute_indirect_path_length(
    tree: RoadTree, count: int, piece: Vertex, max_length: float, speed_ratio: float
) -> float:
    """Return the shortest path length from `piece` via `_sample_own_road` points, up to `max_length`."""
    probes, remaining, path_length = tree.points[0], tree.points[1], max_length
    for i in range(count):
        radius = (path_length - remaining[i].real) * (1 / speed_ratio)
        if not is_sorted_box_separated(probes[i], probes[i], piece.low, piece.high, radius):
            distance = compute_piece_distance(piece, probes[i])
            path_length = min(path_length, speed_ratio * distance + remaining[i].real)
    return path_length


@routine
def _compute_path_bounds(
    tree: RoadTree, count: int, max_length: float, speed_ratio: float
) -> tuple[complex, complex]:
    """Return a bounding box of the origins of all such paths that are shorter than `max_length`."""
    west = south = math.inf
    east = north = -math.inf
    for i in range(count):
        point, radius = tree.points[0, i], (max_length - tree.points[1, i].real) / speed_ratio
        west, east = min(west, point.real - radius), max(east, point.real + radius)
        south, north = min(south, point.imag - radius), max(north, point.imag + radius)
    return complex(west, south), complex(east, north)


@routine
def _sample_own_road(
    tree: RoadTree, outlines: Outlines, outline: Vertex, target: Vertex, weights: LossWeights
) -> int:
    """Write points on the road of `target`, and the remaining length from each, to `tree.points`.

    Returns their count. Only points within the cutoff are kept. Sections far from `outline` are skipped.
    """
    speed_ratio, cutoff = weights.speed_ratio, _compute_cutoff(target, weights)
    step = (target.offroad + SCORE_OFFSET_M) / OFFROAD.road_probes
    count, distance_m, remaining = 0, 0.0, -ROUNDING_TOLERANCE
    while count < MAX_POINTS:
        point = interpolate_route(tree.vertices, target.slot, distance_m)
        direct = speed_ratio * (compute_box_distance(point, outline.low, outline.high) - outline.margin)
        if direct <= min(remaining, cutoff):
            wall_distance = compute_outline_distance(outlines, outline, point)
            direct = speed_ratio * max(wall_distance - outline.margin, 0.0)
            tree.counters[0].operation_count += PROBE_OPERATIONS * (outline.last - outline.first)
        if remaining < min(direct, cutoff):  # if the direct path is faster, joining here gains nothing
            tree.points[0, count], tree.points[1, count] = point, remaining
            count += 1
        remaining = min(remaining, direct)
        if distance_m >= target.warning_distance_m - ROUNDING_TOLERANCE:
            break
        max_stride = step if remaining < cutoff else max(step, (direct - cutoff) / speed_ratio)
        stride = min(max_stride, target.warning_distance_m - distance_m)
        distance_m, remaining = distance_m + stride, remaining + stride
    return count


@routine
def _can_expose(piece: Vertex, outline: Vertex, cutoff: float, own_ranks: tuple[int, int]) -> bool:
    """Return whether `piece` is within `cutoff` of `outline`, and not in `own_ranks` or an unused start."""
    return bool(
        not is_sorted_box_separated(outline.low, outline.high, piece.low, piece.high, cutoff)
        and not own_ranks[0] <= piece.rank <= own_ranks[1]
        and (piece.kind != START or piece.child != NONE)
    )


@routine
def _compute_cutoff(target: Vertex, weights: LossWeights) -> float:
    """Return the path length above which a path adds nothing to the soft minimum."""
    factor = 1 + OFFROAD.cutoff_softnesses * weights.relative_softness
    return float((target.offroad + SCORE_OFFSET_M) * factor - SCORE_OFFSET_M)


@routine
def _accumulate_path(
    target: Vertex, total: float, path_length: float, piece: Vertex, extra_bits: int, weights: LossWeights
) -> float:
    """Add `path_length` to the soft minimum. `total` sums (shortest / length) ** (1 / softness)."""
    ratio = (path_length + SCORE_OFFSET_M) / (target.offroad + SCORE_OFFSET_M)
    weight = math.exp(-abs(math.log(ratio)) / weights.relative_softness)
    bits, is_significant = _compute_piece_bit(piece.slot) | extra_bits, weight > OFFROAD.min_weight_fraction
    if path_length >= target.offroad:
        target.exposure_mask |= bits if is_significant else 0
        return total + weight
    target.exposure_mask = bits | (target.exposure_mask if is_significant else 0)
    target.offroad, target.exposing_piece = path_length, piece.slot
    return total * weight + 1
