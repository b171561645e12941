"""An immutable tree, its metrics, and the paper's ordering of trees.

A `Tree` is small, so results keep many. A `Forest` has a record for every node of the graph.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cdgeo.arrays import Floats, Ints
from cdgeo.graph.core.adjacency import NONE, make_graph
from cdgeo.graph.core.forest import ROOT, Forest, build_forest
from cdgeo.graph.core.paths import find_shortest_paths
from cdgeo.graph.core.problem import GraphProblem, UnreachableTargetError
from cdgeo.jit import kernel

TOLERANCE = 1e-9
"""The relative tolerance for equal metrics. Without it, rounding errors make Reattachment cycle."""


class Rank(NamedTuple):
    """The comparison key of a tree, most significant field first."""

    score: float  # the minimum of U / target weight: CD when the weights are equal
    n_forced: int  # the number of targets on the route to another
    mean_priority: float  # over the targets
    cost: float


@dataclass(frozen=True, eq=False)
class Tree:
    """Routes to every target. Edge arrays have a row for each edge, directed away from the starts."""

    tail: Ints
    head: Ints
    edge: Ints  # rows of the problem's input
    arcs: Ints  # rows of the problem's graph
    unique_distance: Floats  # (n_targets,)
    rank: Rank

    @property
    def cost(self) -> float:
        """The total cost of the edges."""
        return self.rank.cost

    @property
    def score(self) -> float:
        """The minimum of U / target weight."""
        return self.rank.score


@kernel
def is_better(rank: Rank, other: Rank, typical_length: float) -> bool:
    """Return whether `rank` is better: by score, then fewer forced targets, mean priority, lower cost."""
    if abs(rank.score - other.score) > TOLERANCE * other.score:
        return rank.score > other.score
    if rank.n_forced != other.n_forced:
        return rank.n_forced < other.n_forced
    # Priorities of opposite signs can cancel, so their tolerance has an absolute term.
    priority_tolerance = TOLERANCE * (abs(other.mean_priority) + typical_length)
    if abs(rank.mean_priority - other.mean_priority) > priority_tolerance:
        return rank.mean_priority > other.mean_priority
    return rank.cost < other.cost * (1 - TOLERANCE)


@kernel
def rank_forest(forest: Forest, targets: Ints, target_weights: Floats, priority: Floats) -> Rank:
    """Return the rank of the attached targets, and write their priorities to `priority`.

    A priority is U / target weight, negated if a forced target lies on the route. Unique distances are
    recomputed, which clears the rounding errors that edits accumulate.
    """
    score, n_forced, total = np.inf, 0, 0.0
    for target in range(len(targets)):
        node = forest.nodes[targets[target]]
        if node.arc == NONE:
            continue
        n_forced += node.n_children > 1
        unique_distance, sign = 0.0, 1.0
        while node.arc != ROOT:
            if node.owner == target:
                unique_distance += forest.arcs[node.arc].length
            node = forest.nodes[node.parent]
            if node.target != NONE:
                sign = -1.0
        forest.unique_distance[target] = unique_distance
        priority[target] = sign * unique_distance / target_weights[target]
        score = min(score, unique_distance / target_weights[target])
        total += priority[target]
    return Rank(score, n_forced, total / len(targets), forest.totals[0].cost)


def snapshot_forest(problem: GraphProblem, forest: Forest) -> Tree:
    """Return the current state of `forest` as a tree."""
    arc_indices = np.sort(forest.nodes["arc"][forest.members[: forest.totals["n_arcs"][0]]])
    arcs = problem.graph.arcs[arc_indices]
    forest.totals["cost"] = arcs["cost"].sum()
    rank = rank_forest(forest, problem.targets, problem.target_weights, np.empty(len(problem.targets)))
    edges = problem.edge[arc_indices]
    return Tree(arcs["tail"], arcs["head"], edges, arc_indices, forest.unique_distance.copy(), rank)


def build_tree(problem: GraphProblem, pred_arc: Ints) -> Tree:
    """Return the tree of the paths to the targets along `pred_arc`, the arc into each node."""
    return snapshot_forest(problem, build_forest(problem, pred_arc))


def build_forest_from_arcs(problem: GraphProblem, arcs: Ints) -> Forest:
    """Return a mutable forest that consists of a tree's `arcs`."""
    pred_arc = np.full(problem.n_nodes, NONE, np.int32)
    pred_arc[problem.graph.arcs["head"][arcs]] = arcs
    return build_forest(problem, pred_arc)


def extract_tree(problem: GraphProblem, arcs: ArrayLike) -> Tree:
    """Return the shortest-path tree to the targets along `arcs`, which may repeat or form cycles."""
    arc_indices = np.unique(np.asarray(arcs, np.int32))
    subgraph = make_graph(problem.n_nodes, problem.graph.arcs[arc_indices])
    label, pred_arc = find_shortest_paths(subgraph, problem.starts)
    if np.isinf(label[problem.targets]).any():
        raise UnreachableTargetError(int(label[problem.targets].argmax()))
    reached = pred_arc != NONE
    pred_arc[reached] = arc_indices[pred_arc[reached]]
    return build_tree(problem, pred_arc)
