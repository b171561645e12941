"""Layout optimization: analytic optima, generated sites, terrain, and infeasible rules."""

import math
import re
import warnings
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import LineString, box

from cdgeo import CdgeoWarning, NoLayoutError, RoadRules
from cdgeo.model.objective import ON_ROAD_OBJECTIVE, Objective
from cdgeo.optimization import sensitivity
from cdgeo.optimization.bounds.upper_bound import compute_site_upper_bound
from cdgeo.optimization.candidate import CandidatePlan
from cdgeo.optimization.layout import trace_route
from cdgeo.optimization.preprocessing import preprocess_problem
from cdgeo.optimization.sensitivity import analyze_sensitivity
from cdgeo.optimization.solve import optimize_layout
from cdgeo.parallel.runner import SearchOptions
from cdgeo.site.terrain.model import Raster, Terrain
from tests.crowded import generate_crowded_site
from tests.local_sites import build_local_site, build_test_problem

BOUNDARY = box(-500, -400, 500, 400)
FORK_SITE = build_local_site(BOUNDARY, [(-400, 0)], [(300, 100), (300, -100)])
# A corridor 8 m wide with a right angle, in which no bend of radius 12 m fits.
ELBOW_BOUNDARY = box(-100, -100, 100, 100)
ELBOW_CORRIDOR = LineString([(-200, 0), (0, 0), (0, 200)]).buffer(4, join_style="mitre")
ELBOW_SITE = build_local_site(ELBOW_BOUNDARY, [(-90, 0)], [(0, 90)], [ELBOW_BOUNDARY - ELBOW_CORRIDOR])


def preprocess_site(site, method="auto", terrain=None, tuning=None, **rules):
    cell = math.sqrt(site.boundary.area.sum() / 4000)
    problem = build_test_problem(site, method=method, cell=cell, tuning=tuning)
    return preprocess_problem(
        replace(problem, rules=RoadRules(**rules), terrain=terrain or Terrain()), SearchOptions()
    )


def analyze_layout(preprocessed, layout, budget, search_options=None):
    upper_bound = compute_site_upper_bound(preprocessed, budget)
    best = CandidatePlan(
        replace(preprocessed.problem, budget=budget), preprocessed.measure_layout(layout), layout
    )
    return analyze_sensitivity(
        preprocessed, layout, best, upper_bound, ON_ROAD_OBJECTIVE, search_options or SearchOptions()
    )


def make_raster(function):
    x, y = np.meshgrid(np.arange(-520, 530, 10.0), np.arange(-420, 430, 10.0))
    return Raster(-520, -420, 10, function(x, y).astype(float))


@pytest.fixture(scope="module")
def fork_problem():
    return preprocess_site(FORK_SITE)


