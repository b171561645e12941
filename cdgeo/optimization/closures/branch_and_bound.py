"""A branch-and-bound search for the best tree of existing roads within a detour limit.

It starts from the shortest routes. A better tree must omit one of the critical target's critical arcs:
those of its dedicated approach, or the one on which another route leaves that approach. Each is forbidden
in turn, and the shortest routes are recomputed. Forbidding an arc never shortens a route, so a branch is
pruned once a route is too long, and if every branch is pruned, the incumbent is optimal. Branching needs
the dedicated approaches, so their lengths are used as the warning distances here.
"""

import heapq
import time
from collections import Counter
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from cdgeo.arrays import ROUNDING_TOLERANCE, Floats, Ints, trace_predecessors
from cdgeo.graph.core.two_way import Arcs, make_arcs
from cdgeo.model.costs import is_within_budget
from cdgeo.network.measured import MeasuredNetwork
from cdgeo.parallel.runner import SearchOptions

MAX_TRIALS = 1000
MAX_OPERATION_COUNT = 1_000_000  # trials times arcs, which limits the search on large networks
SCORE_OFFSET_M = 10.0  # keeps a score of 0 from masking progress on the other targets


class BranchAndBoundResult(NamedTuple):
    """The best tree found."""

    edges: Ints
    score: float  # the minimum of warning distance / target weight
    is_optimal: bool


class _RouteTree(NamedTuple):
    arcs: list[int]
    scores: Floats  # each target's warning distance / weight
    critical_arcs: list[int]  # a tree that has all these arcs is no better


@dataclass(frozen=True)
class _RoutingProblem:
    arcs: Arcs  # `edge` holds each arc's own index
    targets: Ints
    target_weights: Floats
    max_route_m: Floats

    def build_route_tree(self, forbidden: tuple[int, ...]) -> _RouteTree | None:
        """Return the shortest-path tree without `forbidden` arcs, or None if a route is too long."""
        allowed = np.ones(len(self.arcs.edge), bool)
        allowed[list(forbidden)] = False
        arcs, source = self.arcs.filter_by_mask(allowed), self.arcs.n_nodes - 1
        distance, predecessors = dijkstra(arcs.to_matrix(), indices=source, return_predecessors=True)
        if not (distance[self.targets] < self.max_route_m + ROUNDING_TOLERANCE).all():
            return None

        paths = [trace_predecessors(predecessors, target)[:-1] for target in self.targets.tolist()]
        path_counts = Counter(node for path in paths for node in path)
        legs = [_find_dedicated_suffix(path, path_counts) for path in paths]
        scores = (distance[self.targets] - distance[[leg[-1] for leg in legs]]) / self.target_weights

        *dedicated, fork = legs[scores.argmin()]
        nodes = [node for node in path_counts if predecessors[node] != source]
        sibling = [node for node in nodes if predecessors[node] == fork and node not in dedicated][:1]
        tree = arcs.find_edges(predecessors[nodes], nodes).tolist()
        critical_arcs = arcs.find_edges(predecessors[sibling + dedicated], sibling + dedicated).tolist()
        return _RouteTree(tree, scores, critical_arcs)


def _find_dedicated_suffix(path: list[int], path_counts: Counter[int]) -> list[int]:
    """Return the nodes of `path` from its target back to the first node that another path shares."""
    shared = (index for index, node in enumerate(path) if path_counts[node] > 1)
    return path[: next(shared, len(path)) + 1]


def run_branch_and_bound(
    existing: MeasuredNetwork,
    target_weights: Floats,
    max_route_m: Floats,
    budget: float,
    options: SearchOptions,
) -> BranchAndBoundResult:
    """Search for the tree that maximises min(warning distance / `target_weights`).

    No route may exceed its target's `max_route_m`, and the tree's roads may cost at most `budget` to build.
    """
    roads, useful_edges = existing.snapped.network, np.flatnonzero(existing.metrics.leads_to.any(0))
    ends = roads.tail[useful_edges], roads.head[useful_edges], existing.profile.length[useful_edges]
    arcs = make_arcs(len(roads.xy), *ends, existing.snapped.start_nodes, ~roads.oneway[useful_edges])
    edge_by_arc = useful_edges[arcs.edge]
    arcs = arcs._replace(edge=np.arange(len(edge_by_arc)))
    problem = _RoutingProblem(arcs, existing.snapped.targets, target_weights, max_route_m)

    incumbent = BranchAndBoundResult(np.empty(0, np.int64), 0.0, is_optimal=True)
    # A branch forbids some arcs and requires those that earlier siblings forbid, so branches are disjoint.
    branches: list[tuple[float, int, tuple[int, ...], tuple[int, ...]]] = [(0.0, 0, (), ())]
    order, deadline = count(1), options.compute_deadline()
    max_trials = min(MAX_TRIALS, 1 + MAX_OPERATION_COUNT // len(edge_by_arc))
    for trial in range(max_trials):
        *_, forbidden, required = heapq.heappop(branches)
        if routes := problem.build_route_tree(forbidden):
            edges, score = edge_by_arc[routes.arcs], float(routes.scores.min())
            if score > incumbent.score + ROUNDING_TOLERANCE:
                if is_within_budget(existing.profile.cost[edges].sum(), budget):
                    incumbent = incumbent._replace(edges=edges, score=score)
                else:
                    incumbent = incumbent._replace(is_optimal=False)
            priority = float((1 / (routes.scores + SCORE_OFFSET_M)).sum())
            branching_arcs = tuple(arc for arc in routes.critical_arcs if arc not in required)
            for index, arc in enumerate(branching_arcs):
                branch = priority, next(order), (*forbidden, arc), required + branching_arcs[:index]
                heapq.heappush(branches, branch)
        if not branches:
            return incumbent
        if options.progress("Comparing routes", trial / max_trials) or time.time() > deadline:
            break
    return incumbent._replace(is_optimal=False)
