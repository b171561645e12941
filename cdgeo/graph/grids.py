"""The paper's grids and random instances."""

import math
from itertools import chain, pairwise, product
from typing import NamedTuple

import networkx as nx
import numpy as np

from cdgeo.errors import InputError
from cdgeo.graph.convert import Node, build_edge_list, to_problem
from cdgeo.graph.search.seeds import build_mst_seed

SPACING_RANGE = (4.0, 7.0)
"""The range of a random instance's distances between columns and between rows."""


class Instance(NamedTuple):
    """A problem. Its fields are the first arguments of `solve` and `ceiling`."""

    graph: nx.Graph
    start: Node
    targets: list[Node]
    budget: float


def grid(columns: int, rows: int, *, dx: float = 1.0, dy: float = 1.0, triangulated: bool = True) -> nx.Graph:
    """Return a rectangular grid or, with a node in the middle of each cell, a triangulated one.

    A node is (column, row), or (column + 0.5, row + 0.5) in the middle of a cell. Columns are `dx`
    apart and rows `dy`. Nodes have their position as `pos`, and edges their length as `weight`.

    Examples
    --------
    >>> print(grid(2, 2))
    Graph with 5 nodes and 8 edges
    """
    if min(columns, rows) < 1 or not (0 < dx < math.inf and 0 < dy < math.inf):
        raise InputError(
            f"A grid cannot be {columns} by {rows} with spacing {dx} by {dy}. Give positive numbers."
        )
    # Each node tuple is created once. Copies in the adjacency would use much of the memory.
    nodes = [[(x, y) for y in range(rows)] for x in range(columns)]
    graph = nx.Graph()
    graph.add_nodes_from(chain.from_iterable(nodes))
    for left, right in pairwise(nodes):
        graph.add_edges_from(zip(left, right, strict=True), weight=dx)
    for column in nodes:
        graph.add_edges_from(pairwise(column), weight=dy)
    diagonal = math.hypot(dx, dy) / 2
    if triangulated:
        for x, y in product(range(columns - 1), range(rows - 1)):
            middle = (x + 0.5, y + 0.5)
            corners = nodes[x][y : y + 2] + nodes[x + 1][y : y + 2]
            graph.add_edges_from(((middle, corner) for corner in corners), weight=diagonal)
    for (x, y), data in graph.nodes(data=True):
        data["pos"] = (x * dx, y * dy)
    return graph


def random_instance(width: int, n_targets: int, *, triangulated: bool = True, seed: int = 0) -> Instance:
    """Return a `width` by `width` grid of random spacing, with a start on its edge and targets anywhere.

    The budget is twice the cost of the trimmed minimum spanning tree.
    """
    rng = np.random.default_rng(seed)
    dx, dy = rng.uniform(*SPACING_RANGE, 2).tolist()
    graph = grid(width, width, dx=dx, dy=dy, triangulated=triangulated)
    if not 1 <= n_targets < len(graph):
        raise InputError(
            f"`n_targets` must be 1 to {len(graph) - 1} for `width` {width}, got {n_targets}. Change either."
        )
    boundary_nodes = [node for node in graph if {0, width - 1} & set(node)]
    start = boundary_nodes[rng.integers(len(boundary_nodes))]
    candidates = [node for node in graph if node != start]
    targets = [candidates[index] for index in rng.choice(len(candidates), n_targets, replace=False)]
    seed_tree = build_mst_seed(to_problem(build_edge_list(graph), start, targets, "weight", None))
    return Instance(graph, start, targets, 2 * seed_tree.cost)
