"""Noding: which lines of a road layer are connected, and where."""

import geopandas as gpd
import networkx as nx
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from shapely import LineString

from cdgeo.network.model import build_road_network

MAIN_ROAD = [(0, 0), (100, 0)]


def make_network(*lines, tolerance_m=2.0, **fields):
    roads = gpd.GeoDataFrame(fields, geometry=[LineString(line) for line in lines])
    return build_road_network(roads, tolerance_m=tolerance_m)


def count_components(network):
    return nx.number_connected_components(nx.Graph(zip(network.tail, network.head, strict=True)))


def list_junctions(network):
    return network.xy[network.compute_degrees() > 2].round(6).tolist()


def compute_total_length(network):
    return shapely.length(network.lines).sum()


def test_noding_connects_lines_at_shared_vertex():
    assert list_junctions(make_network([(0, 0), (40, 0), (100, 0)], [(40, 0), (40, 50)])) == [[40, 0]]


def test_noding_connects_crossing_lines():
    network = make_network(MAIN_ROAD, [(30, -10), (50, 10)])
    assert list_junctions(network) == [[40, 0]]
    assert len(network.lines) == 4


def test_noding_adds_node_at_self_intersection():
    assert list_junctions(make_network([(0, 0), (100, 0), (100, 50), (50, 50), (50, -50)])) == [[50, 0]]


@pytest.mark.parametrize("gap", [0, 1e-7, 0.01, 1.9])
def test_noding_extends_undershoot_within_tolerance(gap):
    network = make_network(MAIN_ROAD, [(40, 50), (40, gap)])
    assert list_junctions(network) == [[40, 0]]
    assert compute_total_length(network) == pytest.approx(150)
    assert len(network.lines) == 3


def test_noding_keeps_gap_above_tolerance():
    assert count_components(make_network(MAIN_ROAD, [(40, 50), (40, 2.1)])) == 2
    assert count_components(make_network(MAIN_ROAD, [(40, 50), (40, 2.1)], tolerance_m=3)) == 1


def test_noding_overshoot_creates_one_junction():
    network = make_network(MAIN_ROAD, [(40, 50), (41, -1)])
    assert list_junctions(network) == [[pytest.approx(40.98, abs=0.01), 0]]


def test_noding_connects_nearby_endpoints_once():
    network = make_network(MAIN_ROAD, [(101, 0.5), (200, 0)])
    assert len(network.lines) == 1


def test_noding_does_not_reconnect_roads_after_narrow_fork():
    network = make_network(MAIN_ROAD, [(40, 0), (46, 1)], [(46, 1), (100, 10)])
    assert list_junctions(network) == [[40, 0]]


def test_noding_preserves_segments_shorter_than_tolerance():
    network = make_network(*([(x, 0), (x + 0.5, 0)] for x in np.arange(0, 50, 0.5)))
    assert len(network.lines) == 1
    assert compute_total_length(network) == pytest.approx(50)


@pytest.mark.parametrize("bridge", [[(40, -20), (40, 20)], [(40, -20), (40, 0), (40, 20)]])
def test_noding_does_not_connect_bridge_to_road_below(bridge):
    assert count_components(make_network(MAIN_ROAD, bridge, separated=[False, True])) == 2


def test_noding_does_not_connect_line_ends_below_bridge():
    under = [(0, 0), (40, 0.5)], [(40, 0.5), (100, 0)]
    over = [(40.5, -20), (40.5, 1)], [(40.5, 1), (40.5, 20)]
    assert count_components(make_network(*under, *over, separated=[False, False, True, True])) == 2


def test_noding_connects_bridge_at_endpoints():
    assert list_junctions(make_network(MAIN_ROAD, [(40, 1), (40, 30)], separated=[False, True])) == [[40, 0]]


def test_noding_merges_duplicate_segments():
    network = make_network(MAIN_ROAD, [(100, 0), (0, 0)], [(20, 0), (130, 0)])
    assert compute_total_length(network) == pytest.approx(130)
    assert len(network.lines) == 1


def test_noding_merges_opposite_oneway_lines_into_two_way_edge():
    assert make_network(MAIN_ROAD, MAIN_ROAD[::-1], oneway=[True, True]).oneway.tolist() == [False]


def test_noding_preserves_oneway_direction_across_gaps():
    network = make_network([(100, 0), (50, 0)], [(49, 0), (0, 0)], oneway=[True, True])
    assert network.oneway.tolist() == [True]
    assert network.xy[[*network.tail, *network.head]].tolist() == [[100, 0], [0, 0]]


def test_noding_does_not_merge_converging_oneway_lines():
    assert len(make_network([(0, 0), (50, 0)], [(100, 0), (50, 0)], oneway=[True, True]).lines) == 2


def test_noding_ring_creates_one_self_loop():
    network = make_network([(0, 0), (50, 0), (50, 50), (0, 0)])
    assert network.tail.tolist() == network.head.tolist() == [0]


def test_split_at_points_adds_node_at_each_projection():
    points = shapely.points([(70, 5), (30, -5), (70, -9), (120, 0)])
    network, nodes = make_network(MAIN_ROAD).split_at_points(points)
    assert network.xy[nodes].tolist() == [[70, 0], [30, 0], [70, 0], [100, 0]]
    assert sorted(shapely.length(network.lines)) == [30, 30, 40]


grid_points = st.tuples(st.integers(0, 8), st.integers(0, 8)).map(lambda xy: (25.0 * xy[0], 25.0 * xy[1]))


@given(st.lists(st.lists(grid_points, min_size=2, max_size=4, unique=True), min_size=1, max_size=6))
def test_exact_noding_matches_geos(lines):
    network = make_network(*lines, tolerance_m=0)
    pieces = shapely.get_parts(shapely.union_all([LineString(line) for line in lines], grid_size=1e-6))
    expected = nx.Graph([(piece.coords[0], piece.coords[-1]) for piece in pieces])
    assert compute_total_length(network) == pytest.approx(shapely.length(pieces).sum())
    assert count_components(network) == nx.number_connected_components(expected)
    assert shapely.multilinestrings(network.lines).is_simple or (network.tail == network.head).any()


@pytest.mark.parametrize("seed", range(10))
def test_noding_is_idempotent(seed):
    once = make_network(*np.random.default_rng(seed).uniform(0, 150, (15, 3, 2)))
    twice = build_road_network(once.to_frame())
    assert sorted(list_junctions(twice)) == sorted(list_junctions(once))
    assert compute_total_length(twice) == pytest.approx(compute_total_length(once))
