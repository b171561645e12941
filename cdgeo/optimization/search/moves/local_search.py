"""Local search: repair a tree's violations, and run simulated annealing on a tree that has none."""

import math
from typing import NamedTuple

from cdgeo.jit import FALSE, TRUE, int64, lean_kernel, macro, routine
from cdgeo.mesh.plane import clamp
from cdgeo.optimization.search.constraints.violations import compute_total_violation
from cdgeo.optimization.search.constraints.winding import update_winding_excess
from cdgeo.optimization.search.context import SearchContext
from cdgeo.optimization.search.exposure import set_optimistic_metrics, update_target_metrics
from cdgeo.optimization.search.geometry.alignment import measure_tree, roll_back_changes, update_alignment
from cdgeo.optimization.search.geometry.tree import (
    NONE,
    ROOT,
    START,
    UNUSED,
    RoadTree,
    commit_changes,
    estimate_max_shift,
    is_attached,
    journal_vertex,
)
from cdgeo.optimization.search.moves.local_moves import Random, apply_random_move
from cdgeo.optimization.search.objective import LossWeights, compute_loss, compute_min_metrics
from cdgeo.optimization.search.params import PARAMS
from cdgeo.optimization.search.penalties import (
    compute_total_penalty,
    estimate_max_crowding_gain,
    update_crowding,
)

REPAIR = PARAMS.repair
REPAIR_ONLY = -1  # a `move_count`; a separate kernel would compile the checks and the repair twice
_ZERO_WEIGHTS = LossWeights._make(kind() for kind in LossWeights.__annotations__.values())


class Evaluation(NamedTuple):
    """A tree's metrics, in metres."""

    violation: float
    loss: float
    score: float
    offroad: float  # 0 unless it is optimised
    slack: float  # minimum margin of any road to its detour or winding limit
    cost: float
    penalty: float


def restore_feasibility(tree: RoadTree, context: SearchContext, max_stalled_moves: int, rng: Random) -> bool:
    """Update and repair the modified pieces. Return whether the rules hold. Targets may be detached."""
    metrics = run_local_search(tree, context, _ZERO_WEIGHTS, REPAIR_ONLY, 0.0, 0.0, max_stalled_moves, rng)
    return metrics.violation == 0


