"""Shortest paths: a binary heap, Dijkstra's algorithm, and the dominators of a node."""

import numpy as np

from cdgeo.arrays import Floats, Ints, Mask, Records, make_record_dtype
from cdgeo.graph.core.adjacency import NONE, Graph
from cdgeo.jit import inline, lean_kernel

HEAP_ENTRY = make_record_dtype(key=np.float64, node=np.int64)


def make_heap(graph: Graph) -> Records:
    """Return a heap with capacity for every node and arc. Only the used part is resident in memory."""
    return np.empty(len(graph.arcs) + len(graph.first_in), HEAP_ENTRY)


@inline
def push_heap(heap: Records, size: int, key: float, node: int) -> int:
    """Add an entry to a heap of `size` entries, and return the new size."""
    hole = size
    while hole > 0 and heap[(hole - 1) >> 1].key > key:
        parent = (hole - 1) >> 1
        heap[hole].key, heap[hole].node = heap[parent].key, heap[parent].node
        hole = parent
    heap[hole].key, heap[hole].node = key, node
    return size + 1


@inline
def pop_heap(heap: Records, size: int) -> int:
    """Remove `heap[0]`, the entry with the minimum key, and return the new size."""
    size -= 1
    key, node = heap[size].key, heap[size].node
    hole, child = 0, 1
    while child < size:
        child += heap[child + 1].key < heap[child].key  # adding the comparison avoids a branch
        if heap[child].key >= key:
            break
        heap[hole].key, heap[hole].node = heap[child].key, heap[child].node
        hole, child = child, 2 * child + 1
    heap[hole].key, heap[hole].node = key, node
    return size


@lean_kernel
def run_dijkstra(
    graph: Graph,
    backward: bool,
    sources: Ints,
    label: Floats,
    pred_arc: Ints,
    potential: Floats,
    limit: float,
    heap: Records,
) -> None:
    """Lower `label` by Dijkstra's algorithm from `sources`, and record each node's last arc in `pred_arc`.

    A node is labelled but not expanded unless its label plus `potential` is below `limit`. An infinite
    `potential` therefore blocks a node, and a lower bound on the remaining cost prunes the search.
    """
    offsets = graph.first_in if backward else graph.first_out
    size = 0
    for source in sources:
        size = push_heap(heap, size, label[source], source)
    while size:
        node_label, node = heap[0].key, heap[0].node
        size = pop_heap(heap, size)
        if node_label > label[node]:
            continue
        for index in range(offsets[node], offsets[node + 1]):
            arc_index = index if backward else graph.out_arcs[index]
            arc = graph.arcs[arc_index]
            neighbor = arc.tail if backward else arc.head
            total = node_label + arc.cost
            if total < label[neighbor]:
                label[neighbor], pred_arc[neighbor] = total, arc_index
                if total + potential[neighbor] < limit:
                    size = push_heap(heap, size, total, neighbor)


def find_shortest_paths(
    graph: Graph, sources: Ints, *, backward: bool = False, potential: Floats | None = None
) -> tuple[Floats, Ints]:
    """Return each node's cost from the nearest source (to it, if `backward`) and its predecessor arc."""
    n_nodes = len(graph.first_in) - 1
    label, pred_arc = np.full(n_nodes, np.inf), np.full(n_nodes, NONE, np.int32)
    label[sources] = 0.0
    potential = np.zeros(n_nodes) if potential is None else potential
    run_dijkstra(graph, backward, sources, label, pred_arc, potential, np.inf, make_heap(graph))
    return label, pred_arc


def trace_path(pred_arc: Ints, next_node: Ints, node: int) -> tuple[list[int], int]:
    """Return the arcs along `pred_arc` from `node`, and the node at which they end.

    `next_node` holds the arcs' tails after a forward search, and their heads after a backward search.
    """
    arcs = []
    while pred_arc[node] != NONE:
        arcs.append(int(pred_arc[node]))
        node = int(next_node[pred_arc[node]])
    return arcs, node


def find_dominators(graph: Graph, starts: Ints, route: Ints, is_blocked: Mask) -> list[int]:
    """Return the nodes on every path to the last node of `route` that avoids the nodes in `is_blocked`.

    `route` lists the nodes of one such path, without its start. Its last node is excluded from the result.
    """
    route_index = np.zeros(len(is_blocked), np.int32)
    route_index[route] = np.arange(1, len(route) + 1)
    stack, farthest = np.empty(len(route_index) + len(starts), np.int32), np.empty(len(route), np.int32)
    _compute_farthest_bypasses(graph, starts, route, route_index, is_blocked.copy(), stack, farthest)
    dominators: list[int] = route[:-1][farthest[:-1] == route_index[route[:-1]]].tolist()
    return dominators


@lean_kernel
def _compute_farthest_bypasses(
    graph: Graph, starts: Ints, route: Ints, route_index: Ints, visited: Mask, stack: Ints, farthest: Ints
) -> None:
    """For each node of `route`, write to `farthest` the maximum `route_index` reachable without it."""
    size = max_index = 0
    for start in starts:
        stack[size] = start
        size += 1
    for index in range(len(route)):
        while size:
            size -= 1
            node = stack[size]
            for arc_index in graph.out_arcs[graph.first_out[node] : graph.first_out[node + 1]]:
                head = graph.arcs[arc_index].head
                if route_index[head] > max_index:
                    max_index = route_index[head]
                elif route_index[head] == 0 and not visited[head]:
                    visited[head], stack[size] = True, head
                    size += 1
        farthest[index] = max_index
        stack[0], size = route[index], 1
