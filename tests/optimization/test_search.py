"""Tests of the search kernels against brute force and shapely."""

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import box

from cdgeo import NoLayoutError, RoadRules
from cdgeo.arrays import as_xy
from cdgeo.jit import lean_kernel
from cdgeo.optimization.preprocessing import preprocess_problem
from cdgeo.optimization.search import rounds, solver
from cdgeo.optimization.search.constraints.separation import SEPARATION_RATE, compute_segment_shortfall
from cdgeo.optimization.search.geometry.alignment import measure_tree, roll_back_changes, update_alignment
from cdgeo.optimization.search.geometry.convert import convert_to_corners, convert_to_vertices
from cdgeo.optimization.search.geometry.tree import COUNTERS, create_tree
from cdgeo.optimization.search.lns import LnsRun
from cdgeo.optimization.search.moves.local_moves import apply_random_move
from cdgeo.optimization.search.moves.local_search import _sample_violating_vertex
from cdgeo.optimization.search.routing.dijkstra import detach_branch
from cdgeo.optimization.search.tuning import Tuning
from cdgeo.optimization.solve import optimize_layout
from cdgeo.optimization.verify import Violation
from cdgeo.parallel.runner import SearchOptions
from tests.local_sites import build_local_site, build_test_problem


@lean_kernel
def run_shortfall_kernel(p, p_far, q, q_far, road_m, separation_m):
    return compute_segment_shortfall(p, p_far, q, q_far, road_m, separation_m)


@settings(max_examples=300)
@given(seed=st.integers(0, 10**6))
def test_segment_shortfall_matches_brute_force_maximum(seed):
    rng = np.random.default_rng(seed)
    p, p_far, q, q_far = rng.uniform(0, 80, (4, 2)) @ [1, 1j]
    road_m = abs(q - p) * rng.uniform(1, 3)
    p_samples, q_samples = np.linspace(p, p_far, 200)[:, None], np.linspace(q, q_far, 200)
    required = np.minimum(20, SEPARATION_RATE * (road_m + abs(p_samples - p) + abs(q_samples - q)))
    expected = max((required - abs(p_samples - q_samples)).max(), 0)
    assert expected - 1e-9 <= max(run_shortfall_kernel(p, p_far, q, q_far, road_m, 20.0), 0) <= expected + 0.5


@pytest.fixture(scope="module")
def preprocessed():
    site = build_local_site(
        box(-200, -200, 200, 200), [(-190, 0)], [(150, 90), (150, -90)], [box(-80, -40, -40, 40)]
    )
    return preprocess_problem(build_test_problem(site, rules=RoadRules(), cell=8), SearchOptions())


def test_layout_metrics_match_line_lengths(preprocessed):
    layout = preprocessed.cheapest_new_layout
    assert layout.cost == pytest.approx(shapely.length(layout.lines).sum())
    assert sorted(layout.warning_distance_m) == pytest.approx(sorted(shapely.length(layout.lines[-2:])))


def test_corners_round_trip_through_vertices(preprocessed):
    corners = preprocessed.cheapest_new_layout.corners
    vertices = convert_to_vertices(corners, preprocessed.solver.data.initial_vertices)
    assert np.array_equal(convert_to_corners(vertices), corners)


@pytest.mark.parametrize("parent", [-5, 1, 3, 999, np.nan])
def test_convert_to_vertices_returns_none_for_invalid_parent(preprocessed, parent):
    corners = preprocessed.cheapest_new_layout.corners.copy()
    corners[3, 2] = parent
    assert convert_to_vertices(corners, preprocessed.solver.data.initial_vertices) is None


@lean_kernel
def run_sampling_kernel(tree, rng):
    return _sample_violating_vertex(tree, rng)


def test_sample_violating_vertex_skips_detached_branch(preprocessed):
    corners = [[-190, 0, -1, 0, 0, 0], [150, 90, 3, 0, 0, 0], [150, -90, 3, 0, 0, 0], [100, 0, 0, 0, 0, 0]]
    vertices = convert_to_vertices(np.array(corners, float), preprocessed.solver.data.initial_vertices)
    tree, (start, target, fork, unused) = create_tree(vertices, 1, np.zeros(1, COUNTERS)), (1, 2, 4, 5)
    # A piece in `tree.order` has a conflict with the target.
    tree.order[:2], tree.counters["attached"] = (start, unused), 2
    tree.vertices[["parent", "child", "conflict"]][unused] = -1, -1, target
    rng = np.random.default_rng(0)
    assert {target, fork} <= {run_sampling_kernel(tree, rng) for _ in range(100)}
    detach_branch(tree, fork)
    assert {run_sampling_kernel(tree, rng) for _ in range(100)} == {0}


