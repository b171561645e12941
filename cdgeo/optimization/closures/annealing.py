"""Simulated annealing over sets of closures. It records the best set of each size."""

import math
from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Floats, Ints, Mask
from cdgeo.jit import lean_kernel, routine
from cdgeo.model.objective import Objective, evaluate_objective, get_secondary_exponent, order_scores
from cdgeo.optimization.closures.closure_graph import ClosureGraph
from cdgeo.optimization.closures.evaluation import ClosureWorkspace, evaluate_closures

# The energy is -log(objective value), so each of these is approximately a fraction of that value.
CLOSURE_PENALTY = 0.008  # below the 2% tolerance that favours fewer closures, to sample both sides of it
DISCONNECTION_PENALTY = 3.0, 0.1  # fixed, and per lost node, so that an infeasible start recovers
DETOUR_PENALTY = 10.0  # per unit of relative excess of a route over its maximum length
TEMPERATURES = 0.04, 0.002  # initial and final: from a few redundant closures at a time to none
SHARPNESS = 4.0, 40.0  # of the soft minimum, initial and final: from all low scores to only the lowest
SCORE_OFFSET_M = 10.0  # added to each score, so that a score of 0 does not mask progress on the others
MOVE_PROBABILITIES = 0.35, 0.2  # of closing an edge, and of opening one; the other moves do both
ADJACENT_PROBABILITY = 0.5  # that the closed edge is adjacent to the opened one, which shifts a closure


class ParetoFront(NamedTuple):
    """Row n holds the best set of n closures so far."""

    objective_value: Floats  # -1 where there is none
    closed: Mask


@routine
def _compute_target_scores(
    graph: ClosureGraph, objective: Objective, workspace: ClosureWorkspace, row: int
) -> tuple[float, float]:
    """Return the score and the estimated off-road score of target `row`, from the last evaluation."""
    warning_m, weight = workspace.warning_distance_m[row], graph.target_weights[row]
    offroad_m = min(objective.speed_ratio * workspace.foreign_gap_m[row], warning_m)
    return warning_m / weight, offroad_m / weight


@lean_kernel
def compute_min_scores(
    graph: ClosureGraph, objective: Objective, workspace: ClosureWorkspace
) -> tuple[float, float]:
    """Return the minimum score and minimum estimated off-road score of the last evaluation in `workspace`."""
    score = min_offroad = math.inf
    for row in range(len(graph.targets)):
        road_score, offroad_score = _compute_target_scores(graph, objective, workspace, row)
        score, min_offroad = min(score, road_score), min(min_offroad, offroad_score)
    return score, min_offroad


@routine
def _compute_soft_log_objective(
    graph: ClosureGraph, objective: Objective, workspace: ClosureWorkspace, sharpness: float
) -> float:
    """Return the log of the objective value, using soft minima so that every low score contributes."""
    primary_sum, secondary_sum, exponent = 0.0, 0.0, get_secondary_exponent(objective)
    for row in range(len(graph.targets)):
        road_score, offroad_score = _compute_target_scores(graph, objective, workspace, row)
        primary, secondary = order_scores(objective, road_score, offroad_score)
        primary_sum += (1 + primary / SCORE_OFFSET_M) ** -sharpness
        secondary_sum += (1 + secondary / SCORE_OFFSET_M) ** -sharpness if exponent else 1.0
    return float(-(math.log(primary_sum) + exponent * math.log(secondary_sum)) / sharpness)


@lean_kernel
def anneal_closures(
    graph: ClosureGraph,
    objective: Objective,
    closed: Mask,
    closable: Ints,
    schedule: Floats,
    workspace: ClosureWorkspace,
    front: ParetoFront,
    rng: np.random.Generator,
) -> None:
    """Anneal `closed` in place over the `closable` edges, and record feasible solutions in `front`.

    `schedule` holds, for each step, the completed fraction of the whole run.
    """
    closures, current_energy = workspace.order, math.inf  # reused between evaluations
    for step, fraction in enumerate(schedule):
        count = 0
        for edge in closable:
            closures[count] = edge
            count += closed[edge]
        # The first step changes nothing: the last entry of `closed` is a sentinel for no edge.
        current = closures[:count]
        to_close, to_open = _propose_move(graph, closed, closable, current, rng) if step else (-1, -1)
        closed[to_close], closed[to_open], closed[-1] = True, False, False
        count += (to_close >= 0) - (to_open >= 0)

        violations = evaluate_closures(graph, closed, workspace)
        energy = DISCONNECTION_PENALTY[0] + DISCONNECTION_PENALTY[1] * violations.lost_count
        if not violations.lost_count:
            sharpness = _interpolate_geometric(SHARPNESS, fraction)
            soft_objective = _compute_soft_log_objective(graph, objective, workspace, sharpness)
            energy = CLOSURE_PENALTY * count + DETOUR_PENALTY * violations.detour_excess - soft_objective
            score, offroad = compute_min_scores(graph, objective, workspace)
            objective_value = evaluate_objective(objective, score, offroad)
            if not violations.detour_excess and objective_value > front.objective_value[count]:
                front.objective_value[count] = objective_value
                for edge in range(len(closed)):
                    front.closed[count, edge] = closed[edge]
        temperature = _interpolate_geometric(TEMPERATURES, fraction)
        if energy < current_energy - temperature * math.log(1 - rng.random()):
            current_energy = energy
        else:
            closed[to_close], closed[to_open], closed[-1] = False, True, False


@routine
def _interpolate_geometric(bounds: tuple[float, float], fraction: float) -> float:
    """Interpolate between `bounds` at `fraction`, on a logarithmic scale."""
    return float(bounds[0] * (bounds[1] / bounds[0]) ** fraction)


@routine
def _propose_move(
    graph: ClosureGraph, closed: Mask, closable: Ints, closures: Ints, rng: np.random.Generator
) -> tuple[int, int]:
    """Return an edge to close and one to open. Either may be -1, for none."""
    sample = rng.random()
    opens_edge = len(closures) > 0 and sample > MOVE_PROBABILITIES[0]
    to_open = closures[int(rng.random() * len(closures))] if opens_edge else -1
    if to_open >= 0 and sample < MOVE_PROBABILITIES[0] + MOVE_PROBABILITIES[1]:
        return -1, to_open
    to_close = closable[int(rng.random() * len(closable))]
    must_be_adjacent = to_open >= 0 and rng.random() < ADJACENT_PROBABILITY
    for _ in range(len(closable) if must_be_adjacent else 0):
        ends = graph.tail[to_open], graph.head[to_open]
        if to_close != to_open and (graph.tail[to_close] in ends or graph.head[to_close] in ends):
            break
        to_close = closable[int(rng.random() * len(closable))]
    return -1 if closed[to_close] else to_close, to_open
