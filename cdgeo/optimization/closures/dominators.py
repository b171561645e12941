"""Each node's immediate dominator: the last other node on every route to it from the super-source.

This is the Semi-NCA algorithm of Georgiadis (2005). Iterating to a fixed point is shorter to write, but on
two-way streets it takes a pass for nearly every node of the longest loop.
"""

import numpy as np

from cdgeo.arrays import Ints, Mask, Records, make_record_dtype
from cdgeo.jit import int64, routine
from cdgeo.optimization.closures.closure_graph import MULTIPLE, NONE, AdjacencyList, ClosureGraph

TREE_NODE = make_record_dtype(
    rank=np.int32,  # its depth-first preorder index from the super-source, or NONE
    dominator=np.int32,
    target_below=np.int32,  # the index of the target in its DFS subtree, NONE or MULTIPLE
    semidominator=np.int32,  # as a rank
    ancestor=np.int32,  # in the DFS tree
    min_semidominator=np.int32,  # the minimum semidominator on the path up to `ancestor`
)


@routine
def find_dominators(graph: ClosureGraph, closed: Mask, tree: Records, order: Ints, stack: Ints) -> None:
    """Fill in the TREE_NODE of each node. `order` must hold all nodes, and `stack` all links."""
    count = _rank_depth_first(graph.forward, closed, graph.target_at, tree, order, stack)
    first = graph.backward.first
    for rank in range(count - 1, 0, -1):
        node, min_rank = tree[order[rank]], int64(rank)
        for link in graph.backward.links[first[order[rank]] : first[order[rank] + 1]]:
            if not closed[link.edge] and tree[link.node].rank != NONE:
                min_rank = min(min_rank, _find_min_semidominator(tree, link.node, rank))
        node.semidominator = node.min_semidominator = min_rank
        node.ancestor = node.dominator
        parent = tree[node.dominator]
        if node.target_below != NONE:
            parent.target_below = node.target_below if parent.target_below == NONE else MULTIPLE
    for rank in range(1, count):
        node = tree[order[rank]]
        while tree[node.dominator].rank > node.semidominator:
            node.dominator = tree[node.dominator].dominator


@routine
def is_dominator(tree: Records, ancestor: int, node: int) -> bool:
    """Return whether every route to `node`, which must be reachable, passes `ancestor`."""
    while tree[node].rank > tree[ancestor].rank:
        node = tree[node].dominator
    return node == ancestor


@routine
def _rank_depth_first(
    forward: AdjacencyList, closed: Mask, target_at: Ints, tree: Records, order: Ints, stack: Ints
) -> int:
    """Rank the nodes in DFS preorder, store each parent as `dominator`, and return the node count."""
    for node in tree:
        node.rank = NONE
    depth, count, source = 1, 0, len(tree) - 1
    stack[0] = tree[source].dominator = source
    while depth:
        depth -= 1
        current = stack[depth]
        if tree[current].rank == NONE:
            tree[current].rank, tree[current].target_below = count, target_at[current]
            order[count] = current
            count += 1
            for link in forward.links[forward.first[current] : forward.first[current + 1]]:
                if not closed[link.edge] and tree[link.node].rank == NONE:
                    tree[link.node].dominator, stack[depth] = current, link.node
                    depth += 1
    return count


@routine
def _find_min_semidominator(tree: Records, start: int, rank: int) -> int:
    """Return the minimum rank that leads to `start` via nodes ranked over `rank`. Uses path halving."""
    node, min_rank = tree[start], int64(rank)
    while node.rank > rank:
        ancestor = tree[node.ancestor]
        if ancestor.rank > rank:
            node.min_semidominator = min(node.min_semidominator, ancestor.min_semidominator)
            node.ancestor = ancestor.ancestor
        min_rank, node = min(min_rank, node.min_semidominator), tree[node.ancestor]
    return min(min_rank, int(node.rank))
