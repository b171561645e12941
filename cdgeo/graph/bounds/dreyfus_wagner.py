"""The Dreyfus-Wagner recurrence, with a minimum cost (padding) for each target's dedicated branch.

Paths may overlap, and a branch that costs less than its padding is charged the padding. The result is
therefore a lower bound on the cost of every feasible tree, and with zero padding it is the minimum
Steiner tree. docs/graph.md has the proof.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Floats, Ints, Records
from cdgeo.graph.core.adjacency import NONE, Graph
from cdgeo.graph.core.paths import find_dominators, find_shortest_paths, make_heap, run_dijkstra, trace_path
from cdgeo.graph.core.problem import GraphProblem
from cdgeo.jit import TRUE, kernel, routine

MAX_TARGETS = 10
MAX_LABELS = 2_000_000
"""The table has 2 ** targets labels for each node. These two limits keep one pass near 0.1 s."""

TargetPaths = tuple[Floats, Ints]
"""From each node to one target: the cost, and the first arc."""


class RelaxedTree(NamedTuple):
    """A solution of the relaxed problem."""

    arcs: list[int]  # they reach every selected target, and may repeat
    shared_cost: float  # the cost of the paths that serve several targets
    branch_costs: Floats  # (n_targets,) each dedicated branch's cost before padding; 0 if not selected


def compute_target_limit(problem: GraphProblem) -> int:
    """Return the maximum number of targets for the recurrence on the graph of `problem`."""
    return int(np.clip(np.log2(MAX_LABELS / problem.n_nodes), 2, MAX_TARGETS))


@dataclass(frozen=True)
class SteinerRelaxation:
    """The recurrence's inputs that do not depend on padding. A subset of targets is a bit mask."""

    problem: GraphProblem
    selected_targets: list[int]  # indices in the list of targets
    paths: list[TargetPaths]  # to each selected target
    potential: Floats  # (n_nodes,) the cost from a start; infinite at blocked nodes

    def solve(self, padding: Floats, limit: float) -> RelaxedTree | None:
        """Return the cheapest relaxed tree, or None if it costs `limit` or more.

        `padding` is the minimum cost of each target's branch. An unselected target adds only its padding.
        """
        graph, n_nodes = self.problem.graph, self.problem.n_nodes
        n_sets = 1 << len(self.selected_targets)
        label, pred_arc = np.empty((n_sets, n_nodes)), np.full((n_sets, n_nodes), NONE, np.int32)
        sources, heap = np.empty(n_nodes, np.int32), make_heap(graph)
        members = np.arange(n_sets)[:, None] >> np.arange(len(self.selected_targets)) & 1
        cost_limits = limit - (padding.sum() - members @ padding[self.selected_targets])  # per subset
        for bit, target in enumerate(self.selected_targets):
            np.maximum(self.paths[bit][0], padding[target], out=label[1 << bit])
        _fill_labels(graph, label, pred_arc, self.potential, cost_limits, sources, heap)
        cost, roots = _partition_targets(label, self.problem.starts)
        return self._backtrack_tree(label, pred_arc, roots) if cost < cost_limits[-1] else None

    def _backtrack_tree(self, label: Floats, pred_arc: Ints, pending: list[tuple[int, int]]) -> RelaxedTree:
        """Backtrack through the recurrence from `pending`: pairs of a subset and its root node."""
        all_arcs = self.problem.graph.arcs
        arcs, shared_cost, branch_costs = [], 0.0, np.zeros(len(self.problem.targets))
        while pending:
            subset, node = pending.pop()
            if subset.bit_count() == 1:
                bit = subset.bit_length() - 1
                cost, first_arc = self.paths[bit]
                path, _ = trace_path(first_arc, all_arcs["head"], node)
                branch_costs[self.selected_targets[bit]] = cost[node]
            else:
                path, fork = trace_path(pred_arc[subset], all_arcs["head"], node)
                shared_cost += all_arcs["cost"][path].sum()
                parts = _list_proper_subsets(subset)
                part = int(parts[np.argmin(label[parts, fork] + label[subset ^ parts, fork])])
                pending += [(part, fork), (subset ^ part, fork)]
            arcs += path
        return RelaxedTree(arcs, shared_cost, branch_costs)


def build_relaxation(problem: GraphProblem, *, targets_as_leaves: bool) -> SteinerRelaxation:
    """Return the relaxation on at most `compute_target_limit(problem)` targets.

    With `targets_as_leaves`, it enforces two properties of every tree whose score is above 0: no route
    passes through a target, and no dedicated branch passes through a dominator of another target.
    """
    key = f"paths to targets, leaves={targets_as_leaves}"
    if key not in problem.cache:
        potential = problem.cost_from_start.copy()
        if targets_as_leaves:
            potential[problem.targets] = np.inf
        selected_targets, paths = _select_farthest_targets(problem, potential)
        if targets_as_leaves:
            paths = _avoid_dominators(problem, selected_targets, paths, potential)
        problem.cache[key] = selected_targets, paths, potential
    return SteinerRelaxation(problem, *problem.cache[key])


