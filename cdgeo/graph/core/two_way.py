"""The unique-distance metric on networks where a vehicle can turn back.

A node is ambiguous for a target if another target is reachable from it without revisiting one of its
dominators, the nodes on every route to it. Starts are ambiguous. U is the shortest distance from an
ambiguous node to the target. On trees and acyclic graphs this equals the paper's metric.

Every warning distance that cdgeo reports for a site is computed here. The searches maintain their own
unique distances, which are incremental but valid only on trees, so this is also an independent check.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, depth_first_order, dijkstra

from cdgeo.arrays import Floats, Ints, Mask


class NetworkMetrics(NamedTuple):
    """The metrics of a network per target. Distances to nodes that no start reaches are infinite."""

    warning_distance_m: Floats  # (n_targets,)
    route_length_m: Floats  # (n_targets,) the length of the shortest route from a start
    last_ambiguous_node: Ints  # (n_targets,) the nearest ambiguous node, or -1
    final_paths: list[list[int]]  # for each target, the edges from that node to the target
    distance: Floats  # (n_nodes,) from the nearest start
    pred_edge: Ints  # (n_nodes,) the last edge of the shortest route to each node, or -1
    leads_to: Mask  # (n_targets, n_edges) whether the edge can be used for the target without turning back
    leads_to_place: Mask  # (n_edges,) the same for any place

    @property
    def is_dedicated(self) -> Mask:
        """Whether each edge leads to exactly one target and to no place."""
        return np.asarray((self.leads_to.sum(axis=0) == 1) & ~self.leads_to_place)


class Arcs(NamedTuple):
    """The drivable directions of the edges, sorted by tail, then head, then length."""

    n_nodes: int
    tail: Ints
    head: Ints
    length: Floats
    edge: Ints

    def filter_by_mask(self, mask: Mask) -> Arcs:
        """Return the arcs for which `mask` is true."""
        return Arcs(self.n_nodes, self.tail[mask], self.head[mask], self.length[mask], self.edge[mask])

    def to_matrix(self) -> csr_array:
        """Return the adjacency matrix, with the shortest of any parallel arcs."""
        is_first = np.diff(self.tail * self.n_nodes + self.head, prepend=-1) != 0
        row_offsets = np.searchsorted(self.tail[is_first], np.arange(self.n_nodes + 1)).astype(np.int32)
        columns = self.head[is_first].astype(np.int32)
        return csr_array((self.length[is_first], columns, row_offsets), (self.n_nodes,) * 2)

    def find_edges(self, tail: ArrayLike, head: ArrayLike) -> Ints:
        """Return the shortest edge from each `tail` to its `head`."""
        keys = np.asarray(tail, np.int64) * self.n_nodes + np.asarray(head, np.int64)
        return self.edge[np.searchsorted(self.tail * self.n_nodes + self.head, keys)]


def make_arcs(
    n_nodes: int, tail: Ints, head: Ints, length: Floats, starts: Ints, is_two_way: bool | Mask
) -> Arcs:
    """Return the arcs of the edges, plus a virtual source, node `n_nodes`, with an arc to every start."""
    two_way_edges = np.flatnonzero(np.broadcast_to(is_two_way, len(tail)))
    tails = np.concatenate([tail, head[two_way_edges], np.full(len(starts), n_nodes)]).astype(np.int64)
    heads = np.concatenate([head, tail[two_way_edges], starts]).astype(np.int64)
    lengths = np.concatenate([length, length[two_way_edges], np.zeros(len(starts))])
    edges = np.concatenate([np.arange(len(tail)), two_way_edges, np.full(len(starts), -1)])
    order = np.lexsort((lengths, tails * (n_nodes + 1) + heads))
    return Arcs(n_nodes + 1, tails[order], heads[order], lengths[order], edges[order])


def find_reachable_nodes(matrix: csr_array, node: int) -> Mask:
    """Return a mask of the nodes that are reachable from `node`."""
    is_reachable = np.zeros(matrix.shape[0], bool)
    is_reachable[breadth_first_order(matrix, node, return_predecessors=False)] = True
    return is_reachable


def measure_two_way(
    n_nodes: int,
    tail: ArrayLike,
    head: ArrayLike,
    length: ArrayLike,
    starts: ArrayLike,
    targets: ArrayLike,
    *,
    is_two_way: bool | Mask = True,
    places: ArrayLike = (),
) -> NetworkMetrics:
    """Measure a network that may have cycles, parallel edges and zero-length edges.

    `is_two_way` says whether all edges, or each, can also be driven from head to tail. Targets that share a
    node get U = 0. `places` are further destinations, which require no warning.
    """
    tail, head, starts, targets = (np.asarray(nodes, np.int64) for nodes in (tail, head, starts, targets))
    arcs = make_arcs(n_nodes, tail, head, np.asarray(length, float), starts, is_two_way)
    matrix = arcs.to_matrix()
    distance, predecessors = dijkstra(matrix, indices=n_nodes, return_predecessors=True)
    pred_edge = np.full(n_nodes, -1)
    reached = np.flatnonzero(predecessors >= 0)
    pred_edge[reached] = arcs.find_edges(predecessors[reached], reached)

    reached_arcs = arcs.filter_by_mask(np.isfinite(distance[arcs.tail]))
    destinations = np.append(targets, np.asarray(places, np.int64))
    ambiguity = _AmbiguityAnalysis(reached_arcs, starts, destinations, np.all(is_two_way))
    warning_m, last_ambiguous = np.full(len(targets), np.inf), np.full(len(targets), -1)
    final_paths: list[list[int]] = [[] for _ in targets]
    leads_to = ambiguity.mark_edges_to_targets(len(tail))
    route_m = distance[targets]
    for index in np.flatnonzero(np.isfinite(route_m)).tolist():
        warning_m[index], last_ambiguous[index], final_paths[index] = ambiguity.find_final_path(index)
        leads_to[:, final_paths[index]] = (np.arange(len(destinations)) == index)[:, None]
    leads_to, leads_to_place = leads_to[: len(targets)], np.asarray(leads_to[len(targets) :].any(axis=0))
    return NetworkMetrics(
        warning_m, route_m, last_ambiguous, final_paths, distance[:-1], pred_edge, leads_to, leads_to_place
    )


class _AmbiguityAnalysis:
    """Finds the ambiguous nodes among the arcs that are reachable from a start.

    Removing each arc into a dominator of its own tail leaves the forward arcs. On two-way roads, reachability
    along them matches the definition exactly. On one-way roads, forward arcs alone can lead back to a
    dominator, so each candidate is verified by a separate search.
    """

    def __init__(self, arcs: Arcs, starts: Ints, targets: Ints, all_two_way: bool | np.bool_) -> None:
        self.starts, self.targets, self.all_two_way = starts, targets, all_two_way
        root = arcs.n_nodes - 1
        self.interval_start, self.interval_end = _compute_dominator_intervals(arcs.to_matrix(), root)
        self.forward_arcs = arcs.filter_by_mask(~self.is_dominator(arcs.head, arcs.tail))
        self.reverse_matrix = self.forward_arcs.to_matrix().T.tocsr()
        self.reaches_target = np.array(
            [find_reachable_nodes(self.reverse_matrix, target) for target in targets.tolist()]
        )
        self.n_reachable = self.reaches_target.sum(axis=0)

    def is_dominator(self, dominator: Ints, node: Ints | int) -> Mask:
        """Return whether every route to `node` passes `dominator`. A node dominates itself."""
        preorder = self.interval_start[node]
        return (self.interval_start[dominator] <= preorder) & (preorder <= self.interval_end[dominator])

    def mark_edges_to_targets(self, n_edges: int) -> Mask:
        """Return, per target and edge, whether a forward arc of the edge leads to the target."""
        roads = self.forward_arcs.filter_by_mask(self.forward_arcs.edge >= 0)
        leads_to = np.zeros((len(self.targets), n_edges), bool)
        for leads, reaches_target in zip(leads_to, self.reaches_target, strict=True):
            leads[roads.edge[reaches_target[roads.head]]] = True
        return leads_to

    def find_final_path(self, target_index: int) -> tuple[float, int, list[int]]:
        """Return a target's unique distance, its nearest ambiguous node, and the edges between the two."""
        distance, successors = dijkstra(
            self.reverse_matrix, indices=self.targets[target_index], return_predecessors=True
        )
        is_candidate = self.n_reachable > self.reaches_target[target_index]
        is_candidate[self.starts] = True
        candidate_distance = np.where(is_candidate[:-1], distance[:-1], np.inf)
        while True:
            path = [int(candidate_distance.argmin())]
            while (node := int(successors[path[-1]])) >= 0:
                if np.isfinite(candidate_distance[node]):  # equally near, across zero-length edges
                    path.clear()
                path.append(node)
            if self.is_ambiguous(path[0], target_index):
                return distance[path[0]], path[0], self.forward_arcs.find_edges(path[:-1], path[1:]).tolist()
            candidate_distance[path[0]] = np.inf

    def is_ambiguous(self, node: int, target_index: int) -> bool:
        """Return whether the candidate `node` is ambiguous for the target at `target_index`."""
        if self.all_two_way or node in self.starts:
            return True
        allowed = self.forward_arcs.filter_by_mask(~self.is_dominator(self.forward_arcs.head, node))
        other_targets = np.delete(self.targets, target_index)
        return bool(find_reachable_nodes(allowed.to_matrix(), node)[other_targets].any())