def check_rules(site, layout):
    """Assert the rules with an independent implementation, and return the warning distances."""
    rules, roads = layout.rules, shapely.multilinestrings(layout.lines)
    blocked = shapely.union_all([*site.exclusions.geometry, *site.targets.geometry[site.targets.area > 0]])
    assert roads.is_simple
    assert site.boundary.union_all().covers(roads)
    assert blocked.is_empty or roads.distance(blocked) >= rules.width / 2

    graph = nx.DiGraph()
    for line in shapely.segmentize(layout.lines, rules.separation / 2):
        points = shapely.get_coordinates(line).round(6) @ [1, 1j]
        graph.add_weighted_edges_from(zip(points[:-1], points[1:], abs(np.diff(points)), strict=True))
    assert nx.is_branching(graph)
    nodes, two_way = np.array(graph), graph.to_undirected()
    for node in nodes:
        road_distances = nx.single_source_dijkstra_path_length(two_way, node, cutoff=4 * rules.separation)
        assert set(nodes[abs(nodes - node) < rules.separation]) <= road_distances.keys()
    for line in layout.lines:
        step = np.diff(shapely.get_coordinates(line) @ [1, 1j])
        turn = abs(np.angle(step[1:] / step[:-1]))
        assert (turn <= np.radians(5)).all()
        assert (rules.min_radius * turn <= 0.501 * (abs(step[1:]) + abs(step[:-1])) + 0.002).all()

    junctions = {n for n in graph if graph.out_degree(n) > 1 or not graph.in_degree(n)}
    for node in junctions:
        headings = np.sort(np.angle(np.array(two_way[node]) - node, deg=True))
        assert len(headings) <= 4
        assert np.diff(headings, append=headings[0] + 360).min() >= rules.junction_angle - 0.01
        near = nx.single_source_dijkstra_path_length(two_way, node, cutoff=rules.junction_spacing - 0.01)
        assert junctions & near.keys() == {node}

    warning_distances = []
    for target in layout.targets:
        node, length = nodes[abs(nodes - complex(*target)).argmin()], 0.0
        assert abs(node - complex(*target)) < 1e-5
        assert graph.out_degree(node) == 0
        while graph.in_degree(node) and graph.out_degree(node) < 2:
            ((node, _, weight),) = graph.in_edges(node, data="weight")
            length += weight
        warning_distances.append(length)
    return warning_distances


def test_cheapest_network_equals_steiner_tree(fork_problem):
    assert fork_problem.cheapest_new_layout.cost == pytest.approx(700 + 100 * math.sqrt(3), rel=1e-3)


def test_two_targets_without_obstacles_reach_optimum_near_upper_bound(fork_problem):
    # The fork lies x before the targets: 700 - x + 2 * hypot(x, 100) = 1000.
    optimum = math.hypot((600 + math.sqrt(600**2 + 12 * 50_000)) / 6, 100)
    layout = optimize_layout(fork_problem, 1000, SearchOptions(restarts=2))
    assert layout.cost <= 1000
    assert 0.995 * optimum <= min(check_rules(FORK_SITE, layout)) <= optimum
    assert optimum <= compute_site_upper_bound(fork_problem, 1000) <= 1.15 * optimum
    constraint = analyze_layout(fork_problem, layout, 1000)
    assert (constraint.cause, constraint.options) == ("budget", "--budget 1300m")


def test_budget_beyond_detour_limit_is_not_spent():
    fork_problem = preprocess_site(FORK_SITE, max_winding=None)
    layout = optimize_layout(fork_problem, 10_000, SearchOptions(restarts=2))
    assert layout.score == pytest.approx(2 * math.hypot(700, 100), rel=0.005)
    assert layout.cost < 2.02 * layout.score
    assert analyze_layout(fork_problem, layout, 10_000).cause == "detour"


@pytest.mark.parametrize("limit", [1.05, 1.3])
def test_dedicated_approach_winding_reaches_but_does_not_exceed_limit(limit):
    preprocessed = preprocess_site(FORK_SITE, max_winding=limit)
    layout = optimize_layout(preprocessed, 10_000, SearchOptions(restarts=2))
    dedicated = layout.lines[[trace_route(layout.lines, end)[0] for end in layout.targets]]
    straight = shapely.distance(shapely.get_point(dedicated, 0), shapely.get_point(dedicated, -1))
    assert shapely.length(dedicated) / straight == pytest.approx(limit - 0.01, abs=0.0101)
    assert layout.score > 0.98 * limit * math.hypot(700, 100)


