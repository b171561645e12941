r"""A mutable forest with one tree per start. Kernels update its cost and unique distances incrementally.

A node is owned by a target when that target is the only one in the node's subtree. A target's unique
distance is the total length of the arcs into the nodes that it owns:

    start ---- o ---- fork ---- a ---- a ---- A        o, fork: shared
                        \
                         b ---- B                      U(A) = 3 arcs, U(B) = 2 arcs

An edit is `cut_path`, `link_path`, or both, then `update_owners` at each node that lost or gained a child.
Paths are arrays of arc indices, ordered from the bottom node toward the start. A key path is a maximal
path with no start, fork or target in its interior.
"""

from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Floats, Ints, Records, make_record_dtype
from cdgeo.graph.core.adjacency import NONE
from cdgeo.graph.core.problem import GraphProblem
from cdgeo.jit import inline, kernel

ROOT = -2
"""The `arc` of a start."""

NODE = make_record_dtype(
    parent=np.int32,
    arc=np.int32,  # from the parent; ROOT at a start, NONE outside the forest
    n_children=np.int32,  # a start or target counts itself, so 0 means a free node and 2 a fork
    child=np.int32,  # the XOR of the child indices, which is the child's index if there is exactly one
    target=np.int32,  # index in the list of targets, or NONE
    owner=np.int32,  # index of the owning target; NONE at a shared node
    slot=np.int32,  # index in Forest.members
    mark=np.int32,  # temporary value for traversals
)
TOTALS = make_record_dtype(cost=np.float64, n_arcs=np.int64)


class Forest(NamedTuple):
    """The currently selected arcs."""

    arcs: Records  # the graph's arcs
    nodes: Records  # (n_nodes,) NODE
    members: Ints  # (n_nodes,) the first `n_arcs` entries are the nodes that have a parent
    unique_distance: Floats  # (n_targets,)
    totals: Records  # (1,) TOTALS


def make_empty_forest(problem: GraphProblem) -> Forest:
    """Return a forest with no arcs."""
    nodes = np.zeros(problem.n_nodes, NODE)
    nodes["parent"] = nodes["arc"] = nodes["target"] = nodes["owner"] = NONE
    nodes["target"][problem.targets] = nodes["owner"][problem.targets] = np.arange(len(problem.targets))
    nodes["n_children"][problem.targets] = nodes["n_children"][problem.starts] = 1
    nodes["arc"][problem.starts], nodes["owner"][problem.starts] = ROOT, NONE
    members = np.empty(problem.n_nodes, np.int32)
    return Forest(problem.graph.arcs, nodes, members, np.zeros(len(problem.targets)), np.zeros(1, TOTALS))


def build_forest(problem: GraphProblem, pred_arc: Ints) -> Forest:
    """Return the forest of the paths to the targets along `pred_arc`, the arc into each node."""
    forest = make_empty_forest(problem)
    _attach_targets(forest, problem.targets, pred_arc, np.empty(problem.n_nodes, np.int32))
    return forest


@kernel
def _attach_targets(forest: Forest, targets: Ints, pred_arc: Ints, path: Ints) -> None:
    for target in targets:
        if forest.nodes[target].arc == ROOT:
            continue
        node, count = target, 0
        while count == 0 or forest.nodes[node].n_children == 0:
            path[count] = pred_arc[node]
            node = forest.arcs[pred_arc[node]].tail
            count += 1
        link_path(forest, path, count)
        update_owners(forest, node)


@inline
def link_path(forest: Forest, path: Ints, count: int) -> None:
    """Link the detached node at the bottom of `path[:count]` to its top node, through free nodes."""
    totals = forest.totals[0]
    owner = forest.nodes[forest.arcs[path[0]].head].owner
    for index in range(count):
        arc = forest.arcs[path[index]]
        node, parent = forest.nodes[arc.head], forest.nodes[arc.tail]
        node.parent, node.arc, node.owner, node.slot = arc.tail, path[index], owner, totals.n_arcs
        parent.n_children += 1
        parent.child ^= arc.head
        forest.members[totals.n_arcs] = arc.head
        totals.n_arcs += 1
        totals.cost += arc.cost
        if owner != NONE:
            forest.unique_distance[owner] += arc.length


@inline
def cut_path(forest: Forest, bottom: int, top: int, path: Ints) -> int:
    """Remove the arcs above `bottom` that lead to no other node, stopping at `top`.

    Write the arcs to `path` and return their count. `bottom` is left detached, with its subtree.
    """
    totals = forest.totals[0]
    count = 0
    while count == 0 or (bottom != top and forest.nodes[bottom].n_children == 0):
        node = forest.nodes[bottom]
        arc, parent = forest.arcs[node.arc], forest.nodes[node.parent]
        path[count] = node.arc
        count += 1
        totals.n_arcs -= 1
        totals.cost -= arc.cost
        if node.owner != NONE:
            forest.unique_distance[node.owner] -= arc.length
        last = forest.members[totals.n_arcs]
        forest.members[node.slot], forest.nodes[last].slot = last, node.slot
        parent.n_children -= 1
        parent.child ^= bottom
        node.parent = node.arc = NONE
        bottom = arc.tail
    return count


@inline
def update_owners(forest: Forest, changed_node: int) -> None:
    """Update the owners from `changed_node` upward, after it lost or gained a child."""
    node = forest.nodes[changed_node]
    while node.arc != ROOT:
        owner = NONE
        if node.n_children == 1:
            owner = node.target if node.target != NONE else forest.nodes[node.child].owner
        if owner == node.owner:
            return
        previous_owner, node.owner = node.owner, owner
        if node.arc == NONE:
            return
        if previous_owner != NONE:
            forest.unique_distance[previous_owner] -= forest.arcs[node.arc].length
        if owner != NONE:
            forest.unique_distance[owner] += forest.arcs[node.arc].length
        node = forest.nodes[node.parent]


@inline
def get_path_top(forest: Forest, path: Ints, count: int) -> int:
    """Return the top node of `path[:count]`."""
    return int(forest.arcs[path[count - 1]].tail)


@inline
def detach_path(forest: Forest, bottom: int, path: Ints) -> int:
    """Remove the arcs from `bottom` up to the next fork, write them to `path` and return their count."""
    count = cut_path(forest, bottom, NONE, path)
    update_owners(forest, get_path_top(forest, path, count))
    return count


@inline
def attach_path(forest: Forest, path: Ints, count: int) -> None:
    """Add `path[:count]` to `forest`: the inverse of `detach_path`."""
    link_path(forest, path, count)
    update_owners(forest, get_path_top(forest, path, count))


@inline
def find_root(forest: Forest, node: int) -> int:
    """Return the start above `node`, or the root of the detached subtree that contains `node`."""
    while forest.nodes[node].arc >= 0:
        node = forest.nodes[node].parent
    return node


@inline
def copy_arcs(forest: Forest, arcs: Ints) -> int:
    """Write the arcs of `forest` to `arcs`, and return their count."""
    for slot in range(forest.totals[0].n_arcs):
        arcs[slot] = forest.nodes[forest.members[slot]].arc
    return int(forest.totals[0].n_arcs)


@inline
def reverse_path(path: Ints, count: int) -> None:
    """Reverse `path[:count]` in place."""
    for index in range(count // 2):
        path[index], path[count - 1 - index] = path[count - 1 - index], path[index]
