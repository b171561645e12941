"""The minimum Steiner tree: exact for few targets, approximate for many."""

from collections import defaultdict

import numpy as np

from cdgeo.arrays import Floats, Ints
from cdgeo.errors import NoLayoutError
from cdgeo.graph.bounds.dreyfus_wagner import RelaxedTree, build_relaxation, compute_target_limit
from cdgeo.graph.core.adjacency import NONE
from cdgeo.graph.core.paths import find_shortest_paths, make_heap, run_dijkstra, trace_path
from cdgeo.graph.core.problem import GraphProblem
from cdgeo.graph.core.tree import Tree, extract_tree
from cdgeo.model.costs import compute_cost_limit, is_within_budget

SubtreeLabels = tuple[Ints, Floats, Ints]
"""Node indices, the cost of connecting a subtree from each node, and the first arc of that path."""


def find_cheapest_tree(problem: GraphProblem) -> Tree:
    """Return a minimum Steiner tree if that is tractable, and otherwise a close approximation."""
    if "cheapest" not in problem.cache:
        tree = _relocate_forks(problem, _build_greedy_tree(problem))
        if len(problem.targets) > compute_target_limit(problem):
            tree = _relocate_forks(problem, tree)
        elif relaxed := _solve_unpadded(problem, tree.cost):
            tree = extract_tree(problem, relaxed.arcs)
        problem.cache["cheapest"] = tree
    cheapest: Tree = problem.cache["cheapest"]
    return cheapest


def require_cheapest_tree(problem: GraphProblem, budget: float) -> Tree:
    """Return the cheapest tree if within `budget`, or raise NoLayoutError, saying whether one may exist."""
    tree = find_cheapest_tree(problem)
    if is_within_budget(tree.cost, budget):
        return tree
    raise_if_infeasible(problem, budget)
    raise NoLayoutError(
        f"No layout was found within the budget of {budget:g}, although one may exist. "
        f"Raise the budget to {_format_rounded_up(tree.cost)}, the cost of the cheapest tree found."
    )


def raise_if_infeasible(problem: GraphProblem, budget: float) -> None:
    """Raise NoLayoutError if it can be proved that no tree is within `budget`."""
    tree, limit = find_cheapest_tree(problem), compute_cost_limit(budget)
    if tree.cost >= limit and not _solve_unpadded(problem, limit):
        raise make_infeasible_error(problem, budget)


def _solve_unpadded(problem: GraphProblem, limit: float) -> RelaxedTree | None:
    return build_relaxation(problem, targets_as_leaves=False).solve(np.zeros(len(problem.targets)), limit)


def make_infeasible_error(problem: GraphProblem, budget: float) -> NoLayoutError:
    """Return the error for a `budget` that is proved infeasible."""
    sufficient_budget = _format_rounded_up(find_cheapest_tree(problem).cost)
    return NoLayoutError(
        f"No layout exists within the budget of {budget:g}: reaching every target costs more. "
        f"Raise the budget to {sufficient_budget}, the cost of the cheapest tree found."
    )


def _format_rounded_up(cost: float) -> str:
    """Format a positive `cost` to 6 significant digits, rounded up so that it is a sufficient budget."""
    step = 10 ** (np.floor(np.log10(cost)) - 5)
    return f"{np.ceil(cost / step * (1 - 1e-12)) * step:g}"


def build_steiner_seed(problem: GraphProblem, budget: float) -> Tree:
    """Return a low-cost tree within `budget`, in which the targets are leaves if `budget` allows."""
    cheapest = require_cheapest_tree(problem, budget)
    if not cheapest.rank.n_forced:
        return cheapest
    if "leaf_tree" not in problem.cache:
        problem.cache["leaf_tree"] = _build_greedy_tree(problem, targets_as_leaves=True)
    leaf_tree: Tree = problem.cache["leaf_tree"]
    return leaf_tree if is_within_budget(leaf_tree.cost, budget) else cheapest


def _build_greedy_tree(problem: GraphProblem, *, targets_as_leaves: bool = False) -> Tree:
    """Repeatedly attach the target that is nearest to the tree (Takahashi and Matsuyama, 1980).

    With `targets_as_leaves`, a path passes through a target only if there is no alternative.
    """
    graph, remaining_targets, arcs = problem.graph, problem.targets, []
    potential, heap = np.zeros(problem.n_nodes), make_heap(graph)
    potential[problem.targets] = np.inf if targets_as_leaves else 0.0
    label, pred_arc = find_shortest_paths(graph, problem.starts, potential=potential)
    while len(remaining_targets):
        nearest = label[remaining_targets].argmin()
        if np.isfinite(label[remaining_targets[nearest]]):
            path, _ = trace_path(pred_arc, graph.arcs["tail"], remaining_targets[nearest])
            arcs += path
            remaining_targets = np.delete(remaining_targets, nearest)
            added_nodes = graph.arcs["head"][path]
            label[added_nodes], pred_arc[added_nodes] = 0.0, NONE
            sources = added_nodes[potential[added_nodes] == 0]
        else:
            sources = np.setdiff1d(problem.targets, remaining_targets)
        limit = label[remaining_targets].max(initial=0.0)
        run_dijkstra(graph, False, sources, label, pred_arc, potential, limit, heap)
    return extract_tree(problem, arcs)


