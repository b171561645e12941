"""Evaluate one set of closures in microseconds: a compiled version of the two-way network metrics.

This evaluation only guides the search. Every reported metric is recomputed by the uncompiled version.
"""

import math
from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Floats, Ints, Mask, Records, make_record_dtype
from cdgeo.graph.core.paths import HEAP_ENTRY, pop_heap, push_heap
from cdgeo.jit import int64, lean_kernel, routine
from cdgeo.jit.references import pass_by_reference
from cdgeo.optimization.closures.closure_graph import NONE, AdjacencyList, ClosureGraph
from cdgeo.optimization.closures.dominators import TREE_NODE, find_dominators, is_dominator

NODE = make_record_dtype(
    distance=float,  # from the last search by `_run_dijkstra`
    via=int,  # the predecessor edge in that search
    seen=int,  # the id of the last traversal that visited this node
)


@pass_by_reference
class ClosureWorkspace(NamedTuple):
    """Preallocated arrays for one thread. The last two hold each target's latest metrics."""

    nodes: Records  # NODE
    tree: Records  # TREE_NODE
    order: Ints  # `order` and `stack` have capacity for every node and link
    stack: Ints
    heap: Records
    warning_distance_m: Floats
    foreign_gap_m: Floats  # the Euclidean distance to the nearest foreign road


class ClosureViolations(NamedTuple):
    """The constraint violations of a set of closures."""

    lost_count: int  # nodes that a vehicle can no longer reach or leave, and trips that it can no longer make
    detour_excess: float  # the sum of the routes' relative excesses over their maximum lengths


def allocate_workspace(graph: ClosureGraph) -> ClosureWorkspace:
    """Allocate a workspace for evaluating closures on `graph`."""
    node_count, target_count = len(graph.target_at), len(graph.targets)
    heap = np.empty(len(graph.forward.links) + 2 * node_count, HEAP_ENTRY)
    order, stack = np.empty((2, len(heap)), np.int64)
    nodes, tree = np.zeros(node_count, NODE), np.zeros(node_count, TREE_NODE)
    return ClosureWorkspace(nodes, tree, order, stack, heap, np.zeros(target_count), np.zeros(target_count))


@lean_kernel
def evaluate_closures(graph: ClosureGraph, closed: Mask, workspace: ClosureWorkspace) -> ClosureViolations:
    """Return the violations of `closed` (last entry False). If nothing is lost, set the targets' metrics."""
    nodes, lost_count, detour_excess = workspace.nodes, _count_lost_trips(graph, closed, workspace), 0.0
    for node in nodes:
        node.seen = 0
    _mark_reachable(graph.backward, closed, closed, graph.exits, workspace)
    for i in range(len(graph.is_required)):
        lost_count += graph.is_required[i] and nodes[i].distance == math.inf
    if _has_route_limits(graph.max_route_m):
        _run_dijkstra(graph.forward, closed, graph.starts, workspace)
    else:
        _mark_reachable(graph.forward, closed, closed, graph.starts, workspace)
    for i in range(len(graph.is_required)):
        lost_count += (graph.is_required[i] or graph.target_at[i] != NONE) and nodes[i].distance == math.inf
    if lost_count:
        return ClosureViolations(lost_count, 0.0)
    for row in range(len(graph.destinations)):
        detour_excess += max(nodes[graph.destinations[row]].distance / graph.max_route_m[row] - 1, 0.0)
    find_dominators(graph, closed, workspace.tree, workspace.order, workspace.stack)
    for row in range(len(graph.targets)):
        ambiguous_node = _find_ambiguous_node(graph, closed, row, workspace)
        workspace.warning_distance_m[row] = nodes[ambiguous_node].distance
        workspace.foreign_gap_m[row] = _compute_foreign_gap(
            graph, closed, row, nodes[ambiguous_node].via, ambiguous_node, workspace.tree
        )
    return ClosureViolations(0, detour_excess)


@routine
def _count_lost_trips(graph: ClosureGraph, closed: Mask, workspace: ClosureWorkspace) -> int:
    trips, lost_count = graph.trips, 0
    for row in range(len(trips.origins)):
        adjacency_list = graph.backward if trips.is_backward[row] else graph.forward
        _mark_reachable(adjacency_list, closed, trips.excluded[row], trips.origins[row : row + 1], workspace)
        for stop in range(len(trips.stops)):
            is_unreached = workspace.nodes[trips.stops[stop]].distance == math.inf
            lost_count += trips.required[row, stop] and is_unreached
    return lost_count


@routine
def _has_route_limits(max_route_m: Floats) -> bool:
    min_length = math.inf
    for length in max_route_m:
        min_length = min(min_length, length)
    return min_length < math.inf


@routine
def _initialize_search(sources: Ints, workspace: ClosureWorkspace) -> int:
    for node in workspace.nodes:
        node.distance = math.inf
    heap_size = int64(0)
    for source in sources:
        workspace.nodes[source].distance, workspace.nodes[source].via = 0.0, NONE
        heap_size = push_heap(workspace.heap, heap_size, 0.0, source)
    return heap_size


