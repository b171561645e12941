"""The optimal tree of a small graph, by exhaustive enumeration.

Each target in turn takes every simple path back to the partial tree, so each tree is generated once.
Later targets can only shorten the dedicated branches of earlier ones, which prunes most of the search.
"""

import numpy as np

from cdgeo.arrays import Floats, Ints
from cdgeo.graph.core.adjacency import Graph
from cdgeo.graph.core.forest import Forest, attach_path, copy_arcs, detach_path, find_root, make_empty_forest
from cdgeo.graph.core.problem import GraphProblem, KernelProblem
from cdgeo.graph.core.tree import TOLERANCE, Rank, Tree, extract_tree, is_better, rank_forest
from cdgeo.jit import inline, kernel


class TooManyTreesError(Exception):
    """The enumeration exceeded its step limit."""


def estimate_log_tree_count(problem: GraphProblem) -> float:
    """Return roughly log2 of the number of spanning trees. It is 14 on a 4 × 4 grid and 42 on a 6 × 6 one."""
    return float(np.log2(np.maximum(np.diff(problem.graph.first_in) - 1, 1)).sum())


def find_optimal_tree(problem: GraphProblem, budget: float, steps: int) -> Tree | None:
    """Return the optimal tree within `budget`, or None. Raise TooManyTreesError after `steps` steps."""
    best_arcs = np.empty(problem.n_nodes, np.int32)
    target_nodes = problem.targets[~np.isin(problem.targets, problem.starts)]
    if not len(target_nodes):
        return extract_tree(problem, [])
    forest, kernel_problem = make_empty_forest(problem), problem.to_kernel_problem(budget)
    size, steps = _enumerate_trees(problem.graph, forest, kernel_problem, target_nodes, steps, best_arcs)
    if steps < 0:
        raise TooManyTreesError
    return extract_tree(problem, best_arcs[:size]) if size else None


@kernel
def _enumerate_trees(
    graph: Graph, forest: Forest, problem: KernelProblem, target_nodes: Ints, steps: int, best_arcs: Ints
) -> tuple[int, int]:
    """Write the optimal tree's arcs to `best_arcs`. Return their count and the remaining `steps`.

    The search is depth first. Its stack is the concatenation of the paths of `target_nodes`, in order.
    """
    _, targets, target_weights, cost_limit, typical_length = problem
    n_nodes = len(forest.nodes)
    stack, nodes = np.empty(n_nodes + 1, np.int32), np.empty(n_nodes + 1, np.int32)  # an arc into each node
    path_start, path_buffer = np.empty(n_nodes + 1, np.int32), np.empty(n_nodes, np.int32)
    partial_cost, priority = np.empty(n_nodes + 1), np.empty(len(targets))
    best_rank, size = Rank(-1.0, 0, 0.0, 0.0), 0
    depth = current = path_start[0] = 0
    nodes[0], stack[0], partial_cost[0] = target_nodes[0], graph.first_in[target_nodes[0]] - 1, 0.0
    while depth >= 0 and steps >= 0:
        stack[depth] += 1
        steps -= 1
        if stack[depth] == graph.first_in[nodes[depth] + 1]:
            forest.nodes[nodes[depth]].mark = 0
            if current > 0 and depth == path_start[current]:
                current -= 1
                detach_path(forest, target_nodes[current], path_buffer)
            depth -= 1
            continue
        arc = graph.arcs[stack[depth]]
        next_node, cost = arc.tail, partial_cost[depth] + arc.cost
        if cost >= cost_limit:
            continue
        if forest.nodes[next_node].n_children:
            if find_root(forest, next_node) == target_nodes[current]:
                continue
            attach_path(forest, stack[path_start[current] :], depth + 1 - path_start[current])
            steps -= depth
            min_score = best_rank.score - TOLERANCE * (typical_length + best_rank.score)
            is_promising = _can_reach_score(forest, target_nodes[: current + 1], target_weights, min_score)
            if is_promising and current + 1 == len(target_nodes):
                rank = rank_forest(forest, targets, target_weights, priority)
                if is_better(rank, best_rank, typical_length):
                    best_rank, size = rank, copy_arcs(forest, best_arcs)
            if not is_promising or current + 1 == len(target_nodes):
                detach_path(forest, target_nodes[current], path_buffer)
                continue
            current += 1
            next_node, path_start[current] = target_nodes[current], depth + 1
        elif forest.nodes[next_node].mark:
            continue
        depth += 1
        nodes[depth], stack[depth], partial_cost[depth] = next_node, graph.first_in[next_node] - 1, cost
        forest.nodes[next_node].mark = 1
    return size, steps


@inline
def _can_reach_score(forest: Forest, target_nodes: Ints, target_weights: Floats, min_score: float) -> bool:
    """Return whether all `target_nodes`, which must be attached, have a score of at least `min_score`."""
    for node in target_nodes:
        target = forest.nodes[node].target
        if forest.unique_distance[target] < min_score * target_weights[target]:
            return False
    return True