def _contract_key_paths(problem: GraphProblem, tree: Tree) -> tuple[dict[int, list[int]], dict[int, float]]:
    """Contract `tree` to its key nodes: starts, forks and targets.

    Return each key node's children, and the cost of the key path above each, with parents listed first.
    """
    children, targets = defaultdict(list), set(problem.targets.tolist())
    costs = problem.graph.arcs["cost"][tree.arcs]
    for tail, head, cost in zip(tree.tail.tolist(), tree.head.tolist(), costs.tolist(), strict=True):
        children[tail].append((head, cost))
    key_children, path_cost, pending = defaultdict(list), {}, problem.starts.tolist()
    while pending:
        top = pending.pop()
        for node, cost in children[top]:
            while len(children[node]) == 1 and node not in targets:
                node, arc_cost = children[node][0]
                cost += arc_cost
            key_children[top].append(node)
            path_cost[node] = cost
            pending.append(node)
    return key_children, path_cost


def _relocate_forks(problem: GraphProblem, tree: Tree) -> Tree:
    """Keep the topology of `tree`, and move all its forks to the optimal nodes nearby.

    This is the Dreyfus-Wagner recurrence, restricted to the target sets of the subtrees. A target that is
    not a leaf counts as a fork, and that fork may move off the target.
    """
    key_children, path_cost = _contract_key_paths(problem, tree)
    key_parent = {node: top for top, nodes in key_children.items() for node in nodes}
    search_radius = {
        top: max(path_cost.get(node, 0.0) for node in [top, *key_children[top]]) / 2
        for top in [*key_children, *path_cost]
    }
    targets, heads = set(problem.targets.tolist()), problem.graph.arcs["head"]
    subtree_labels: dict[int, SubtreeLabels] = {}
    target_labels: dict[int, SubtreeLabels] = {}
    for node in reversed(path_cost):
        parts = [subtree_labels[child] for child in key_children[node]]
        if node in targets:
            own_labels = np.array([node], np.int32), np.zeros(1), np.array([NONE], np.int32)
            if parts:
                own_labels = _merge_subtree_labels(problem, [own_labels], node, search_radius[node])
            target_labels[node] = own_labels
            parts.append(own_labels)
        radius = path_cost[node] + search_radius[key_parent[node]]
        subtree_labels[node] = _merge_subtree_labels(problem, parts, node, radius)

    arcs, pred_arc = [], np.empty(problem.n_nodes, np.int32)
    new_node = {start: start for start in problem.starts.tolist()}
    for node in path_cost:
        pred_arc[subtree_labels[node][0]] = subtree_labels[node][2]
        path, new_node[node] = trace_path(pred_arc, heads, new_node[key_parent[node]])
        arcs += path
        if node in targets:
            pred_arc[target_labels[node][0]] = target_labels[node][2]
            arcs += trace_path(pred_arc, heads, new_node[node])[0]
    return extract_tree(problem, arcs)


def _merge_subtree_labels(
    problem: GraphProblem, parts: list[SubtreeLabels], fork: int, radius: float
) -> SubtreeLabels:
    """Merge `parts` at any node and extend a path backward, up to the cost at `fork` plus `radius`."""
    nodes, costs, _ = parts[0]
    for other_nodes, other_costs, _ in parts[1:]:
        nodes, rows, other_rows = np.intersect1d(nodes, other_nodes, assume_unique=True, return_indices=True)
        costs = costs[rows] + other_costs[other_rows]
    label, pred_arc = np.full(problem.n_nodes, np.inf), np.full(problem.n_nodes, NONE, np.int32)
    label[nodes] = costs
    limit = compute_cost_limit(label[fork] + radius)
    potential, heap = np.zeros(problem.n_nodes), make_heap(problem.graph)
    run_dijkstra(problem.graph, True, nodes[costs < limit], label, pred_arc, potential, limit, heap)
    nodes = np.flatnonzero(label < limit).astype(np.int32)
    return nodes, label[nodes], pred_arc[nodes]
