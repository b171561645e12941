"""The annealer's inner loop: perturb paths, record the best tree within budget, adapt the goal."""

from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Floats, Ints, Records, make_record_dtype
from cdgeo.graph.core.adjacency import Graph
from cdgeo.graph.core.forest import Forest, copy_arcs
from cdgeo.graph.core.tree import TOLERANCE
from cdgeo.graph.search.annealing.energy import EnergyModel
from cdgeo.graph.search.annealing.perturbation import perturb_path
from cdgeo.graph.search.annealing.ruin_recreate import AnnealingWorkspace
from cdgeo.graph.search.annealing.xorshift import Xorshift
from cdgeo.jit import inline, kernel

GOAL_GAIN = 0.07
"""The fraction of the unused budget that one control update adds to the goal."""

WEIGHT_INCREASE, WEIGHT_DECREASE, MAX_WEIGHT = 0.01, 0.02, 30.0
"""A target's penalty weight increases while it is below the goal, until its branch displaces others."""

INCUMBENT_METRICS = make_record_dtype(score=np.float64, n_arcs=np.int64)


class Incumbent(NamedTuple):
    """The best tree within budget so far."""

    arcs: Ints  # (n_nodes,) of which the first `n_arcs` are valid
    metrics: Records  # (1,) INCUMBENT_METRICS


class ControlLimits(NamedTuple):
    """The limits that `_update_controls` enforces."""

    cost_limit: float  # the minimum cost that is over budget
    max_goal: float  # the upper bound on the score
    max_goal_gap: float  # the maximum of goal - score
    min_weight: float


@kernel
def grow_branches(
    graph: Graph,
    forest: Forest,
    energy: EnergyModel,
    workspace: AnnealingWorkspace,
    rng: Xorshift,
    incumbent: Incumbent,
    limits: ControlLimits,
    steps: int,
) -> None:
    """Try about `steps` perturbations, and update `incumbent`."""
    distances, weights = forest.unique_distance, energy.target_weights
    critical, moved = 0, True
    while steps > 0:
        period = 2 * forest.totals[0].n_arcs + 20
        for _ in range(period):
            threshold = incumbent.metrics[0].score * (1 + TOLERANCE)
            # The previous critical target nearly always excludes an improvement in one comparison.
            is_candidate = moved and forest.totals[0].cost < limits.cost_limit
            if is_candidate and distances[critical] > threshold * weights[critical]:
                critical = _find_critical_target(distances, weights)
                if distances[critical] > threshold * weights[critical]:
                    incumbent.metrics[0].score = distances[critical] / weights[critical]
                    incumbent.metrics[0].n_arcs = copy_arcs(forest, incumbent.arcs)
            moved = perturb_path(graph, forest, energy, rng, workspace.new_arcs, workspace.old_arcs)
        _update_controls(forest, energy, limits, incumbent.metrics[0].score)
        steps -= period


@inline
def _find_critical_target(distances: Floats, weights: Floats) -> int:
    critical = 0
    for target in range(len(distances)):
        if distances[target] * weights[critical] < distances[critical] * weights[target]:
            critical = target
    return critical


@inline
def _update_controls(forest: Forest, energy: EnergyModel, limits: ControlLimits, best_score: float) -> None:
    """Move the goal toward the score that the budget allows, and adapt each weight to its deficit."""
    controls = energy.controls[0]
    slack = (limits.cost_limit - forest.totals[0].cost) * controls.length_per_cost
    total_weight = 0.0
    for target in range(len(energy.target_weights)):
        deficit = controls.goal * energy.target_weights[target] - forest.unique_distance[target]
        increase = WEIGHT_INCREASE * min(1.0, deficit / controls.typical_length)
        weight = energy.penalty_weight[target] * (1 + increase if deficit > 0 else 1 - WEIGHT_DECREASE)
        energy.penalty_weight[target] = min(max(weight, limits.min_weight), MAX_WEIGHT)
        slack -= max(deficit, 0.0)
        total_weight += energy.target_weights[target]
    critical = _find_critical_target(forest.unique_distance, energy.target_weights)
    score = max(best_score, forest.unique_distance[critical] / energy.target_weights[critical])
    max_goal = min(limits.max_goal, score + limits.max_goal_gap)
    controls.goal = max(0.0, min(controls.goal + GOAL_GAIN * slack / total_weight, max_goal))
