"""The counterdeceptiveness of a given graph."""

from collections.abc import Iterable
from dataclasses import dataclass

import networkx as nx
import numpy as np

from cdgeo.graph.convert import Node, Starts, build_edge_list, to_problem
from cdgeo.graph.core.paths import find_shortest_paths
from cdgeo.graph.core.problem import GraphProblem
from cdgeo.graph.core.two_way import measure_two_way


@dataclass(frozen=True)
class Measure:
    """The counterdeceptiveness metrics of a graph.

    Attributes
    ----------
    cd
        Counterdeceptiveness: the minimum unique distance.
    unique
        Each target's unique distance U.
    last_deceptive
        For each target, the node that U is measured from: the last node that can lead to another target,
        on the route with the shortest remainder. The start, if there is no such node.
    forced
        The targets that are their own last deceptive point, as another target lies beyond. Their U is 0.
    """

    cd: float
    unique: dict[Node, float]
    last_deceptive: dict[Node, Node]
    forced: list[Node]


def measure(
    graph: nx.Graph, start: Starts, targets: Iterable[Node], *, weight: str | None = "weight"
) -> Measure:
    """Measure a graph, which may have cycles and several routes to a target.

    A directed graph uses the paper's metric. In an undirected graph a traveller could always turn
    back, so another target counts as reachable only if it can be reached without revisiting a node
    that lies on every route so far (a dominator). On a tree the two metrics are equal.

    Parameters
    ----------
    graph
        A Graph, DiGraph, MultiGraph or MultiDiGraph.
    start
        A node, or a list of nodes.
    targets
        Nodes.
    weight
        The edge attribute that holds length. With None, each edge has length 1.

    Raises
    ------
    InputError
        If a node or a weight is missing, a weight is negative or NaN, or a target cannot be reached.
    """
    edges = build_edge_list(graph)
    problem = to_problem(edges, start, targets, weight, None)
    if graph.is_directed():
        unique, points = _measure_directed(problem)
    else:
        tail, head, length = edges.tail, edges.head, edges.read_weights(weight)
        metrics = measure_two_way(problem.n_nodes, tail, head, length, problem.starts, problem.targets)
        unique, points = metrics.warning_distance_m.tolist(), metrics.last_ambiguous_node.tolist()
    names = [edges.nodes[target] for target in problem.targets]
    last_deceptive = {name: edges.nodes[point] for name, point in zip(names, points, strict=True)}
    forced = [name for name in names if last_deceptive[name] == name]
    return Measure(min(unique), dict(zip(names, unique, strict=True)), last_deceptive, forced)


def unique_distances(
    graph: nx.Graph, start: Starts, targets: Iterable[Node], *, weight: str | None = "weight"
) -> dict[Node, float]:
    """Return each target's unique distance: `measure(...).unique`.

    Examples
    --------
    >>> fork = nx.DiGraph([("gate", "fork"), ("fork", "a"), ("fork", "bend"), ("bend", "b")])
    >>> unique_distances(fork, "gate", ["a", "b"], weight=None)
    {'a': 1.0, 'b': 2.0}
    """
    return measure(graph, start, targets, weight=weight).unique


def _measure_directed(problem: GraphProblem) -> tuple[list[float], list[int]]:
    """Return each target's unique distance and last deceptive point. Arc costs must equal lengths."""
    sources = problem.targets[:, None]
    n_reachable = sum(
        np.isfinite(find_shortest_paths(problem.graph, source, backward=True)[0]) for source in sources
    )
    is_deceptive = np.asarray(n_reachable) > 1
    is_deceptive[problem.starts] = True
    potential = np.where(is_deceptive, np.inf, 0.0)
    unique, points = [], []
    for source in sources:
        distance, _ = find_shortest_paths(problem.graph, source, backward=True, potential=potential)
        point = source[0] if is_deceptive[source[0]] else np.where(is_deceptive, distance, np.inf).argmin()
        unique.append(float(distance[point]))
        points.append(int(point))
    return unique, points
