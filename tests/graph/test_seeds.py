"""The seed trees: minimum spanning, uniformly random, and cheapest."""

import math
from collections import Counter

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from scipy.stats import chisquare

from cdgeo.errors import CdgeoWarning
from cdgeo.graph import grid, random_instance, solve
from cdgeo.graph.bounds import dreyfus_wagner
from cdgeo.graph.bounds.steiner import build_steiner_seed, find_cheapest_tree
from cdgeo.graph.search.methods import search_graph
from cdgeo.graph.search.seeds import sample_random_tree
from cdgeo.parallel.runner import SearchOptions
from tests.graph import reference
from tests.graph.cases import GraphCase, allow_forced_targets, generate_cases

pytestmark = allow_forced_targets


@given(generate_cases(5, 14).filter(lambda case: not case.graph.is_directed()))
def test_mst_seed_equals_trimmed_minimum_spanning_tree(case):
    spanning = nx.minimum_spanning_tree(case.graph, weight="price")
    parent = {head: tail for tail, head in nx.bfs_edges(spanning, 0)}
    expected = reference.build_trimmed_tree(case.graph, [0], case.targets, parent)
    result = solve(case.graph, 0, case.targets, math.inf, method="reattachment", cost="price")
    assert result.history[0].tree.edges == expected.edges


@pytest.mark.parametrize("targets", [[1, 2, 3, 4], [3]], ids=["spanning", "trimmed"])
def test_random_trees_are_uniform(targets):
    house = nx.house_graph()
    nx.set_edge_attributes(house, {edge: 1 + sum(edge) for edge in house.edges}, "weight")
    parents = ({b: a for a, b in nx.bfs_edges(tree, 0)} for tree in nx.SpanningTreeIterator(house))
    expected = Counter(
        frozenset(reference.build_trimmed_tree(house, [0], targets, parent).edges) for parent in parents
    )
    problem, rng = GraphCase(house, [0], targets, math.inf, "weight").to_problem(), np.random.default_rng(0)
    trees = (sample_random_tree(problem, math.inf, rng, 1) for _ in range(200 * expected.total()))
    observed = Counter(frozenset(zip(tree.tail.tolist(), tree.head.tolist(), strict=True)) for tree in trees)
    assert observed.keys() == expected.keys()
    expected_counts = [200 * count for count in expected.values()]
    assert chisquare([observed[tree] for tree in expected], expected_counts).pvalue > 0.01


def test_random_walk_trapped_by_one_way_edges_is_aborted():
    ladder = nx.path_graph(80, nx.DiGraph)
    ladder.add_edges_from((79, node) for node in range(1, 79))
    assert solve(ladder, 0, [79], 100, method="reattachment", seed_tree="random", weight=None).cd == 79


@settings(max_examples=40)
@given(generate_cases(4, 6))
def test_cheapest_tree_is_minimum_steiner_tree(case):
    expected_cost = min(tree.size(case.cost) for tree in reference.enumerate_trees(*case[:3]))
    assert find_cheapest_tree(case.to_problem()).cost == pytest.approx(expected_cost)


def test_steiner_approximation_is_within_two_percent_on_average(monkeypatch):
    instances = [random_instance(20, 7, seed=seed) for seed in range(8)]
    cases = [GraphCase(graph, [start], targets, math.inf, "weight") for graph, start, targets, _ in instances]
    exact = np.array([find_cheapest_tree(case.to_problem()).cost for case in cases])
    monkeypatch.setattr(dreyfus_wagner, "MAX_TARGETS", 2)
    ratios = np.array([find_cheapest_tree(case.to_problem()).cost for case in cases]) / exact
    assert ratios.min() >= 1 - 1e-9
    assert ratios.mean() < 1.02


def make_collinear_case():
    return GraphCase(grid(30, 30), [(0, 15)], [(10, 15), (20, 15), (29, 15)], 33.0, "weight")


def test_steiner_seed_keeps_targets_as_leaves_if_budget_allows():
    problem = make_collinear_case().to_problem()
    assert build_steiner_seed(problem, 29.0).rank.n_forced == 2
    assert build_steiner_seed(problem, 33.0).rank.n_forced == 0


@pytest.mark.parametrize("seed_tree", ["mst", "random", "steiner"])
def test_solve_returns_valid_tree_if_seed_exceeds_budget(seed_tree):
    case = make_collinear_case()
    reference.assert_valid_solution(case.solve(method="reattachment", seed_tree=seed_tree), *case)


def test_random_sampling_warns_if_no_sample_is_within_budget():
    case = make_collinear_case()
    with pytest.warns(CdgeoWarning, match="No random tree fitted"):
        reference.assert_valid_solution(case.solve(method="random", restarts=10), *case)


def test_search_starts_from_given_seed_tree():
    problem = make_collinear_case().to_problem()
    cheapest = find_cheapest_tree(problem)
    result = search_graph(problem, 40, "reattachment", SearchOptions(), seed_tree=cheapest)
    assert result.history[0].edge.tolist() == cheapest.edge.tolist()
