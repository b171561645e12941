"""Candidate paths over a target's dedicated approach. The shortest is not always the fastest."""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.sparse.csgraph import dijkstra

from cdgeo.arrays import Floats, Ints, trace_predecessors
from cdgeo.graph.core.two_way import make_arcs
from cdgeo.network.measured import MeasuredNetwork
from cdgeo.network.model import NODE_TOLERANCE_M

MAX_PATHS = 8  # per target; a dedicated zone with more is a car park, whose aisles are similar
MAX_LENGTH_RATIO = 3.0  # to the shortest path; about the ratio of top speed to speed at a street corner


class EdgePath(NamedTuple):
    """Edges in driving order, from a target's last ambiguous point to its snap point."""

    start_node: int  # the last ambiguous node
    edges: list[int]

    def get_edge_vertices(self, measured: MeasuredNetwork) -> list[Floats]:
        """Return each edge's vertices in driving order."""
        network, node, vertices = measured.snapped.network, self.start_node, []
        for edge in self.edges:
            forward = network.tail[edge] == node
            vertices.append(shapely.get_coordinates(network.lines[edge])[:: 1 if forward else -1])
            node = network.head[edge] if forward else network.tail[edge]
        return vertices

    def to_linestring(self, measured: MeasuredNetwork) -> shapely.LineString:
        """Return the path as one line, which may have zero length."""
        start_xy = measured.snapped.network.xy[[self.start_node, self.start_node]]
        return shapely.LineString(np.vstack([start_xy, *self.get_edge_vertices(measured)]))


def get_shortest_path(measured: MeasuredNetwork, target: int) -> EdgePath:
    """Return the path whose length is the warning distance of `target`."""
    return EdgePath(int(measured.metrics.last_ambiguous_node[target]), measured.metrics.final_paths[target])


def find_approach_paths(measured: MeasuredNetwork, target: int) -> list[EdgePath]:
    """Return the shortest path, then the shortest through each dedicated edge that is not yet covered."""
    network, metrics = measured.snapped.network, measured.metrics
    paths = [get_shortest_path(measured, target)]
    dedicated = np.flatnonzero(metrics.leads_to[target] & metrics.is_dedicated)
    if len(dedicated) <= len(paths[0].edges) or not metrics.warning_distance_m[target]:
        return paths
    ends = network.tail[dedicated], network.head[dedicated]
    is_two_way, no_starts = ~network.oneway[dedicated], np.empty(0, np.int64)
    arcs = make_arcs(len(network.xy), *ends, measured.profile.length[dedicated], no_starts, is_two_way)
    matrix, target_node = arcs.to_matrix(), measured.snapped.targets[target]
    to_target, successors = dijkstra(matrix.T, indices=target_node, return_predecessors=True)
    forks = _find_forks(measured, target)
    forks = forks[to_target[forks] > metrics.warning_distance_m[target] - NODE_TOLERANCE_M]
    from_fork, predecessors, _ = dijkstra(matrix, indices=forks, min_only=True, return_predecessors=True)
    path_length = from_fork[arcs.tail] + arcs.length + to_target[arcs.head]
    covered_edges, max_length_m = set(paths[0].edges), MAX_LENGTH_RATIO * metrics.warning_distance_m[target]
    for arc in np.argsort(path_length, kind="stable").tolist():
        if path_length[arc] > max_length_m or len(paths) == MAX_PATHS:
            break
        if dedicated[arcs.edge[arc]] in covered_edges:
            continue
        first = trace_predecessors(predecessors, arcs.tail[arc])[::-1]
        last = trace_predecessors(successors, arcs.head[arc])
        if set(first).isdisjoint(last) and not np.isin(last, forks).any():
            prefix, suffix = (arcs.find_edges(nodes[:-1], nodes[1:]) for nodes in (first, last))
            paths.append(EdgePath(int(first[0]), dedicated[[*prefix, arcs.edge[arc], *suffix]].tolist()))
            covered_edges.update(paths[-1].edges)
    return paths


def _find_forks(measured: MeasuredNetwork, target: int) -> Ints:
    """Return the nodes at which a vehicle can enter the dedicated approach of `target`."""
    network, metrics = measured.snapped.network, measured.metrics
    shared = metrics.leads_to[target] & ~metrics.is_dedicated
    nodes = network.tail[shared], network.head[shared], measured.snapped.sources
    return np.unique(np.concatenate([*nodes, [metrics.last_ambiguous_node[target]]]))
