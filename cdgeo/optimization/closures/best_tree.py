"""The optimum for closures alone: a tree of existing roads as an initial solution, and an upper bound."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Floats, Mask
from cdgeo.errors import NoLayoutError
from cdgeo.graph.bounds.upper_bound import compute_upper_bound
from cdgeo.graph.core.problem import make_problem
from cdgeo.graph.search import methods
from cdgeo.model.objective import compute_score
from cdgeo.network.measured import MeasuredNetwork
from cdgeo.optimization.closures.branch_and_bound import run_branch_and_bound
from cdgeo.parallel.runner import SearchOptions


class BestTree(NamedTuple):
    """The edges to keep open, if every other edge could be closed."""

    edges: Mask
    upper_bound: float  # on the score of any set of closures


def find_best_tree(
    existing: MeasuredNetwork,
    target_weights: Floats,
    max_route_m: Floats,
    budget: float,
    method: str,
    options: SearchOptions,
) -> BestTree:
    """Find the tree that maximises min(warning distance / `target_weights`) and costs at most `budget`.

    `method="auto"` is branch and bound, which keeps each route within `max_route_m` and solves most sites to
    optimality. The other methods are the graph solver's. The fallback is the existing shortest-path tree.
    """
    snapped, roads, profile = existing.snapped, existing.snapped.network, existing.profile
    tree, rows = existing.find_route_edges(), np.arange(len(profile.length))
    if len({*snapped.targets, *snapped.start_nodes}) < len(snapped.targets) + len(snapped.start_nodes):
        return BestTree(tree, 0.0)  # two share a node, so no closure separates them
    score = compute_score(existing.metrics.warning_distance_m, target_weights)
    if method == "auto":
        result = run_branch_and_bound(existing, target_weights, max_route_m, budget, options)
        tree = np.isin(rows, result.edges) if result.score > score else tree
        if result.is_optimal:
            return BestTree(tree, max(result.score, score))

    useful = np.flatnonzero(existing.metrics.leads_to.any(0))
    edges = roads.tail[useful], roads.head[useful], profile.length[useful], profile.cost[useful]
    terminals, is_two_way = (snapped.start_nodes, snapped.targets), ~roads.oneway[useful]
    problem = make_problem(
        len(roads.xy), *edges, *terminals, is_two_way=is_two_way, target_weights=target_weights
    )
    budget = min(budget, profile.cost[useful].sum())
    if method != "auto":
        with suppress(NoLayoutError):  # no tree is within `budget`: keep the existing routes
            tree_edges = methods.search_graph(problem, budget, method, options).tree.edge
            tree = np.isin(rows, useful[tree_edges])
    upper_bound = min(compute_upper_bound(problem, budget), (max_route_m / target_weights).min())
    return BestTree(tree, max(score, upper_bound))
