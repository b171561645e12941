"""Tests that the per-tile buffer distances match shapely's."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from cdgeo.arrays import as_xy
from cdgeo.jit import lean_kernel
from cdgeo.optimization.search.routing.tiles import AVOID, JOIN, add_capsule, allocate_buffers, mark_tile
from tests.local_sites import build_local_site
from tests.optimization.test_solve import BOUNDARY, preprocess_site


@lean_kernel
def mark_all_tiles(graph, buffers, segments, radius_m):
    for i in range(len(segments)):
        add_capsule(buffers, AVOID, segments[i, 0], segments[i, 1], radius_m, 1.0)
    for tile in range(len(buffers.is_marked)):
        mark_tile(graph, buffers, tile)


@pytest.fixture(scope="module")
def graph():
    site = build_local_site(BOUNDARY, [(-400, 0)], [(300, 100)], [shapely.box(0, -50, 90, 40)])
    return preprocess_site(site).solver.data.graph


@given(seed=st.integers(0, 10**6), radius_m=st.floats(1, 300))
def test_mark_tile_sets_nearest_capsule_distance_within_radius(graph, seed, radius_m):
    segments = np.random.default_rng(seed).uniform(-600, 600, (4, 2, 2))
    buffers = allocate_buffers(graph, len(segments))
    mark_all_tiles(graph, buffers, segments @ [1, 1j], radius_m)
    distances = shapely.distance(
        shapely.points(as_xy(graph.nodes)), shapely.multilinestrings(shapely.linestrings(segments))
    )
    np.testing.assert_allclose(
        buffers.nearest["distance"][:, AVOID], np.where(distances < radius_m, distances, np.inf), atol=1e-9
    )
    assert np.isinf(buffers.nearest["distance"][:, JOIN]).all()
