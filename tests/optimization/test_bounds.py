"""Each upper bound in isolation, against analytic layouts and against searches on generated sites."""

import math
import warnings

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import box

import cdgeo
from cdgeo.model.objective import Objective
from cdgeo.optimization.bounds.bends import compute_radius_bound
from cdgeo.optimization.bounds.bottlenecks import compute_bottleneck_bound, compute_door_bound
from cdgeo.optimization.bounds.offroad_distance import compute_offroad_bound
from cdgeo.optimization.bounds.trunk import (
    DEDICATED_GROWTH,
    SHARED_GROWTH,
    _compute_greedy_length,
    compute_trunk_bound,
)
from cdgeo.optimization.bounds.upper_bound import (
    compute_basic_bound,
    compute_site_upper_bound,
    validate_upper_bound,
)
from cdgeo.optimization.solve import optimize_layout
from cdgeo.parallel.runner import SearchOptions
from cdgeo.site.terrain.model import Terrain
from tests.crowded import generate_crowded_site
from tests.local_sites import build_local_site
from tests.optimization.test_solve import BOUNDARY, make_raster, preprocess_site


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), n_targets=st.integers(1, 9))
def test_trunk_bound_holds_for_random_straight_line_trees(seed, n_targets):
    rng = np.random.default_rng(seed)
    forks = np.cumsum(rng.uniform(-300, 500, (n_targets, 2)) @ [1, 1j])
    forks[-1] = forks[max(n_targets - 2, 0)] * (n_targets > 1)  # the last two roads share one fork
    target_weights = rng.uniform(0.5, 1, n_targets)
    ends = forks + 200 * target_weights * np.exp(2j * np.pi * rng.random(n_targets))
    length = abs(np.diff(forks, prepend=0)).sum() + 200 * target_weights.sum()
    doors = shapely.points(ends.real, ends.imag)
    assert compute_trunk_bound(np.zeros((1, 2)), doors, target_weights, length, 1e9) >= 200


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), trunk=st.floats(0, 600), middle=st.floats(0, 20))
def test_trunk_bound_is_tight_for_steiner_tree(seed, trunk, middle):
    """The three dedicated approaches are equal and all roads meet at 120°, so the tree is shortest."""
    heading, left = np.exp(2j * np.pi * np.random.default_rng(seed).random()), np.exp(1j * np.pi / 3)
    second = trunk + middle * left
    ends = heading * np.array([trunk + 200 / left, second + 200, second + 200 * left**2])
    doors, length = shapely.points(ends.real, ends.imag), trunk + middle + 600
    bound = compute_trunk_bound(np.zeros((1, 2)), doors, np.ones(3), length, 1e9)
    assert 200 <= bound < 200 + 0.1 * length / 3


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), n_targets=st.integers(1, 5))
def test_trunk_bound_skips_grid_only_if_grid_cannot_tighten_it(seed, n_targets):
    rng = np.random.default_rng(seed)
    starts, doors = rng.uniform(0, 900, (2, 2)), shapely.points(rng.uniform(0, 900, (n_targets, 2)))
    target_weights, initial_bound = rng.uniform(0.5, 1, n_targets), rng.uniform(20, 400)
    length = _compute_greedy_length(starts, doors, initial_bound * target_weights)
    start_distances = shapely.distance(shapely.multipoints(starts), doors)
    assert length <= np.maximum(start_distances, initial_bound * target_weights).sum() + 1e-9
    assert compute_trunk_bound(starts, doors, target_weights, length, 1e9) >= initial_bound * (1 - 1e-9)


def test_grid_rounding_growth_is_within_growth_constants():
    offsets = np.linspace(0, 3, 61)[:, None, None] + 1j * np.linspace(0, 3, 61)[:, None]
    steps = (np.arange(20) + 0.5) / 20
    shifted = offsets + (steps[:, None] + 1j * steps).ravel()
    growth = np.hypot(np.floor(shifted.real), np.floor(shifted.imag)) - abs(offsets)
    assert growth.mean(axis=2).max() <= SHARED_GROWTH
    assert np.maximum(growth, 0).mean(axis=2).max() <= DEDICATED_GROWTH


