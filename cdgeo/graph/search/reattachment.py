"""The Reattachment heuristic of Dey, Ruggerio, Vora and Ornik (arXiv 2311.15093, Algorithm 1).

The paper finds a path for each node that a detached target might join. Here one search backward from
the target, which reaches the tree's nodes but never passes through them, finds all those paths at
once, and each is scored without building its tree.

Trees are compared by `Rank`: the minimum unique distance U, then the number of forced targets, which
means on the route to another. Targets are tried in ascending order of priority.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Floats, Ints, Records
from cdgeo.graph.core.adjacency import NONE, Graph
from cdgeo.graph.core.forest import ROOT, Forest, attach_path, detach_path, reverse_path
from cdgeo.graph.core.paths import make_heap, run_dijkstra
from cdgeo.graph.core.problem import GraphProblem, KernelProblem
from cdgeo.graph.core.tree import Rank, Tree, build_forest_from_arcs, is_better, rank_forest, snapshot_forest
from cdgeo.jit import TRUE, inline, kernel


class _Paths(NamedTuple):
    """The cheapest path from each node to the detached target that avoids the tree."""

    cost: Floats  # (n_nodes,)
    pred_arc: Ints  # (n_nodes,) the first arc
    potential: Floats  # (n_nodes,) infinite on the tree, else 0
    heap: Records


def iter_reattachments(problem: GraphProblem, budget: float, tree: Tree) -> Iterator[Tree]:
    """Yield `tree` and then each better tree, until no reattachment within `budget` improves it."""
    forest, kernel_problem = build_forest_from_arcs(problem, tree.arcs), problem.to_kernel_problem(budget)
    graph, n_nodes, targets = problem.graph, problem.n_nodes, problem.targets
    paths = _Paths(np.empty(n_nodes), np.empty(n_nodes, np.int32), np.empty(n_nodes), make_heap(graph))
    priority = np.empty(len(targets))
    while True:
        yield tree
        rank_forest(forest, targets, problem.target_weights, priority)
        order = np.argsort(priority, kind="stable").astype(np.int32)
        if not _reattach_one_target(graph, forest, paths, kernel_problem, order):
            return
        tree = snapshot_forest(problem, forest)


@kernel
def _reattach_one_target(
    graph: Graph, forest: Forest, paths: _Paths, problem: KernelProblem, order: Ints
) -> bool:
    """Reattach the first target in `order` whose move improves the forest. Return whether one moved."""
    targets, target_weights = problem.targets, problem.target_weights
    priority, path = np.empty(len(targets)), np.empty(len(forest.nodes), np.int32)
    current_rank = rank_forest(forest, targets, target_weights, priority)
    for target in order:
        bottom = targets[target]
        if forest.nodes[bottom].n_children > 1 or forest.nodes[bottom].arc == ROOT:
            continue
        count = detach_path(forest, bottom, path)
        for node in range(len(forest.nodes)):
            paths.cost[node] = np.inf
            paths.potential[node] = np.inf if forest.nodes[node].n_children else 0.0
        paths.cost[bottom] = 0.0
        limit = problem.cost_limit - forest.totals[0].cost
        source = targets[target : target + 1]
        run_dijkstra(graph, TRUE, source, paths.cost, paths.pred_arc, paths.potential, limit, paths.heap)
        partial_rank = rank_forest(forest, targets, target_weights, priority)
        fork = _find_best_fork(forest, paths, problem, target, partial_rank, current_rank)
        if fork != NONE:
            attach_path(forest, path, _copy_path(forest, paths, fork, bottom, path))
            return True
        attach_path(forest, path, count)
    return False


@inline
def _find_best_fork(
    forest: Forest, paths: _Paths, problem: KernelProblem, detached: int, partial_rank: Rank, best_rank: Rank
) -> int:
    """Return the best node at which to attach target `detached`, or NONE if none improves `best_rank`.

    `partial_rank` ranks the forest without that target. Candidates are the starts and the nodes on the
    routes to other targets, except the targets themselves and their descendants.
    """
    starts, targets, target_weights, cost_limit, typical_length = problem
    best_fork = NONE
    for route in range(len(targets) + len(starts)):
        other = route if route < len(targets) else NONE
        fork = starts[route - len(targets)] if other == NONE else targets[other]
        if other == detached or _has_target_ancestor(forest, fork):
            continue
        kept_length = 0.0  # the length from the fork down to `other`
        while fork != NONE:
            node = forest.nodes[fork]
            cost = partial_rank.cost + paths.cost[fork]
            if node.target == NONE and cost < cost_limit:
                path_length = _compute_path_length(forest, paths, fork, targets[detached])
                gained = path_length / target_weights[detached]
                score, lost = min(partial_rank.score, gained), 0.0
                if node.owner != NONE:
                    score = min(score, kept_length / target_weights[other])
                    lost = (forest.unique_distance[other] - kept_length) / target_weights[other]
                mean_priority = partial_rank.mean_priority + (gained - lost) / len(targets)
                rank = Rank(score, partial_rank.n_forced, mean_priority, cost)
                if is_better(rank, best_rank, typical_length):
                    best_rank, best_fork = rank, fork
                paths.cost[fork] = np.inf  # shared nodes are scored once
            if node.arc != ROOT:
                kept_length += forest.arcs[node.arc].length
            fork = node.parent
    return best_fork


@inline
def _has_target_ancestor(forest: Forest, node: int) -> bool:
    """Return whether a target lies on the route to `node`."""
    ancestor = forest.nodes[node].parent
    while ancestor != NONE and forest.nodes[ancestor].target == NONE:
        ancestor = forest.nodes[ancestor].parent
    return bool(ancestor != NONE)


@inline
def _compute_path_length(forest: Forest, paths: _Paths, node: int, bottom: int) -> float:
    length = 0.0
    while node != bottom:
        length += forest.arcs[paths.pred_arc[node]].length
        node = forest.arcs[paths.pred_arc[node]].head
    return length


@inline
def _copy_path(forest: Forest, paths: _Paths, node: int, bottom: int, path: Ints) -> int:
    """Write the arcs from `bottom` up to `node` to `path`, and return their count."""
    count = 0
    while node != bottom:
        path[count] = paths.pred_arc[node]
        node = forest.arcs[paths.pred_arc[node]].head
        count += 1
    reverse_path(path, count)
    return count