def _find_target_paths(problem: GraphProblem, target: int, potential: Floats) -> TargetPaths:
    return find_shortest_paths(problem.graph, problem.targets[[target]], backward=True, potential=potential)


def _select_farthest_targets(problem: GraphProblem, potential: Floats) -> tuple[list[int], list[TargetPaths]]:
    """Select targets, each the farthest from the starts and earlier selections, and find their paths."""
    selected_targets, paths = [], []
    min_distance = problem.cost_from_start[problem.targets]
    for _ in range(min(len(problem.targets), compute_target_limit(problem))):
        selected_targets.append(int(min_distance.argmax()))
        paths.append(_find_target_paths(problem, selected_targets[-1], potential))
        min_distance = np.minimum(min_distance, paths[-1][0][problem.targets])
        min_distance[selected_targets] = -np.inf
    return selected_targets, paths


def _avoid_dominators(
    problem: GraphProblem, selected_targets: list[int], paths: list[TargetPaths], potential: Floats
) -> list[TargetPaths]:
    """Return the paths to each of `selected_targets` that avoid the dominators of the other targets."""
    heads, dominators = problem.graph.arcs["head"], []
    for cost, pred_arc in paths:
        route, _ = trace_path(pred_arc, heads, problem.starts[cost[problem.starts].argmin()])
        dominators.append(find_dominators(problem.graph, problem.starts, heads[route], np.isinf(potential)))
    detours = []
    for index, target in enumerate(selected_targets):
        blocked = [node for others in dominators[:index] + dominators[index + 1 :] for node in others]
        blocked_potential = potential.copy()
        blocked_potential[blocked] = np.inf
        detours.append(_find_target_paths(problem, target, blocked_potential) if blocked else paths[index])
    return detours


def _list_proper_subsets(subset: int) -> Ints:
    """Return the proper, non-empty subsets of `subset`."""
    sets = np.arange(1, subset, dtype=np.int32)
    parts: Ints = sets[sets & subset == sets]
    return parts


def _partition_targets(label: Floats, starts: Ints) -> tuple[float, list[tuple[int, int]]]:
    """Partition the targets among `starts` at minimum cost. Return the cost and (subset, start) pairs."""
    full_set = len(label) - 1
    if len(starts) == 1:
        return label[full_set, starts[0]], [(full_set, starts[0])]
    cost = label[:, starts].min(axis=1)
    roots = [[(subset, start)] for subset, start in enumerate(starts[label[:, starts].argmin(axis=1)])]
    for subset in range(3, full_set + 1):
        if subset.bit_count() > 1:
            parts = _list_proper_subsets(subset)
            part = parts[np.argmin(cost[parts] + cost[subset ^ parts])]
            complement = subset ^ part
            if cost[part] + cost[complement] < cost[subset]:
                cost[subset], roots[subset] = cost[part] + cost[complement], roots[part] + roots[complement]
    return cost[full_set], roots[full_set]


@kernel
def _fill_labels(
    graph: Graph,
    label: Floats,
    pred_arc: Ints,
    potential: Floats,
    cost_limits: Floats,
    sources: Ints,
    heap: Records,
) -> None:
    """Compute `label` for every subset of several targets from the labels of single targets."""
    for subset in range(1, len(label)):
        if subset & (subset - 1):
            limit = cost_limits[subset]
            count = _merge_subsets(graph, label, subset, potential, limit, sources)
            forks = sources[:count]
            run_dijkstra(graph, TRUE, forks, label[subset], pred_arc[subset], potential, limit, heap)


@routine
def _merge_subsets(
    graph: Graph, label: Floats, subset: int, potential: Floats, limit: float, sources: Ints
) -> int:
    """Set `label[subset]` to the cost of connecting `subset` by a fork at each node.

    Write the non-dominated forks to `sources`, and return their count.
    """
    merged = label[subset]
    for node in range(len(merged)):
        merged[node] = np.inf
    part = (subset - 1) & subset
    while part > subset ^ part:
        part_label, complement_label = label[part], label[subset ^ part]
        for node in range(len(merged)):
            total = part_label[node] + complement_label[node]
            merged[node] = total if total < merged[node] else merged[node]
        part = (part - 1) & subset
    count = 0
    for node in range(len(merged)):
        if merged[node] + potential[node] < limit:
            # Most forks are dominated by an arc to a neighbour's fork. Skipping them keeps the heap small.
            for index in range(graph.first_out[node], graph.first_out[node + 1]):
                arc = graph.arcs[graph.out_arcs[index]]
                head_cost = merged[arc.head]
                if arc.cost + head_cost < merged[node] and head_cost + potential[arc.head] < limit:
                    break
            else:
                sources[count] = node
                count += 1
    return count