@routine
def _relax_links(
    adjacency_list: AdjacencyList, closed: Mask, node: int, heap_size: int, workspace: ClosureWorkspace
) -> int:
    """Relax the open links of `node`, as in Dijkstra's algorithm, and return the new heap size."""
    for link in adjacency_list.links[adjacency_list.first[node] : adjacency_list.first[node + 1]]:
        other, distance = workspace.nodes[link.node], workspace.nodes[node].distance + link.length
        if distance < other.distance and link.edge != NONE and not closed[link.edge]:
            other.distance, other.via = distance, link.edge
            heap_size = push_heap(workspace.heap, heap_size, distance, link.node)
    return heap_size


@routine
def _run_dijkstra(
    adjacency_list: AdjacencyList, closed: Mask, sources: Ints, workspace: ClosureWorkspace
) -> None:
    heap_size = _initialize_search(sources, workspace)
    while heap_size:
        key, node = workspace.heap[0].key, workspace.heap[0].node
        heap_size = pop_heap(workspace.heap, heap_size)
        if key == workspace.nodes[node].distance:
            heap_size = _relax_links(adjacency_list, closed, node, heap_size, workspace)


@routine
def _mark_reachable(
    adjacency_list: AdjacencyList, closed: Mask, excluded: Mask, sources: Ints, workspace: ClosureWorkspace
) -> None:
    """Set the distance of each node reachable from `sources` to 0. This is faster than `_run_dijkstra`."""
    nodes, depth = workspace.nodes, 0
    for node in nodes:
        node.distance = math.inf
    for source in sources:
        nodes[source].distance, workspace.stack[depth] = 0.0, source
        depth += 1
    while depth:
        depth -= 1
        current = workspace.stack[depth]
        for link in adjacency_list.links[adjacency_list.first[current] : adjacency_list.first[current + 1]]:
            is_open = link.edge != NONE and not (closed[link.edge] or excluded[link.edge])
            if is_open and nodes[link.node].distance:
                nodes[link.node].distance, workspace.stack[depth] = 0.0, link.node
                depth += 1


@routine
def _find_ambiguous_node(graph: ClosureGraph, closed: Mask, row: int, workspace: ClosureWorkspace) -> int:
    """Search backward from target `row`, and return the nearest node that is ambiguous for it."""
    heap_size = _initialize_search(graph.targets[row : row + 1], workspace)
    while True:
        key, node = workspace.heap[0].key, workspace.heap[0].node
        heap_size = pop_heap(workspace.heap, heap_size)
        if key == workspace.nodes[node].distance and workspace.tree[node].rank != NONE:
            is_source = _is_source(graph.backward, node)
            if is_source or _can_reach_other_destination(graph, closed, row, node, workspace):
                return int(node)
            heap_size = _relax_links(graph.backward, closed, node, heap_size, workspace)


@routine
def _is_source(backward: AdjacencyList, node: int) -> bool:
    """Return whether `node` has a link from the super-source. That link is always the node's last."""
    last = backward.first[node + 1] - 1
    return bool(last >= backward.first[node] and backward.links[last].edge == NONE)


@routine
def _can_reach_other_destination(
    graph: ClosureGraph, closed: Mask, row: int, node: int, workspace: ClosureWorkspace
) -> bool:
    """Return whether `node` leads to a destination other than `row` without revisiting a dominator."""
    nodes, first = workspace.nodes, graph.forward.first
    traversal_id = 1 + row * len(nodes) + node  # unique to this traversal
    ancestor, last_dominator = node, workspace.tree[workspace.tree[node].dominator].rank
    while nodes[ancestor].seen != traversal_id:
        nodes[ancestor].seen, ancestor = traversal_id, workspace.tree[ancestor].dominator
    workspace.stack[0], depth = node, 1
    while depth:
        depth -= 1
        current = workspace.stack[depth]
        # Ranks increase down the tree, so the subtree of a node ranked after the last dominator has none.
        is_past = workspace.tree[current].rank > last_dominator
        target = workspace.tree[current].target_below if is_past else graph.target_at[current]
        if target != NONE and target != row:
            return True
        for link in graph.forward.links[first[current] : first[current + 1]]:
            if not closed[link.edge] and nodes[link.node].seen != traversal_id:
                nodes[link.node].seen, workspace.stack[depth] = traversal_id, link.node
                depth += 1
    return False


@routine
def _compute_foreign_gap(
    graph: ClosureGraph, closed: Mask, row: int, entry: int, ambiguous_node: int, tree: Records
) -> float:
    """Return the distance from target `row` to the nearest open edge that edge `entry` does not dominate."""
    if entry == NONE:
        return 0.0
    first_dedicated_node = graph.tail[entry] + graph.head[entry] - ambiguous_node
    for rank in range(graph.near_edges.shape[1]):
        edge = graph.near_edges[row, rank]
        is_open = edge != entry and not closed[edge] and tree[graph.tail[edge]].rank != NONE
        if is_open and not is_dominator(tree, first_dedicated_node, graph.tail[edge]):
            return float(graph.near_gaps[row, rank])
    return math.inf if graph.near_edges.shape[1] == len(graph.tail) else float(graph.near_gaps[row, -1])
