"""Tests of Reattachment against the paper's Algorithm 1."""

import math
from itertools import pairwise

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cdgeo.graph import random_instance, reduce_to_tree, solve
from tests.graph import reference
from tests.graph.cases import allow_forced_targets, generate_cases

pytestmark = allow_forced_targets
seed_trees = st.sampled_from(["mst", "random", "steiner"])


def rank_tree(case, tree):
    return reference.compute_rank(tree, case.starts, case.targets, case.cost)


def list_improving_ranks(case, tree, target):
    """Return the ranks of the reattachments of `target` that are within budget and improve on `tree`."""
    trees = reference.iter_reattachments(case.graph, tree, case.starts, case.targets, target, case.cost)
    ranks = [rank_tree(case, other) for other in trees if other.size(case.cost) <= case.budget * (1 + 1e-12)]
    return [other for other in ranks if other > rank_tree(case, tree)]


@given(generate_cases(5, 14), seed_trees)
def test_reattachment_steps_improve_within_budget(case, seed_tree):
    result = case.solve(method="reattachment", seed_tree=seed_tree)
    for step in result.history:
        reference.assert_valid_solution(step, *case)
        expected = reference.compute_priorities(step.tree, case.starts, case.targets)
        assert step.priorities == pytest.approx(expected)
    for before, after in pairwise(result.history):
        assert rank_tree(case, after.tree) > rank_tree(case, before.tree)
        assert after.beats(before)
        assert not before.beats(after)
    assert result.tree.edges == result.history[-1].tree.edges


@given(generate_cases(5, 14), seed_trees)
def test_reattachment_result_is_local_optimum(case, seed_tree):
    tree = case.solve(method="reattachment", seed_tree=seed_tree).tree
    assert not any(list_improving_ranks(case, tree, target) for target in case.targets)


@given(generate_cases(5, 14))
def test_reattachment_applies_best_move_of_first_improvable_target(case):
    for before, after in pairwise(case.solve(method="reattachment", seed_tree="random").history):
        order = sorted(case.targets, key=before.priorities.get)
        moves = next(filter(None, (list_improving_ranks(case, before.tree, target) for target in order)))
        assert rank_tree(case, after.tree) == max(moves)


def test_reattachment_moves_descendant_of_forced_target():
    ring = nx.cycle_graph(7)
    result = solve(ring, 0, [2, 3], 7, method="reattachment", seed_tree=nx.path_graph(4), weight=None)
    seed, final = result.history
    assert (seed.forced, seed.priorities) == ([2], {2: 0, 3: -1})
    assert (final.forced, final.unique) == ([], {2: 2, 3: 4})


def test_reattachment_accepts_cost_equal_to_budget():
    ring = nx.cycle_graph(7)
    nx.set_edge_attributes(ring, 0.1, "weight")
    assert solve(ring, 0, [2, 3], 0.6, method="reattachment").cd == pytest.approx(0.2)
    assert solve(ring, 0, [2, 3], 0.599, method="reattachment").cd == 0


def test_restarts_return_best_run():
    instance = random_instance(8, 4, seed=1)
    scores = [solve(*instance, method="reattachment", restarts=n).cd for n in (1, 5, 40)]
    assert scores == sorted(scores)
    assert scores[0] < scores[-1]


def test_reattachment_outperforms_random_sampling():
    instance = random_instance(12, 6, seed=2)
    sampled = solve(*instance, method="random", restarts=200)
    graph, start, targets, budget = instance
    reference.assert_valid_solution(sampled, graph, [start], targets, budget)
    assert solve(*instance, method="reattachment", restarts=20).cd > sampled.cd > 0


@pytest.mark.parametrize(
    ("better", "worse"),
    [
        pytest.param({"sa": 2, "sb": 2, "sc": 2}, {"sa": 1, "sb": 9, "sc": 9}, id="cd"),
        pytest.param({"sa": 1, "ab": 9, "sc": 1}, {"sa": 1, "ab": 1, "bc": 1}, id="forced"),
        pytest.param({"sa": 1, "sb": 5, "sc": 5}, {"sa": 1, "sb": 2, "sc": 2}, id="priority"),
        pytest.param({"sa": 1, "sb": 1, "sc": 1}, {"sx": 1, "xa": 1, "xb": 1, "xc": 1}, id="cost"),
    ],
)
def test_beats_compares_criteria_lexicographically(better, worse):
    def build_solution(lengths):
        return reduce_to_tree(nx.DiGraph((*edge, {"weight": w}) for edge, w in lengths.items()), "s", "abc")

    assert build_solution(better).beats(build_solution(worse))
    assert not build_solution(worse).beats(build_solution(better))
    assert not build_solution(better).beats(build_solution(better))


def test_reattachment_with_time_limit_runs_many_restarts():
    instance = random_instance(6, 3, seed=3)._replace(budget=math.inf)
    single_run = solve(*instance, method="reattachment")
    eight_runs = solve(*instance, method="reattachment", restarts=8)
    assert solve(*instance, method="reattachment", time_limit=1).cd >= eight_runs.cd > single_run.cd