@pytest.mark.parametrize(
    ("needs_budget", "needs_detour", "trial_values", "detour_trials"),
    [
        (True, True, {"budget": 2600, "max_detour": 2.6}, 2),
        (False, True, {"max_detour": 2.6}, 2),
        (False, False, None, 1),
    ],
)
def test_sensitivity_relaxes_detour_alone_only_after_joint_gain(
    fork_problem, monkeypatch, needs_budget, needs_detour, trial_values, detour_trials
):
    calls = []

    def fake_search(analysis, budget, rules, objective, min_gain):
        calls.append((budget, *rules))
        has_gain = needs_detour and "max_detour" in rules and (budget > 2000 or not needs_budget)
        return replace(analysis.layout, score=analysis.layout.score * (1 + has_gain))

    monkeypatch.setattr(sensitivity._SensitivityAnalysis, "_search_layout", fake_search)
    at_detour_limit = replace(fork_problem, shortest_route_m=fork_problem.shortest_route_m / 2)
    layout = replace(fork_problem.cheapest_new_layout, cost=2000)
    assert analyze_layout(at_detour_limit, layout, 2000).trial_values == trial_values
    assert sum("max_detour" in trial for trial in calls) == detour_trials and len(set(calls)) == len(calls)


def test_optimize_layout_meets_goal_at_minimum_cost(fork_problem):
    layout = optimize_layout(fork_problem, math.inf, SearchOptions(restarts=2), Objective(goal=400.0))
    assert layout.score >= 400
    assert layout.cost == pytest.approx(700 - math.sqrt(400**2 - 100**2) + 800, rel=0.005)


def test_optimize_layout_accepts_minimum_budget_and_rejects_less(fork_problem):
    cheapest = fork_problem.cheapest_new_layout
    layout = optimize_layout(fork_problem, cheapest.cost, SearchOptions(restarts=1))
    assert layout.score >= cheapest.score * (1 - 1e-9)
    with pytest.raises(NoLayoutError, match="Use --budget 874m or more"):
        optimize_layout(fork_problem, 800, SearchOptions())


def test_optimize_layout_is_deterministic_per_seed(fork_problem):
    first, repeated, other = (
        optimize_layout(fork_problem, 1800, SearchOptions(restarts=1, seed=seed)).corners
        for seed in (4, 4, 5)
    )
    assert np.array_equal(first, repeated)
    assert not np.array_equal(first, other)


def test_immediately_cancelled_search_returns_valid_layout(fork_problem):
    layout = optimize_layout(fork_problem, 1500, SearchOptions(progress=lambda stage, done: True))
    assert layout.cost <= 1500
    assert min(check_rules(FORK_SITE, layout)) >= fork_problem.cheapest_new_layout.score * (1 - 1e-6)


def test_warm_start_does_not_bypass_stricter_detour_limit(fork_problem):
    relaxed = optimize_layout(fork_problem, 2600, SearchOptions(restarts=1))
    strict = optimize_layout(
        fork_problem.with_max_detour(1.2), 2600, initial=relaxed, options=SearchOptions(restarts=1)
    )
    assert relaxed.score > 1.2 * math.hypot(700, 100) >= strict.score > 800


@settings(max_examples=6)
@given(seed=st.integers(0, 10_000))
def test_crowded_site_layout_is_valid_and_within_upper_bound(seed):
    site = generate_crowded_site(seed)
    with warnings.catch_warnings(action="ignore", category=CdgeoWarning):
        preprocessed = preprocess_site(site)
    budget = 2 * preprocessed.cheapest_new_layout.cost
    layout = optimize_layout(preprocessed, budget, SearchOptions(restarts=1, seed=seed))
    assert check_rules(site, layout) == pytest.approx(layout.warning_distance_m, abs=0.01)
    assert shapely.length(layout.lines).sum() <= budget * (1 + 1e-9)
    upper_bound = compute_site_upper_bound(preprocessed, budget)
    assert preprocessed.cheapest_new_layout.score <= layout.score <= upper_bound


def test_advice_for_target_in_corridor_improves_score():
    site = build_local_site(box(-300, -9, 300, 9), [(-290, 0)], [(290, 0), (0, 0)])
    preprocessed = preprocess_site(site)
    layout = optimize_layout(preprocessed, 2000, SearchOptions(restarts=6))
    assert 5 < min(check_rules(site, layout)) < compute_site_upper_bound(preprocessed, 2000) < 65
    constraint = analyze_layout(preprocessed, layout, 2000)
    assert constraint.target == "T2"
    advised_site = preprocess_site(site, **constraint.trial_values)
    advised_layout = optimize_layout(advised_site, 2000, SearchOptions(restarts=2))
    assert advised_layout.score > 1.05 * layout.score


