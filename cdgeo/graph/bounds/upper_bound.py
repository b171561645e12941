"""An upper bound on the score of every tree within the budget. docs/graph.md has the proof."""

from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Floats
from cdgeo.graph.bounds.dreyfus_wagner import RelaxedTree, build_relaxation
from cdgeo.graph.core.problem import GraphProblem
from cdgeo.model.costs import compute_cost_limit


class UpperBound(NamedTuple):
    """An upper bound on the score, and the relaxed solution nearest to it, if there is one."""

    score: float
    relaxed: RelaxedTree | None


def compute_upper_bound(
    problem: GraphProblem, budget: float, known_bound: float = np.inf, tolerance: float = 0.0
) -> float:
    """Return a score that no tree within `budget` exceeds. It is 0 if no tree is within `budget`.

    A finite `known_bound` or a positive relative `tolerance` reduces the number of passes.
    """
    return solve_upper_bound(problem, budget, known_bound, tolerance).score


def solve_upper_bound(
    problem: GraphProblem, budget: float, known_bound: float = np.inf, tolerance: float = 0.0
) -> UpperBound:
    """Find the minimum score for which the relaxed problem is over `budget`.

    Each pass finds the cheapest relaxed tree for one score. The next pass tests a score slightly above the
    maximum for that tree, so a few passes are sufficient.
    """
    if np.isin(problem.targets, problem.starts).any():
        return UpperBound(0.0, None)
    limit = compute_cost_limit(budget)
    relaxation = build_relaxation(problem, targets_as_leaves=True)
    max_score = min(known_bound, _compute_max_length(problem, budget) / problem.target_weights.sum())
    cost_per_score = _compute_min_unit_cost(problem) * problem.target_weights  # per target

    direct_costs = np.zeros(len(problem.targets))
    direct_costs[relaxation.selected_targets] = [cost[problem.starts].min() for cost, _ in relaxation.paths]
    feasible_score = compute_padded_score(0.0, direct_costs, cost_per_score, limit)
    best, n_passes = None, 0
    if feasible_score >= known_bound or (
        known_bound < np.inf and relaxation.solve(max_score * cost_per_score, limit)
    ):
        return UpperBound(float(max_score), None)  # the relaxation cannot lower `known_bound`
    while True:
        score = min(feasible_score * (1 + max(tolerance, _compute_margin(problem, n_passes))), max_score)
        relaxed = relaxation.solve(score * cost_per_score, limit)
        if relaxed is None:
            return UpperBound(float(score), best)
        padded_score = compute_padded_score(relaxed.shared_cost, relaxed.branch_costs, cost_per_score, limit)
        feasible_score = max(score, padded_score)
        if feasible_score >= max_score or feasible_score == 0:
            return UpperBound(float(min(feasible_score, max_score)), relaxed)
        best, n_passes = relaxed, n_passes + 1


def _compute_margin(problem: GraphProblem, n_passes: int) -> float:
    """Return the relative score increment of the next pass. A larger one saves passes but is looser."""
    if problem.is_small and n_passes < 5:
        return 1e-10
    return 1e-3 * max(1, n_passes - 4)


def compute_padded_score(
    shared_cost: float, branch_costs: Floats, cost_per_score: Floats, limit: float
) -> float:
    """Return the maximum score with `shared_cost` + sum(padded `branch_costs`) within `limit`.

    Each branch cost is padded to at least `cost_per_score * score`.
    """
    if shared_cost + branch_costs.sum() >= limit:
        return 0.0
    if not cost_per_score.any():
        return np.inf
    order = np.argsort(branch_costs / cost_per_score)
    unpadded = branch_costs.sum() - branch_costs[order].cumsum()
    return max(0.0, float(np.min((limit - shared_cost - unpadded) / cost_per_score[order].cumsum())))


def _compute_min_unit_cost(problem: GraphProblem) -> float:
    """Return the minimum cost per unit length over all arcs."""
    length, cost = problem.graph.arcs["length"], problem.graph.arcs["cost"]
    return float(np.min(cost[length > 0] / length[length > 0])) if length.any() else 0.0


def _compute_max_length(problem: GraphProblem, budget: float) -> float:
    """Return a length that no tree within `budget` exceeds.

    A tree has at most one arc into each node. So for any Lagrange multiplier w >= 0, its length is at most
    w * budget plus the sum over nodes of the maximum length - w * cost, where that is positive.
    """
    length, cost = problem.graph.arcs["length"].copy(), problem.graph.arcs["cost"].copy()  # contiguous
    first = problem.graph.first_in
    groups = first[:-1][first[:-1] < first[1:]]

    def compute_bound(multiplier: float) -> float:
        gains = np.maximum.reduceat(length - multiplier * cost, groups)
        budget_term = multiplier * compute_cost_limit(budget) if multiplier else 0.0
        return float(gains[gains > 0].sum()) + budget_term

    multipliers = np.unique(np.append(length[cost > 0] / cost[cost > 0], 0.0))
    while len(multipliers) > 1:  # the bound is convex in w
        middle = len(multipliers) // 2
        is_decreasing = compute_bound(multipliers[middle]) < compute_bound(multipliers[middle - 1])
        multipliers = multipliers[middle:] if is_decreasing else multipliers[:middle]
    return compute_bound(multipliers[0])