@lean_kernel
def run_local_search(
    tree: RoadTree,
    context: SearchContext,
    weights: LossWeights,
    move_count: int,
    temperature: float,
    focus: float,
    max_stalled_moves: int,
    rng: Random,
) -> Evaluation:
    """Anneal a fully attached `tree` for `move_count` moves. Then check, repair and evaluate all of it."""
    if move_count == REPAIR_ONLY:
        violation_m = _check_changes(tree, context)
        is_valid = violation_m == 0 or _repair_violations(tree, context, violation_m, max_stalled_moves, rng)
        return Evaluation(0.0 if is_valid else violation_m, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    if move_count:
        _anneal_tree(tree, context, weights, move_count, temperature, focus, rng)
    violation_m = _check_tree(tree, context)
    if violation_m > 0 and _repair_violations(tree, context, violation_m, max_stalled_moves, rng):
        violation_m = _check_tree(tree, context)
    cost, penalty, loss = _evaluate_tree(tree, context, weights)
    score, offroad, slack = compute_min_metrics(tree)
    return Evaluation(violation_m, loss, score, offroad, slack, cost, penalty)


@routine
def _check_changes(tree: RoadTree, context: SearchContext) -> float:
    """Update the modified pieces, commit them, and return the violation in metres."""
    update_alignment(tree, context.rasters)
    measure_tree(tree)
    compute_total_penalty(tree, context.dimensions)
    update_crowding(tree, context.dimensions.clearance_m)
    violation_m = compute_total_violation(tree, context, math.inf)
    commit_changes(tree)
    return violation_m


@macro
def _check_tree(tree: RoadTree, context: SearchContext) -> float:
    for i in range(1, len(tree.vertices)):
        if tree.vertices[i].kind != UNUSED:
            journal_vertex(tree, i)
    return _check_changes(tree, context)


@macro
def _repair_violations(
    tree: RoadTree, context: SearchContext, violation_m: float, max_stalled_moves: int, rng: Random
) -> bool:
    """Apply local moves until `violation_m` is 0. Return False after `max_stalled_moves` stalled moves."""
    min_step_m, max_step_m = REPAIR.min_step_range_m
    current_cost = measure_tree(tree) + compute_total_penalty(tree, context.dimensions)
    reference_m, stalled_moves = violation_m, 0
    while violation_m > 0 and stalled_moves < max_stalled_moves:
        stalled_moves += REPAIR.large_stall_factor if violation_m > REPAIR.large_violation_m else 1
        i = _sample_violating_vertex(tree, rng)
        if apply_random_move(tree, context, i, clamp(violation_m, min_step_m, max_step_m), rng):
            update_alignment(tree, context.rasters)
            cost, penalty = measure_tree(tree), compute_total_penalty(tree, context.dimensions)
            limit_m = violation_m + REPAIR.cost_weight * (current_cost - cost - penalty)
            remaining_m = compute_total_violation(tree, context, limit_m)
            if remaining_m < math.inf:
                commit_changes(tree)
                violation_m, current_cost = remaining_m, cost + penalty
                if violation_m < REPAIR.progress_fraction * reference_m:
                    reference_m, stalled_moves = violation_m, 0
        roll_back_changes(tree)
    return violation_m == 0


@macro
def _anneal_tree(
    tree: RoadTree,
    context: SearchContext,
    weights: LossWeights,
    move_count: int,
    temperature: float,
    focus: float,
    rng: Random,
) -> None:
    """Try `move_count` feasible moves, cooling to zero. A fraction `focus` of them are at new vertices.

    Only the pieces that a move changes are checked. Lengthening a short road can, rarely, put the two
    roads at its ends in conflict, so the whole tree must be checked afterwards.
    """
    _, _, current_loss = _evaluate_tree(tree, context, weights)
    min_step_m = min(weights.softness / 2, REPAIR.min_step_range_m[1])
    for move in range(move_count):
        if apply_random_move(tree, context, _sample_vertex(tree, focus, rng), min_step_m, rng):
            update_alignment(tree, context.rasters)
            cost, penalty = measure_tree(tree), compute_total_penalty(tree, context.dimensions)
            update_winding_excess(tree, context.door_distances, context.max_winding)
            shift = estimate_max_shift(tree)
            is_estimate = set_optimistic_metrics(tree, context.outlines, weights, shift)
            trial_loss = compute_loss(tree, weights, cost, penalty)
            threshold = current_loss - temperature * (1 - move / move_count) * math.log(1 - rng.random())
            # The expensive checks come last, as most moves are rejected before them.
            max_gain = estimate_max_crowding_gain(tree, context.dimensions.clearance_m, shift)
            lower_bound = trial_loss - weights.shape_weight * max_gain
            if lower_bound < threshold and compute_total_violation(tree, context, 0.0) == 0:
                crowding_change = update_crowding(tree, context.dimensions.clearance_m)
                trial_loss += weights.shape_weight * crowding_change
                if trial_loss < threshold and is_estimate:
                    update_target_metrics(tree, context.outlines, weights, FALSE)
                    trial_loss = compute_loss(tree, weights, cost, penalty + crowding_change)
                if trial_loss < threshold:
                    current_loss = trial_loss
                    commit_changes(tree)
        roll_back_changes(tree)


@routine
def _evaluate_tree(
    tree: RoadTree, context: SearchContext, weights: LossWeights
) -> tuple[float, float, float]:
    """Recompute the cost, the penalty and the loss of a committed `tree`."""
    cost, penalty = measure_tree(tree), compute_total_penalty(tree, context.dimensions)
    update_target_metrics(tree, context.outlines, weights, TRUE)
    update_winding_excess(tree, context.door_distances, context.max_winding)
    commit_changes(tree)
    return cost, penalty, compute_loss(tree, weights, cost, penalty)


@routine
def _sample_vertex(tree: RoadTree, focus: float, rng: Random) -> int:
    """Return a random attached vertex. With probability `focus`, resample a few times for a new one."""
    attached = tree.counters[0].attached
    i = tree.order[int(rng.random() * attached)]
    for _ in range(len(tree.vertices) // 2 if rng.random() < focus else 0):
        if tree.vertices[i].is_new:
            break
        i = tree.order[int(rng.random() * attached)]
    return int64(i)


@routine
def _sample_violating_vertex(tree: RoadTree, rng: Random) -> int:
    """Return a random vertex that shapes a violating piece, or the root, to which no move applies."""
    vertices, selected, violating_count = tree.vertices, int64(0), 0
    for rank in range(tree.counters[0].attached):
        vertex = vertices[tree.order[rank]]
        if vertex.violation > 0 or vertex.conflict != NONE or vertex.junction_violation > 0:
            violating_count += 1
            if rng.random() * violating_count < 1:
                selected = vertex.conflict if vertex.conflict != NONE and rng.random() < 0.5 else vertex.slot
    if vertices[selected].junction_violation > 0 and vertices[selected].child != NONE and rng.random() < 0.5:
        selected = vertices[selected].child  # an angle is repaired by rotating an outgoing road
        while vertices[selected].sibling != NONE and rng.random() < 0.5:
            selected = vertices[selected].sibling
    vertex, sample = vertices[selected], rng.random()
    if sample < REPAIR.parent_probability and vertex.parent != NONE and vertices[vertex.parent].kind != START:
        selected = vertex.parent
    elif sample > 1 - REPAIR.child_probability and vertex.child != NONE:
        selected = vertex.child
    # A conflict may be with a piece that has since been detached.
    return selected if is_attached(vertices, selected) else ROOT
