"""The shared inputs of the runs of one search, and its result."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from cdgeo.graph.bounds.steiner import build_steiner_seed, require_cheapest_tree
from cdgeo.graph.core.problem import GraphProblem
from cdgeo.graph.core.tree import Tree, is_better
from cdgeo.graph.search.reattachment import iter_reattachments
from cdgeo.graph.search.seeds import build_mst_seed, sample_random_tree
from cdgeo.model.costs import is_within_budget
from cdgeo.parallel.runner import StoppingCriterion

MAX_SEED_ATTEMPTS = 200
"""The maximum number of random trees that are sampled to find a seed tree within the budget."""


@dataclass(frozen=True)
class SearchResult:
    """The result of a graph search."""

    history: list[Tree]  # strictly improving
    upper_bound: float | None = None  # None unless the search computed it

    @property
    def tree(self) -> Tree:
        """The best tree."""
        return self.history[-1]


@dataclass(frozen=True)
class SearchJob:
    """The inputs of a search. It is picklable, so its methods can run on any executor."""

    problem: GraphProblem
    budget: float
    seed_tree: Tree | str
    seed: int
    stopping: StoppingCriterion

    def make_rng(self, run_index: int) -> np.random.Generator:
        """Return the random number generator for `run_index`, which is independent of other runs."""
        return np.random.default_rng([self.seed, run_index])

    def build_initial_tree(self, run_index: int) -> Tree:
        """Return `seed_tree` for run 0, else a random tree; or a Steiner tree if that is over budget."""
        choice = self.seed_tree if run_index == 0 else "random"
        if isinstance(choice, Tree):
            return choice
        if choice == "steiner":
            return require_cheapest_tree(self.problem, self.budget)
        if choice == "mst":
            tree: Tree | None = build_mst_seed(self.problem)
        else:
            tree = sample_random_tree(self.problem, self.budget, self.make_rng(run_index), MAX_SEED_ATTEMPTS)
        if tree and is_within_budget(tree.cost, self.budget):
            return tree
        return build_steiner_seed(self.problem, self.budget)

    def run_reattachment(
        self, run_index: int, tree: Tree | None = None, on_step: Callable[[], None] = lambda: None
    ) -> list[Tree]:
        """Return the trees of one run of Reattachment, from `tree` or else the run's seed tree."""
        history: list[Tree] = []
        if run_index > 0 and self.stopping.is_met():
            return history
        initial_tree = tree or self.build_initial_tree(run_index)
        for improved_tree in iter_reattachments(self.problem, self.budget, initial_tree):
            history.append(improved_tree)
            on_step()
            if self.stopping.is_met():
                break
        self.stopping.run_progress[run_index] = 1.0
        return history

    def sample_trees(self, run_indices: range) -> list[Tree]:
        """Sample a tree for each of `run_indices`. Return the improving ones that are within budget."""
        trees = []
        for run_index in run_indices:
            if run_index > 0 and self.stopping.is_met():
                break
            if tree := sample_random_tree(self.problem, self.budget, self.make_rng(run_index), 1):
                trees.append(tree)
        self.stopping.run_progress[run_indices.start] = len(run_indices)
        return self.filter_improvements(trees)

    def filter_improvements(self, trees: Iterable[Tree]) -> list[Tree]:
        """Return each of `trees` that is better than all preceding ones."""
        improvements: list[Tree] = []
        for tree in trees:
            if not improvements or is_better(tree.rank, improvements[-1].rank, self.problem.typical_length):
                improvements.append(tree)
        return improvements
