"""Tests of the exact method against brute-force enumeration."""

import math

import networkx as nx
import pytest
from hypothesis import given, settings

from cdgeo.errors import InputError, NoLayoutError
from cdgeo.graph import grid, solve
from cdgeo.graph.search import methods
from tests.graph import reference
from tests.graph.cases import allow_forced_targets, generate_cases

pytestmark = allow_forced_targets


@settings(max_examples=60)
@given(generate_cases(4, 6))
def test_exact_method_matches_enumerated_optimum(case):
    result = case.solve(method="exact")
    reference.assert_valid_solution(result, *case)
    max_cost = case.budget * (1 + 1e-12)
    trees = [tree for tree in reference.enumerate_trees(*case[:3]) if tree.size(case.cost) <= max_cost]
    expected = max(reference.compute_rank(tree, case.starts, case.targets, case.cost) for tree in trees)
    assert reference.compute_rank(result.tree, case.starts, case.targets, case.cost) == expected
    assert result.ceiling == result.cd


def test_exact_method_with_one_target_finds_longest_path():
    assert solve(grid(4, 4, triangulated=False), (0, 0), [(3, 0)], math.inf, method="exact").cd == 15


def test_exact_method_accepts_large_graph_with_few_trees():
    assert solve(nx.cycle_graph(2000), 0, [900, 1100], math.inf, method="exact", weight=None).cd == 900


def test_exact_method_rejects_large_grid_before_search(monkeypatch):
    monkeypatch.delattr(methods, "find_optimal_tree")
    with pytest.raises(InputError, match=r'too many trees.*method="auto"'):
        solve(grid(15, 15), (0, 0), [(14, 14), (0, 14)], math.inf, method="exact")


def test_exact_method_aborts_at_step_limit(monkeypatch):
    monkeypatch.setattr(methods, "EXACT_MAX_STEPS", 100_000)
    with pytest.raises(InputError, match="too many trees"):
        solve(grid(6, 6, triangulated=False), (0, 0), [(5, 5), (0, 5)], math.inf, method="exact")


def test_exact_method_raises_for_infeasible_budget():
    with pytest.raises(NoLayoutError, match=r"No layout exists.*budget to 3,"):
        solve(nx.cycle_graph(7), 0, [2, 3], 2.9, method="exact", weight=None)
