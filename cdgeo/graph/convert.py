"""Conversion between networkx graphs and the solver's arrays."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np

from cdgeo.arrays import Floats, Ints
from cdgeo.errors import InputError
from cdgeo.graph.core.problem import GraphProblem, UnreachableTargetError, make_problem
from cdgeo.graph.core.tree import Tree, extract_tree

Node = Hashable
Starts = Node | list[Node] | set[Node]
Attributes = dict[str, Any]


@dataclass(frozen=True)
class EdgeList:
    """A networkx graph with indexed nodes and edges."""

    graph: nx.Graph
    nodes: list[Node]
    node_index: dict[Node, int]
    tail: Ints
    head: Ints
    data: list[Attributes]
    keys: list[Hashable] | None  # of a multigraph's edges

    def read_weights(self, name: str | None) -> Floats:
        """Return the edges' values of attribute `name`, or ones for None."""
        if name is None:
            return np.ones(len(self.data))
        values = np.array([_as_float(data.get(name)) for data in self.data])
        invalid_edges = np.flatnonzero(~np.isfinite(values) | (values < 0))
        if not len(invalid_edges):
            return values
        data = self.data[invalid_edges[0]]
        edge = self.nodes[self.tail[invalid_edges[0]]], self.nodes[self.head[invalid_edges[0]]]
        if name in data:
            raise InputError(f"Edge {edge!r} has {name}={data[name]!r}. Give it a finite number, 0 or more.")
        raise InputError(
            f"Edge {edge!r} has no {name!r} attribute; it has {list(data) or 'none'}. Set it on every edge, "
            "name another attribute with weight= or cost=, or pass weight=None to count edges."
        )

    def get_node_indices(self, nodes: Iterable[Node], role: str) -> list[int]:
        """Return the indices of `nodes`. The error for a missing node names its `role`."""
        nodes = list(nodes)
        for node in nodes:
            if node not in self.graph:
                raise InputError(f"The {role} {node!r} is not a node of the graph. Check its value and type.")
        return [self.node_index[node] for node in nodes]


def build_edge_list(graph: nx.Graph) -> EdgeList:
    """Index the nodes and edges of `graph`."""
    if not isinstance(graph, nx.Graph):
        raise InputError(f"The graph is a {type(graph).__name__}. Give a networkx graph.")
    node_index = {node: index for index, node in enumerate(graph)}
    tail, head, data = [], [], []
    for tail_node, head_node, attributes in graph.edges(data=True):
        tail.append(node_index[tail_node])
        head.append(node_index[head_node])
        data.append(attributes)
    keys = [key for _, _, key in graph.edges(keys=True)] if graph.is_multigraph() else None
    return EdgeList(graph, list(graph), node_index, np.array(tail, int), np.array(head, int), data, keys)


def to_problem(
    edges: EdgeList, start: Starts, targets: Iterable[Node], weight: str | None, cost: str | None
) -> GraphProblem:
    """Return the problem on `edges`. Errors identify nodes by their networkx labels."""
    if not isinstance(targets, Iterable) or (isinstance(targets, str) and targets in edges.graph):
        raise InputError(f"The targets are {targets!r}. Give a list of nodes, even for a single target.")
    starts = edges.get_node_indices([start] if isinstance(start, Hashable) else start, "start")
    target_indices = edges.get_node_indices(targets, "target")
    values, counts = np.unique(target_indices, return_counts=True)
    if (counts > 1).any():
        raise InputError(f"The target {edges.nodes[values[counts.argmax()]]!r} is listed twice. Remove one.")
    length = edges.read_weights(weight)
    costs = length if cost is None else edges.read_weights(cost)
    n_nodes, tail, head, is_two_way = len(edges.nodes), edges.tail, edges.head, not edges.graph.is_directed()
    try:
        return make_problem(n_nodes, tail, head, length, costs, starts, target_indices, is_two_way=is_two_way)
    except UnreachableTargetError as error:
        target = edges.nodes[target_indices[error.target_index]]
        raise InputError(
            f"The target {target!r} cannot be reached from {start!r}. "
            "Add edges that lead to it, or remove it from the targets."
        ) from None


def to_tree(edges: EdgeList, problem: GraphProblem, seed_tree: nx.Graph) -> Tree:
    """Convert `seed_tree` to a `Tree`. Among parallel edges, use the keyed one or else the cheapest."""
    arcs: list[int] = []
    rows = seed_tree.edges(keys=True) if seed_tree.is_multigraph() else seed_tree.edges(data="key")
    for u, v, key in rows:
        directions = [(u, v)] if seed_tree.is_directed() else [(u, v), (v, u)]
        directions = [direction for direction in directions if edges.graph.has_edge(*direction)]
        if not directions:
            raise InputError(f"The seed tree's edge {(u, v)!r} is not in the graph. Remove or add it.")
        for tail, head in directions:
            arcs += _find_arcs_between(edges, problem, edges.node_index[tail], edges.node_index[head], key)
    try:
        return extract_tree(problem, arcs)
    except UnreachableTargetError as error:
        target = edges.nodes[problem.targets[error.target_index]]
        raise InputError(
            f"The seed tree does not reach the target {target!r}. Its edges must lead there from the start."
        ) from None


def to_digraph(edges: EdgeList, problem: GraphProblem, tree: Tree) -> nx.DiGraph:
    """Return `tree` with copies of the graph's attributes, and a multigraph's keys as the attribute `key`."""
    digraph = nx.DiGraph()
    digraph.graph.update(edges.graph.graph)
    nodes = [edges.nodes[node] for node in [*problem.starts, *tree.head]]
    digraph.add_nodes_from((node, edges.graph.nodes[node]) for node in nodes)
    for tail, head, edge in zip(tree.tail, tree.head, tree.edge, strict=True):
        key = {} if edges.keys is None else {"key": edges.keys[edge]}
        digraph.add_edges_from([(edges.nodes[tail], edges.nodes[head], {**edges.data[edge], **key})])
    return digraph


def _find_arcs_between(
    edges: EdgeList, problem: GraphProblem, tail: int, head: int, key: Hashable
) -> list[int]:
    first, end = problem.graph.first_in[head : head + 2]
    arcs: list[int] = (first + np.flatnonzero(problem.graph.arcs["tail"][first:end] == tail)).tolist()
    return [arc for arc in arcs if edges.keys and edges.keys[problem.edge[arc]] == key] or arcs


def _as_float(value: Any) -> float:
    try:
        return float(value)
    except TypeError, ValueError, OverflowError:
        return np.nan
