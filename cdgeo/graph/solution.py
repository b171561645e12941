"""Trees and search results, expressed in the caller's node labels."""

from functools import cached_property

import networkx as nx
import numpy as np

from cdgeo.graph.bounds.upper_bound import compute_upper_bound
from cdgeo.graph.convert import EdgeList, Node, to_digraph
from cdgeo.graph.core.problem import GraphProblem
from cdgeo.graph.core.tree import Tree, build_forest_from_arcs, is_better, rank_forest
from cdgeo.graph.search.job import SearchResult


class Solution:
    """A tree that leads from the start to every target.

    Attributes
    ----------
    cd
        Counterdeceptiveness: the minimum unique distance.
    cost
        The total cost of its edges.
    unique
        Each target's unique distance.
    """

    def __init__(self, edges: EdgeList, problem: GraphProblem, tree: Tree) -> None:
        self._edges, self._problem, self._tree = edges, problem, tree
        self._targets = [edges.nodes[target] for target in problem.targets.tolist()]
        self.cd: float = float(tree.score)
        self.cost: float = float(tree.cost)
        self.unique: dict[Node, float] = dict(zip(self._targets, tree.unique_distance.tolist(), strict=True))

    @cached_property
    def tree(self) -> nx.DiGraph:
        """The tree, directed away from the start, with copies of the graph's attributes.

        An edge of a multigraph has its key as the attribute `key`. Several starts give a forest.
        """
        return to_digraph(self._edges, self._problem, self._tree)

    @property
    def forced(self) -> list[Node]:
        """The targets that lie on the route to another. If there are any, CD is 0."""
        is_forced_mask = np.isin(self._problem.targets, self._tree.tail)
        return [target for target, is_forced in zip(self._targets, is_forced_mask, strict=True) if is_forced]

    @property
    def priorities(self) -> dict[Node, float]:
        """Each target's unique distance, negated if a forced target lies on its route. Lowest moves first."""
        problem, priority = self._problem, np.empty(len(self._targets))
        forest = build_forest_from_arcs(problem, self._tree.arcs)
        rank_forest(forest, problem.targets, problem.target_weights, priority)
        priority += 0.0  # turns -0.0 into 0.0
        return dict(zip(self._targets, priority.tolist(), strict=True))

    def beats(self, other: Solution) -> bool:
        """Return whether this tree is better: by CD, fewer forced targets, mean priority, then cost."""
        return bool(is_better(self._tree.rank, other._tree.rank, self._problem.typical_length))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(cd={self.cd:g}, cost={self.cost:g})"


class Result(Solution):
    """The best tree that `solve` found.

    Attributes
    ----------
    history
        Strictly improving solutions, ending with this result. For Reattachment they are the
        seed tree and every iteration of the best run.
    """

    def __init__(self, edges: EdgeList, problem: GraphProblem, budget: float, result: SearchResult) -> None:
        super().__init__(edges, problem, result.tree)
        self._budget, self._upper_bound = budget, result.upper_bound
        self.history: list[Solution] = [Solution(edges, problem, tree) for tree in result.history]
        self.tree = self.history[-1].tree  # eagerly, because the caller may edit the graph later

    @property
    def ceiling(self) -> float:
        """An upper bound on CD within the budget. It equals `cd` when the tree is proved optimal."""
        if self._upper_bound is None:
            self._upper_bound = compute_upper_bound(self._problem, self._budget)
        return self._upper_bound