def test_sensitivity_attributes_suboptimal_layout_to_search(fork_problem):
    assert analyze_layout(fork_problem, fork_problem.cheapest_new_layout, 1300).cause == "search"


def test_interrupted_sensitivity_analysis_reports_no_cause(fork_problem):
    for search_options in SearchOptions(progress=lambda *_: True), SearchOptions(time_limit_s=1e-9):
        constraint = analyze_layout(fork_problem, fork_problem.cheapest_new_layout, 1300, search_options)
        assert (constraint.cause, constraint.evidence) == ("none", "trials_stopped")


def test_feasibility_search_stops_on_timeout_or_cancellation():
    for search_options, expected_message in (
        (SearchOptions(time_limit_s=1e-9), "--time-limit"),
        (SearchOptions(progress=lambda *_: True), "stopped"),
    ):
        with pytest.raises(NoLayoutError, match=expected_message):
            preprocess_problem(build_test_problem(ELBOW_SITE, cell=5), search_options)


def test_sensitivity_reports_grade_limit_for_ridge():
    # Both routes must use the only low-grade pass through a ridge. The other two rise at 13%.
    ridge = Terrain(
        make_raster(lambda x, y: 0.13 * np.clip(50 - abs(x - 150), 0, None) * np.clip(abs(y) / 60, 0.5, 1))
    )
    walls = [box(100, low, 200, high) for low, high in [(-400, -158), (-142, -8), (8, 142), (158, 400)]]
    site = build_local_site(
        BOUNDARY, [(-400, 0)], [(215, 150), (215, -150)], [*walls, box(230, -400, 500, 400)]
    )
    preprocessed = preprocess_site(site, terrain=ridge, max_detour=None, max_grade=0.1)
    layout = optimize_layout(preprocessed, 4000, SearchOptions(restarts=4))
    assert analyze_layout(preprocessed, layout, 4000).cause == "grade"


@pytest.mark.parametrize("near", [(0, 0), box(-20, -90, 100, 90)])
def test_roads_to_other_targets_satisfy_standoff_from_outline(near):
    preprocessed = preprocess_site(build_local_site(BOUNDARY, [(-400, 0)], [near, (400, 0)]), standoff=120)
    endpoint = shapely.Point(preprocessed.cheapest_new_layout.targets[0])
    geometry = preprocessed.problem.site.targets.geometry[0]
    others = [line for line in preprocessed.cheapest_new_layout.lines if line.distance(endpoint) > 0.01]
    assert 120 <= shapely.multilinestrings(others).distance(geometry) < 125


def test_movable_doors_give_adjacent_buildings_separate_roads():
    buildings = [box(200, 4, 300, 64), box(200, -64, 300, -4)]
    site = build_local_site(BOUNDARY, [(-400, 0)], buildings)
    layout = optimize_layout(preprocess_site(site), 1500, SearchOptions(restarts=2))
    assert min(check_rules(site, layout)) > 740
    for building, door in zip(site.targets.geometry, shapely.points(layout.targets), strict=True):
        assert 3 <= building.distance(door) < 3.4
        # A road along the wall would have far more length inside this buffer.
        assert shapely.multilinestrings(layout.lines).intersection(building.buffer(6)).length < 20


def test_routes_to_noncritical_targets_are_nearly_straight():
    site = build_local_site(BOUNDARY, [(-400, 0)], [(-250, 60), (400, 250), (400, -250)])
    layout = optimize_layout(preprocess_site(site, max_winding=None), 4000, SearchOptions(restarts=2))
    for target in layout.targets[1:]:
        route = layout.lines[trace_route(layout.lines, target)]
        assert shapely.length(route).sum() < 1.12 * math.hypot(800, 250)


