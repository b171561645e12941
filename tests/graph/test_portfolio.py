"""Tests that the default search is valid, near the upper bound, and independent of the executor."""

import math
import multiprocessing
import random
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import pairwise
from unittest.mock import patch

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings

from cdgeo.graph import grid, random_instance, solve
from cdgeo.graph.bounds.steiner import find_cheapest_tree
from cdgeo.graph.search import portfolio
from cdgeo.graph.search.methods import search_graph
from cdgeo.parallel.runner import SearchOptions
from tests.graph import reference
from tests.graph.cases import GraphCase, allow_forced_targets, generate_cases, make_case

pytestmark = allow_forced_targets


def solve_by_annealing(case, **options):
    """Solve `case` without the exact method, which would otherwise solve a graph this small."""
    with patch.object(portfolio, "TINY_LOG_TREE_COUNT", -1):
        return case.solve(**options)


@settings(max_examples=25)
@given(generate_cases(6, 20))
def test_auto_result_is_valid_and_between_reattachment_and_upper_bound(case):
    result = solve_by_annealing(case, restarts=2)
    reference.assert_valid_solution(result, *case)
    assert not case.solve(method="reattachment").beats(result)
    assert result.cd <= result.ceiling * (1 + 1e-9)
    assert all(after.beats(before) for before, after in pairwise(result.history))


def test_annealing_finds_optimum_on_most_small_graphs():
    is_optimal = []
    for seed in range(12):
        options = {"directed": seed % 2, "n_starts": 1 + seed % 3 // 2, "n_targets": 2 + seed % 2}
        case = make_case(seed, 13, **options, priced=seed % 4 < 2, budget_factor=[1.5, 3, None][seed % 3])
        is_optimal.append(solve_by_annealing(case).cd >= case.solve(method="exact").cd - 1e-9)
    assert sum(is_optimal) >= 11


def test_auto_solves_tiny_graph_exactly():
    instance = random_instance(4, 2, triangulated=False)._replace(budget=math.inf)
    result = solve(*instance)
    assert result.cd == result.ceiling == solve(*instance, method="exact").cd


def test_auto_approaches_upper_bound_on_paper_grids():
    results = [solve(*random_instance(15, 8, seed=seed), restarts=2) for seed in (0, 1)]
    assert np.mean([result.cd / result.ceiling for result in results]) > 0.95


def test_auto_approaches_upper_bound_at_tight_budget():
    case = GraphCase(grid(50, 50), [(0, 20)], [(45, 3), (48, 30), (30, 47), (25, 22)], 0, "weight")
    case = case._replace(budget=1.25 * find_cheapest_tree(case.to_problem()).cost)
    result = case.solve(restarts=1)
    reference.assert_valid_solution(result, *case)
    assert result.cd > 0.95 * result.ceiling


def test_auto_approaches_upper_bound_with_one_way_streets():
    rng, streets = random.Random(0), nx.DiGraph()
    for u, v in nx.grid_2d_graph(20, 20).edges:
        arcs = rng.sample([(u, v), (v, u)], rng.choice([0, 1, 2, 2, 2, 2]))
        streets.add_edges_from(arcs, weight=rng.uniform(50, 150))
    result = solve(streets, (0, 10), [(18, 2), (17, 17), (9, 18), (10, 4)], 8000, restarts=2)
    assert result.cd > 0.95 * result.ceiling


def test_unique_distances_are_proportional_to_target_weights():
    case = GraphCase(grid(12, 12), [(0, 6)], [(9, 2), (9, 10)], 45, "weight")
    problem = case.to_problem(target_weights=[1, 0.5])
    tree = search_graph(problem, case.budget, "auto", SearchOptions(restarts=1)).tree
    assert tree.unique_distance == pytest.approx([30, 15], rel=0.02)


def test_auto_stops_at_upper_bound():
    graph = grid(12, 12, triangulated=False)
    result = solve(graph, (0, 0), [(8, 0), (0, 8)], 28, restarts=200, progress=make_progress_check(0.5))
    assert result.cd == pytest.approx(result.ceiling) == 14


def make_progress_check(max_fraction):
    def check_progress(stage, fraction):
        assert fraction < max_fraction or fraction == 1

    return check_progress


@pytest.fixture(scope="module")
def process_pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize(("method", "restarts"), [("auto", 2), ("reattachment", 12), ("random", 120)])
def test_same_seed_gives_same_tree_on_every_executor(method, restarts, process_pool):
    instance = random_instance(6, 3, seed=5)

    def compute_tree_edges(**options):
        return set(solve(*instance, method=method, restarts=restarts, **options).tree.edges)

    expected = compute_tree_edges()
    with ThreadPoolExecutor(3) as thread_pool:
        assert compute_tree_edges(executor=thread_pool) == expected
    assert compute_tree_edges(executor=process_pool) == expected
    assert compute_tree_edges(seed=1) != expected


@pytest.mark.parametrize("method", ["auto", "reattachment", "random"])
def test_progress_callback_cancels_search_before_time_limit(method):
    graph, start, targets, budget = random_instance(15, 8)
    calls = []

    def record_progress(stage, fraction):
        calls.append((threading.current_thread(), fraction))
        return len(calls) >= 3

    result = solve(graph, start, targets, budget, method=method, time_limit=3600, progress=record_progress)
    reference.assert_valid_solution(result, graph, [start], targets, budget)
    threads, fractions = zip(*calls, strict=True)
    assert set(threads) == {threading.current_thread()}
    assert list(fractions) == sorted(fractions)


@pytest.mark.parametrize("method", ["auto", "reattachment", "random"])
@pytest.mark.filterwarnings("ignore:No random tree")
def test_solve_with_zero_time_limit_returns_valid_tree(method):
    graph, start, targets, budget = random_instance(15, 8)
    result = solve(graph, start, targets, budget, method=method, time_limit=0)
    reference.assert_valid_solution(result, graph, [start], targets, budget)