@pytest.mark.parametrize("gap", [10, 16, 20])
def test_radius_bound_for_target_near_start_equals_short_arc(gap):
    site = build_local_site(BOUNDARY, [(-400, 0)], [(-400 + gap, 0), (300, 0)])
    preprocessed = preprocess_site(site, min_radius=12)
    arc = 24 * math.asin(gap / 24)
    assert compute_radius_bound(preprocessed) == pytest.approx(arc)
    assert compute_site_upper_bound(preprocessed, 3000) == pytest.approx(arc)
    assert 0.97 * arc < optimize_layout(preprocessed, 3000, SearchOptions(restarts=2)).score <= arc


def test_radius_bound_increases_if_long_arc_or_fork_is_feasible():
    site = build_local_site(BOUNDARY, [(-400, 0)], [(-384, 0), (300, 0)])
    # The long arc is 58 m.
    assert compute_radius_bound(preprocess_site(site, min_radius=12, max_detour=4)) == math.inf
    with_fork = preprocess_site(site, min_radius=12, junction_spacing=5)
    assert compute_radius_bound(with_fork) == pytest.approx(2 * 16 - 5)


def test_upper_bound_for_adjacent_buildings_allows_any_door():
    site = build_local_site(BOUNDARY, [(-400, 0)], [box(200, 4, 300, 64), box(200, -64, 300, -4)])
    preprocessed = preprocess_site(site)
    assert compute_site_upper_bound(preprocessed, 1500) == pytest.approx(750)


def test_upper_bound_includes_low_cost_strips_between_mesh_nodes():
    strips = Terrain(factor=make_raster(lambda x, y: np.where(abs(abs(y) - 100) < 15, 0.2, 1)))
    site = build_local_site(BOUNDARY, [(-400, 0)], [(300, 100), (300, -100)])
    preprocessed = preprocess_site(site, terrain=strips)
    # Analytic cost: 100 m at cost factor 1 to each strip, and 700 m along it.
    assert compute_site_upper_bound(preprocessed, 2 * (100 + 0.2 * 700)) >= 800


def test_bottleneck_bound_tightens_detour_bound_at_shared_gap():
    walls = [box(0, 6, 20, 400), box(0, -400, 20, -6)]
    site = build_local_site(BOUNDARY, [(-400, 0)], [(200, 200), (200, -200)], walls)
    preprocessed = preprocess_site(site, max_detour=1.2)
    detour_bound = compute_basic_bound(preprocessed, math.inf)
    score = optimize_layout(preprocessed, 5000, SearchOptions(restarts=1)).score
    assert score < compute_bottleneck_bound(preprocessed, detour_bound) < detour_bound - 350


def test_offroad_bound_matches_clearance_beside_bypassed_target():
    site = build_local_site(box(-400, -100, 400, 100), [(-390, 0)], [(0, 0), (390, 0)])
    preprocessed = preprocess_site(site)
    assert 100 < compute_offroad_bound(preprocessed) < 125


@settings(max_examples=5)
@given(seed=st.integers(0, 10_000))
def test_search_on_crowded_site_stays_within_every_bound(seed, short_runs):
    site = generate_crowded_site(seed, extent_m=300, n_targets=4)
    with warnings.catch_warnings(action="ignore", category=cdgeo.CdgeoWarning):
        preprocessed = preprocess_site(site)
    budget, starts = 1.6 * preprocessed.cheapest_new_layout.cost, preprocessed.cheapest_new_layout.starts
    on_road, offroad = (
        optimize_layout(
            preprocessed, budget, SearchOptions(restarts=10), Objective.from_name(objective_name, 2.0)
        )
        for objective_name in ("road", "offroad")
    )
    assert on_road.score <= compute_basic_bound(preprocessed, budget) * (1 + 1e-9)
    assert on_road.score <= min(
        compute_radius_bound(preprocessed),
        compute_door_bound(preprocessed),
        compute_bottleneck_bound(preprocessed, 1e9),
    )
    doors, target_weights = preprocessed.door_geometries, preprocessed.problem.target_weights
    assert on_road.score <= compute_trunk_bound(starts, doors, target_weights, budget, 1e9) * (1 + 1e-9)
    assert offroad.offroad_estimate / 2 <= compute_offroad_bound(preprocessed)


def test_validate_upper_bound_returns_none_and_logs_if_exceeded(logged_errors):
    assert validate_upper_bound(100.0, 99.0, "warning distance") == 100
    assert validate_upper_bound(100.0, 101.0, "warning distance") is None
    assert "above its upper bound of 100.0" in logged_errors.pop().getMessage()