@lean_kernel
def apply_and_revert_move(tree, context, vertex, rng):
    measure_tree(tree)
    is_applied = apply_random_move(tree, context, vertex, 1.0, rng)
    if is_applied:
        update_alignment(tree, context.rasters)
        measure_tree(tree)
    roll_back_changes(tree)
    return is_applied


def test_roll_back_changes_restores_vertices_and_order(preprocessed):
    data, rng = preprocessed.solver.data, np.random.default_rng(0)
    run = LnsRun(data, solver.MIN_COST_OBJECTIVE.compute_weights(data, None, 1.0), 0.0, [0])
    unaligned = convert_to_vertices(preprocessed.cheapest_new_layout.corners, data.initial_vertices)
    vertices = run.repair_layout(unaligned).vertices
    tree, move_count = create_tree(vertices, 9, np.zeros(1, COUNTERS)), 0
    used = np.flatnonzero(vertices["kind"])[1:]
    for vertex in rng.choice(used, 300):
        move_count += apply_and_revert_move(tree, data.context, vertex, rng)
        assert tree.vertices[used].tolist() == vertices[used].tolist()
        assert tree.order[: tree.counters["attached"][0]].tolist() == sorted(used, key=vertices["rank"].take)
    assert move_count > 50


def test_solver_logs_and_discards_layout_that_fails_verification(preprocessed, monkeypatch, logged_errors):
    monkeypatch.setattr(solver, "find_violations", lambda *_: iter([Violation("width", shapely.Point(1, 2))]))
    with pytest.raises(NoLayoutError):
        optimize_layout(preprocessed, 1000, SearchOptions(restarts=1))
    assert "failed verification of the rule 'width'" in logged_errors[0].getMessage()
    logged_errors.clear()


@pytest.mark.parametrize(("gain", "extra_rounds"), [(0.0, 0), (0.5, Tuning().rounds.extra_rounds)])
def test_search_adds_operations_and_rounds_only_while_score_improves(
    preprocessed, monkeypatch, gain, extra_rounds
):
    operation_counts = []

    def record_operation_count(current_round, softness, previous, leaders):
        operation_counts.append(current_round.operation_count * len(leaders))
        return gain, np.zeros(len(leaders))

    monkeypatch.setattr(rounds._Round, "compute_gain_and_lags", record_operation_count)
    optimize_layout(preprocessed, 900, SearchOptions(restarts=2))
    assert len(operation_counts) == Tuning().rounds.rounds + extra_rounds
    assert (operation_counts[-1] > operation_counts[0]) == bool(extra_rounds)


@pytest.mark.parametrize(("offset_m", "is_valid"), [(0.0, True), (0.013, False), (50.0, True)])
def test_fork_near_start_on_existing_road_violates_spacing(offset_m, is_valid):
    road = shapely.LineString([(-150, 0), (100, 0)])
    site = build_local_site(box(-200, -200, 200, 200), [(-150, 0)], [(100, 0), (-125, 150)], roads=[road])
    problem = build_test_problem(site, rules=RoadRules(separation=20), cell=20)
    data = preprocess_problem(problem, SearchOptions()).solver.data
    (start, end, side_target), fork = as_xy(data.initial_vertices["position"][1:]), 3 if offset_m else 0
    corners = [[*start, -1, 0, 0, 0], [*end, fork, 0, 1, 1], [*side_target, fork, 0, 0, 0]]
    corners += [[start[0] + offset_m, start[1], 0, 0, 1, 1]] * bool(offset_m)
    run = LnsRun(data, solver.MIN_COST_OBJECTIVE.compute_weights(data, None, 1.0), 0.0, [0])
    vertices = convert_to_vertices(np.array(corners), data.initial_vertices)
    assert bool(run.optimize_locally(vertices, 0, max_stalled_moves=0)) == is_valid


@pytest.mark.parametrize("side", [1, -1])
def test_hairpin_is_continuous_and_near_reversal_is_rejected(side):
    site = build_local_site(box(-200, -200, 200, 200), [(-150, 0)], [(-150, 30 * side)])
    problem = build_test_problem(site, rules=RoadRules(max_detour=None), cell=20)
    data = preprocess_problem(problem, SearchOptions()).solver.data
    start, end = as_xy(data.initial_vertices["position"][1:])
    run = LnsRun(data, solver.MIN_COST_OBJECTIVE.compute_weights(data, None, 1.0), 0.0, [0])

    def build_hairpin(apex_x, radius_m):
        corners = [
            [*start, -1, 0, 0, 0],
            [*end, 2, 0, 0, 0],
            [apex_x, (start[1] + end[1]) / 2, 0, radius_m, 0, 0],
        ]
        vertices = convert_to_vertices(np.array(corners), data.initial_vertices)
        return run.optimize_locally(vertices, 0, max_stalled_moves=0)

    _, _, target, bend = build_hairpin(1500, 13).vertices
    assert abs(target["begin"] - bend["end"]) < 1e-6
    assert build_hairpin(2500, 24) is None
