"""Tests that the upper bound is never below the optimum, and is tight in known cases."""

import math
from unittest.mock import patch

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cdgeo.errors import NoLayoutError
from cdgeo.graph import ceiling, grid, solve
from cdgeo.graph.bounds import dreyfus_wagner
from cdgeo.graph.bounds.steiner import find_cheapest_tree
from cdgeo.graph.bounds.upper_bound import compute_upper_bound
from cdgeo.graph.search.methods import search_graph
from cdgeo.parallel.runner import SearchOptions
from tests.graph.cases import GraphCase, allow_forced_targets, generate_cases

pytestmark = allow_forced_targets


@settings(max_examples=200)
@given(generate_cases(4, 11), st.sampled_from([2, 10]))
def test_upper_bound_holds_with_subset_of_targets(case, max_targets):
    with patch.object(dreyfus_wagner, "MAX_TARGETS", max_targets):
        assert ceiling(*case[:4], cost=case.cost) >= case.solve(method="exact").cd * (1 - 1e-12)


@given(generate_cases(4, 11), st.lists(st.floats(0.1, 3), min_size=4, max_size=4))
def test_upper_bound_holds_with_unequal_target_weights(case, target_weights):
    problem = case.to_problem(target_weights[: len(case.targets)])
    optimum = search_graph(problem, case.budget, "exact", SearchOptions()).tree
    assert optimum.score == pytest.approx(min(optimum.unique_distance / problem.target_weights))
    assert compute_upper_bound(problem, case.budget) >= optimum.score * (1 - 1e-12)


@given(generate_cases(4, 11))
def test_upper_bound_holds_with_zero_cost_edges(case):
    for index, (*_, data) in enumerate(case.graph.edges(data=True)):
        data[case.cost] *= index % 2
    assert math.inf > ceiling(*case[:4], cost=case.cost) >= case.solve(method="exact").cd * (1 - 1e-12)


def test_upper_bound_deducts_cost_of_shared_path():
    graph = grid(9, 9)
    nx.add_path(graph, ["gate", "bridge", (4, 0)], weight=10)
    assert ceiling(graph, "gate", [(0, 8), (8, 8)], 60) == pytest.approx((60 - 20) / 2)


def test_upper_bound_with_two_starts_has_no_shared_cost():
    line = nx.path_graph(21)
    assert ceiling(line, [0, 20], [4, 16], 8, weight=None) == pytest.approx(4)


def test_upper_bound_is_zero_if_target_dominates_another():
    assert ceiling(nx.path_graph(9), 0, [4, 8], math.inf, weight=None) == 0


def test_upper_bound_stays_tight_with_one_zero_cost_edge():
    graph = grid(9, 9, triangulated=False)
    nx.set_edge_attributes(graph, 1.0, "price")
    graph.edges[(4, 4), (4, 5)]["price"] = 0.0
    assert ceiling(graph, (0, 0), [(8, 0), (0, 8)], 30, cost="price") == pytest.approx(16)


def test_upper_bound_increases_with_budget():
    targets = [(19, 3), (15, 18), (2, 17), (9, 9)]
    problem = GraphCase(grid(20, 20), [(0, 0)], targets, 0, "weight").to_problem()
    min_cost = find_cheapest_tree(problem).cost
    bounds = [compute_upper_bound(problem, min_cost * multiple) for multiple in (0.9, 1.1, 1.5, 2, 4)]
    assert bounds[0] == 0
    assert bounds == sorted(set(bounds))


@pytest.mark.parametrize("call", [ceiling, solve])
def test_budget_below_cheapest_tree_is_proved_infeasible(call):
    with pytest.raises(NoLayoutError, match=r"No layout exists.*budget to 5\.65686,"):
        call(grid(5, 5), (0, 0), [(4, 4), (2, 2)], 5.6)


def test_solve_distinguishes_unproved_from_proved_infeasibility():
    star = nx.star_graph(12)
    with pytest.raises(NoLayoutError, match=r"No layout was found.*may exist.*budget to 12,"):
        solve(star, 0, range(1, 13), 11, weight=None)
    with pytest.raises(NoLayoutError, match="No layout exists"):
        solve(star, 0, range(1, 13), 9, weight=None)
