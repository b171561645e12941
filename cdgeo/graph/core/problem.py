"""The array-based design problem: a graph, its starts and its targets."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cdgeo.arrays import Floats, Ints
from cdgeo.errors import InputError
from cdgeo.graph.core.adjacency import ARC, Graph, make_graph
from cdgeo.graph.core.paths import find_shortest_paths
from cdgeo.model.costs import compute_cost_limit


class UnreachableTargetError(InputError):
    """The target at `target_index` is unreachable from every start."""

    def __init__(self, target_index: int) -> None:
        super().__init__(target_index)
        self.target_index = target_index

    def __str__(self) -> str:
        number = self.target_index + 1
        return f"Target number {number} cannot be reached from any start. Connect it or remove it."


class KernelProblem(NamedTuple):
    """The problem data that a kernel needs to evaluate a forest."""

    starts: Ints
    targets: Ints
    target_weights: Floats
    cost_limit: float  # the minimum cost that is over budget
    typical_length: float  # the length of a typical arc


@dataclass(frozen=True, eq=False)
class GraphProblem:
    """A validated problem, from `make_problem`. A tree's score is the minimum of U / target weight."""

    graph: Graph
    edge: Ints  # (n_arcs,) the input edge that each arc runs along
    starts: Ints
    targets: Ints
    target_weights: Floats  # (n_targets,)
    cost_from_start: Floats  # (n_nodes,) cost of the cheapest route from a start
    cache: dict[str, Any] = field(default_factory=dict, repr=False)  # budget-independent results

    @property
    def n_nodes(self) -> int:
        """The number of nodes, reachable or not."""
        return len(self.cost_from_start)

    @property
    def is_small(self) -> bool:
        """Whether a search of the whole graph takes under 1 ms, so that many searches are feasible."""
        return self.n_nodes < 10_000

    @cached_property
    def typical_length(self) -> float:
        """The length of a typical arc, which sets the scale of tolerances and temperatures."""
        lengths = self.graph.arcs["length"]
        lengths = lengths[lengths > 0]
        return float(np.median(lengths)) if len(lengths) else 1.0

    def to_kernel_problem(self, budget: float) -> KernelProblem:
        """Return the problem with the cost limit for `budget`, in the form that kernels take."""
        return KernelProblem(
            self.starts, self.targets, self.target_weights, compute_cost_limit(budget), self.typical_length
        )

    def __getstate__(self) -> dict[str, Any]:
        """Omit `cache`, which is faster to recompute than to transfer."""
        return {**self.__dict__, "cache": {}}


def make_problem(
    n_nodes: int,
    tail: ArrayLike,
    head: ArrayLike,
    length: ArrayLike,
    cost: ArrayLike,
    starts: ArrayLike,
    targets: ArrayLike,
    *,
    is_two_way: ArrayLike = True,
    target_weights: ArrayLike | None = None,
) -> GraphProblem:
    """Validate and index a graph that is given as edge arrays, or raise InputError.

    Unique distances sum `length`, and the budget limits `cost`. `is_two_way` says whether all edges, or
    each, also run from head to tail. `target_weights` has a positive weight per target, 1 by default. With
    several starts a solution is a forest, in which no path connects two starts.
    """
    tail, head, starts, targets = (_validate_nodes(nodes, n_nodes) for nodes in (tail, head, starts, targets))
    length, cost = _validate_weights(length, "length"), _validate_weights(cost, "cost")
    weights = np.ones(len(targets)) if target_weights is None else np.array(target_weights, np.float64)
    if not len(starts) or not len(targets):
        raise InputError("There is no start or no target. Give at least one of each.")
    if len(np.unique(targets)) < len(targets):
        raise InputError("Two targets are the same node. Remove one of them.")
    if weights.shape != targets.shape or not np.all(np.isfinite(weights) & (weights > 0)):
        raise InputError(f"`target_weights` is {weights.tolist()}. Give one positive number per target.")
    starts = np.unique(starts)

    graph, edge = _index_edges(n_nodes, tail, head, length, cost, is_two_way)
    cost_from_start, _ = find_shortest_paths(graph, starts)
    if np.isinf(cost_from_start[targets]).any():
        raise UnreachableTargetError(int(cost_from_start[targets].argmax()))
    # With the unreachable arcs removed, every backward walk can end at a start.
    usable = np.isfinite(cost_from_start)[graph.arcs["tail"]]
    if not usable.all():
        graph, edge = make_graph(n_nodes, graph.arcs[usable]), edge[usable]
    return GraphProblem(graph, edge, starts, targets, weights, cost_from_start)


def _validate_nodes(values: ArrayLike, n_nodes: int) -> Ints:
    nodes = np.array(values, np.int32, ndmin=1)
    invalid_nodes = nodes[(nodes < 0) | (nodes >= n_nodes)]
    if len(invalid_nodes):
        raise InputError(f"There is no node {invalid_nodes[0]}. Nodes are numbered from 0 to {n_nodes - 1}.")
    return nodes


def _validate_weights(values: ArrayLike, name: str) -> Floats:
    weights = np.asarray(values, np.float64)
    invalid_edges = np.flatnonzero(~np.isfinite(weights) | (weights < 0))
    if len(invalid_edges):
        edge = invalid_edges[0]
        raise InputError(f"Edge {edge} has {name} {weights[edge]}. Give a finite number, 0 or more.")
    return weights


def _index_edges(
    n_nodes: int, tail: Ints, head: Ints, length: Floats, cost: Floats, is_two_way: ArrayLike
) -> tuple[Graph, Ints]:
    """Return the graph of the edges' arcs, without self-loops, and the edge index of each arc."""
    forward = np.flatnonzero(tail != head).astype(np.int32)
    backward = forward[np.broadcast_to(np.asarray(is_two_way, bool), tail.shape)[forward]]
    heads = np.concatenate([head[forward], tail[backward]])
    order = np.argsort(heads, kind="stable")
    edge = np.concatenate([forward, backward])[order]
    arcs = np.empty(len(edge), ARC)
    arcs["tail"], arcs["head"] = np.concatenate([tail[forward], head[backward]])[order], heads[order]
    arcs["length"], arcs["cost"] = length[edge], cost[edge]
    return make_graph(n_nodes, arcs), edge