def test_default_grade_is_relaxed_to_at_most_fifteen_percent():
    tuning = {"lns.setbacks": 1, "lns.build_tries": 1}  # most attempts must fail

    def preprocess_ramp(grade):
        ramp = Terrain(make_raster(lambda x, y: grade * np.clip(x, -100, 100)))
        return preprocess_site(
            build_local_site(box(-300, -8, 300, 8), [(-290, 0)], [(290, 0)]), terrain=ramp, tuning=tuning
        )

    with pytest.warns(CdgeoWarning, match="default --max-grade 10%"):
        preprocessed = preprocess_ramp(0.12)
    assert (preprocessed.rules.max_grade, preprocessed.relaxed_rules) == (0.125, {"max_grade": 0.1})
    with pytest.raises(NoLayoutError, match=r"from target 'T1' \(longitude.*15%.*with --max-grade 25%"):
        preprocess_ramp(0.23)


def test_infeasible_default_rule_is_relaxed_with_warning():
    with pytest.warns(CdgeoWarning, match=r"default --min-radius 12m .* so --min-radius [\d.]+m is used"):
        preprocessed = preprocess_site(ELBOW_SITE)
    assert 3 < preprocessed.rules.min_radius < 12
    check_rules(ELBOW_SITE, preprocessed.cheapest_new_layout)


def test_infeasible_explicit_rule_raises_with_location_and_feasible_value():
    with pytest.raises(NoLayoutError, match=r"--min-radius 30m .* 'T1' \(longitude 1[45]\.") as error:
        preprocess_site(ELBOW_SITE, min_radius=30)
    feasible_radius_m = float(re.search(r"One exists with --min-radius ([\d.]+)m", str(error.value))[1])
    assert preprocess_site(ELBOW_SITE, min_radius=feasible_radius_m).rules.min_radius == feasible_radius_m


def test_roads_avoid_steep_hill_and_cost_their_slope_length():
    def compute_elevation(x, y):
        return 0.05 * x + 60 * np.exp(-(x**2 + y**2) / 2 / 90**2)

    preprocessed = preprocess_site(FORK_SITE, terrain=Terrain(make_raster(compute_elevation)))
    layout = optimize_layout(preprocessed, 1700, SearchOptions(restarts=1))
    slope_length_m = 0.0
    for line in shapely.segmentize(layout.lines, 5):
        xy = shapely.get_coordinates(line)
        run, rise = np.hypot(*np.diff(xy, axis=0).T), np.diff(compute_elevation(*xy.T))
        assert (abs(rise) <= 0.115 * run).all()  # the raster is coarser than the function
        slope_length_m += np.hypot(run, rise).sum()
    assert layout.cost == pytest.approx(slope_length_m, rel=2e-4)
    assert layout.cost > shapely.length(layout.lines).sum() + 1


@pytest.mark.parametrize("method", ["auto", "reattachment"])
def test_cheapest_network_avoids_high_cost_area(method):
    cost_factor = make_raster(lambda x, y: 1 + 20 * ((abs(x + 100) < 100) & (y > -200)))
    cheapest = preprocess_site(FORK_SITE, method, Terrain(factor=cost_factor)).cheapest_new_layout
    assert not shapely.multilinestrings(cheapest.lines).intersects(box(-180, -180, -20, 400))
    assert cheapest.cost < 1200


def test_single_target_at_minimum_budget_reaches_upper_bound():
    site = build_local_site(BOUNDARY, [(-400, 3)], [(300, 77)], [box(-50, -100, 50, 200)])
    preprocessed = preprocess_site(site)
    budget = preprocessed.cheapest_new_layout.cost
    layout = optimize_layout(preprocessed, budget, SearchOptions(restarts=1))
    assert compute_site_upper_bound(preprocessed, budget) == pytest.approx(layout.score)