def _compute_dominator_intervals(matrix: csr_array, root: int) -> tuple[Ints, Ints]:
    """Number the dominator tree in preorder, and return the first and last number in each subtree."""
    order, parents = depth_first_order(matrix, root)
    rank = np.zeros(matrix.shape[0], np.int64)
    rank[order] = np.arange(len(order))
    incoming = matrix.T.tocsr()[order]
    sources, bounds = rank[incoming.indices].tolist(), incoming.indptr.tolist()
    predecessors = [sources[bounds[node] : bounds[node + 1]] for node in range(len(order))]
    dominator = _compute_immediate_dominators([0, *rank[parents[order[1:]]].tolist()], predecessors)

    size, first, next_offset = [1] * len(order), [0] * len(order), [1] * len(order)
    for node in range(len(order) - 1, 0, -1):
        size[dominator[node]] += size[node]
    for node in range(1, len(order)):
        first[node] = first[dominator[node]] + next_offset[dominator[node]]
        next_offset[dominator[node]] += size[node]
    return np.array(first)[rank], (np.add(first, size) - 1)[rank]


def _compute_immediate_dominators(parent: list[int], predecessors: list[list[int]]) -> list[int]:
    """Return each node's nearest dominator, for nodes numbered in depth-first order from the root, 0.

    This is the Semi-NCA algorithm. It finds each node's semidominator, the earliest node with a path to it
    through later nodes only, and then the nearest common ancestor of the semidominator and the parent.
    """
    semi, lowest, ancestor = list(range(len(parent))), list(range(len(parent))), parent.copy()
    for node in range(len(parent) - 1, 0, -1):
        for source in predecessors[node]:
            chain, link = [], source
            while ancestor[link] > node:
                chain.append(link)
                link = ancestor[link]
            for link in reversed(chain):
                lowest[link] = min(lowest[link], lowest[ancestor[link]])
                ancestor[link] = ancestor[ancestor[link]]
            semi[node] = min(semi[node], lowest[source])
        lowest[node] = semi[node]

    dominator = parent.copy()
    for node in range(1, len(parent)):
        while dominator[node] > semi[node]:
            dominator[node] = dominator[dominator[node]]
    return dominator
