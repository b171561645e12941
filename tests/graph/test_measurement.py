"""Tests of `measure` on any graph, and of `reduce_to_tree`."""

import networkx as nx
import pytest
from hypothesis import given

from cdgeo.graph import measure, reduce_to_tree, unique_distances
from tests.graph import reference
from tests.graph.cases import generate_cases


def build_digraph(*edges):
    graph = nx.DiGraph()
    graph.add_weighted_edges_from(edges)
    return graph


def test_measure_uses_minimum_over_routes():
    graph = build_digraph(("s", "x", 1), ("x", "a", 4), ("x", "y", 1), ("y", "a", 2), ("y", "b", 5))
    metrics = measure(graph, "s", ["a", "b"])
    assert metrics.unique == {"a": 2, "b": 5}
    assert metrics.last_deceptive == {"a": "y", "b": "y"}
    assert (metrics.cd, metrics.forced) == (2, [])


def test_measure_marks_targets_on_cycle_as_forced():
    metrics = measure(build_digraph(("s", "a", 1), ("a", "b", 1), ("b", "a", 1), ("s", "c", 3)), "s", "abc")
    assert metrics.unique == {"a": 0, "b": 0, "c": 3}
    assert metrics.forced == ["a", "b"]


def test_measure_does_not_force_target_on_zero_length_branch():
    metrics = measure(build_digraph(("s", "x", 1), ("x", "a", 0), ("x", "b", 2)), "s", "ab")
    assert (metrics.cd, metrics.forced, metrics.last_deceptive["a"]) == (0, [], "x")


def test_unique_distance_of_single_target_is_route_length():
    graph = build_digraph(("s", "x", 1), ("x", "a", 2), ("s", "a", 7))
    assert unique_distances(graph, "s", ["a"]) == {"a": 3}


def test_unique_distance_uses_shortest_parallel_edge():
    graph = nx.MultiDiGraph(build_digraph(("s", "a", 5), ("s", "b", 4)))
    graph.add_edge("s", "a", weight=3)
    assert unique_distances(graph, "s", "ab") == {"a": 3, "b": 4}


@given(generate_cases(4, 8))
def test_unique_distances_on_digraphs_match_reference(case):
    graph = nx.DiGraph(case.graph.edges(data=True))
    graph.add_edges_from((0, node, {"weight": 9}) for node in case.targets if not nx.has_path(graph, 0, node))
    expected = reference.compute_unique_distances(graph, case.starts, case.targets)
    assert unique_distances(graph, case.starts, case.targets) == pytest.approx(expected)


@given(generate_cases(4, 12))
def test_measure_is_equal_on_directed_and_undirected_tree(case):
    solution = reduce_to_tree(case.graph, case.starts, case.targets)
    for tree in (solution.tree, solution.tree.to_undirected()):
        metrics = measure(tree, case.starts, case.targets)
        assert metrics.unique == pytest.approx(solution.unique)
        assert metrics.forced == solution.forced


@given(generate_cases(4, 12))
def test_reduce_to_tree_never_lowers_cd_or_raises_cost(case):
    solution = reduce_to_tree(case.graph, case.starts, case.targets, cost=case.cost)
    reference.assert_valid_solution(
        solution, case.graph, case.starts, case.targets, case.graph.size(case.cost), case.cost
    )
    assert solution.cd >= measure(case.graph, case.starts, case.targets).cd - 1e-9
