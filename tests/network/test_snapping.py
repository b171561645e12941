"""Snapping of starts and targets to the road network."""

import numpy as np
import pytest
from shapely import LineString, box

import cdgeo
from cdgeo.network.measured import compute_road_profile
from cdgeo.network.snapping import snap_site
from cdgeo.site.terrain.model import Raster, Terrain
from tests.network.sites import CRS, make_named_layer, make_road_site

TRUNK, TO_B, B = [(0, 0), (100, 0)], [(100, 0), (100, -300)], (100, -300)


def find_snap_point(site):
    return cdgeo.evaluate(site, out_crs=CRS, secure=None).targets.geometry[0].coords[0]


@pytest.mark.parametrize("structure", ["tunnel", "bridge"])
def test_snap_site_skips_bridges_and_tunnels(structure):
    driveway, passing = [(100, 0), (300, 0)], [(100, -100), (305, -100), (305, 200)]
    site = make_road_site([TRUNK, TO_B, driveway, passing], [(306, 0), B], **{structure: [0, 0, 0, 1]})
    assert find_snap_point(site) == pytest.approx((300, 0), abs=0.01)


def test_start_between_carriageways_snaps_to_inbound():
    inward, outward = [(0, 8), (100, 8), (100, 0)], [(100, 0), (100, -3), (0, -3)]
    roads = [inward, outward, [(100, 0), (400, 0)]]
    plan = cdgeo.evaluate(make_road_site(roads, [(400, 0)], starts=[(10, 0)], oneway=[1, 1, 0]), secure=None)
    assert plan.targets["route_m"][0] == pytest.approx(90 + 8 + 300)


def test_target_snaps_where_road_first_reaches_outline():
    site = make_road_site([TRUNK, TO_B, [(100, 0), (400, 0)]], [box(250, 2, 400, 40), B])
    assert find_snap_point(site) == pytest.approx((250, 0), abs=1.5)


def test_target_snaps_to_road_on_same_side_of_fence():
    beyond, inside = [(100, 0), (100, 80), (300, 80)], [(100, 0), (300, 0)]
    fence = {"exclusions": make_named_layer([LineString([(150, 72), (400, 72)])], ["Fence"])}
    site = make_road_site([TRUNK, TO_B, beyond, inside], [box(260, 25, 300, 65), B], site_kwargs=fence)
    assert find_snap_point(site)[1] == pytest.approx(0, abs=0.01)


def test_target_prefers_frontage_to_nearer_road_at_corner():
    past_corner, frontage = [(100, 0), (100, 60), (130, 120)], [(100, 0), (500, 0)]
    site = make_road_site([TRUNK, TO_B, past_corner, frontage], [box(122, 24, 450, 60), B])
    assert find_snap_point(site)[1] == pytest.approx(0, abs=0.01)


def test_bridge_length_ignores_terrain_below():
    network = snap_site(make_road_site([[(0, 0), (300, 0)]], [(300, 0)], bridge=[1])).network
    x, _ = np.meshgrid(np.arange(-300, 301, 10.0), np.arange(-50, 51, 10.0))
    gorge = Terrain(Raster(-300, -50, 10, -80.0 * (abs(x) < 60)))
    assert gorge.measure_lines(network.lines).length.sum() > 400
    assert compute_road_profile(network, gorge).length.sum() == pytest.approx(300)


def test_dead_end_outside_boundary_is_not_driveway():
    stub, frontage = [(0, 0), (0, 103)], [(100, 0), (100, 40), (-300, 40)]
    site = make_road_site(
        [TRUNK, TO_B, stub, frontage], [box(-300, 67, -25, 98), B], boundary=box(-350, -350, 150, 100)
    )
    assert find_snap_point(site)[1] == pytest.approx(40, abs=0.01)
