"""Off-road warning time, compared with analytic solutions and the fast marching method."""

import math

import geopandas as gpd
import numpy as np
import pytest
import shapely
import skfmm
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import LineString, Point, box

import cdgeo
from cdgeo.assessment.offroad.offroad_problem import build_offroad_problems
from cdgeo.assessment.offroad.warning import measure_offroad_warning
from cdgeo.model.vehicle import Vehicle
from cdgeo.network.measured import measure_network
from cdgeo.network.snapping import snap_site
from cdgeo.site.terrain.model import Raster, Terrain
from tests.network.sites import CRS, make_named_layer

SPEEDS = {"speed": 36, "offroad_speed": 18}  # 10 and 5 m/s
BOUNDARY = box(-600, -600, 600, 600)
# A is reached by a hook of 900 m, and the road to B passes 100 m from it.
HOOK, STREET = [(-400, 0), (-400, 300), (0, 300), (0, 100)], [(-500, 0), (-400, 0), (500, 0)]
A, B = (0, 100), (500, 0)


def make_site(roads=(HOOK, STREET), targets=(A, B), walls=(), closures=(), boundary=BOUNDARY, **fields):
    lines = gpd.GeoDataFrame({"role": "road"}, range(len(roads)), geometry=[*map(LineString, roads)], crs=CRS)
    closure_layer = gpd.GeoDataFrame(geometry=[*map(Point, closures)], crs=CRS).assign(role="closure")
    return cdgeo.Site(
        boundary=make_named_layer([boundary], ["Fence"]),
        exclusions=gpd.GeoDataFrame(fields, geometry=list(walls), crs=CRS),
        starts=make_named_layer([(-500, 0)], ["Gate"]),
        targets=make_named_layer(targets, "ABCDEF"),
        roads=gpd.pd.concat([lines, closure_layer], ignore_index=True),
    )


def measure_offroad_times(site, **options):
    return cdgeo.evaluate(site, out_crs=CRS, **SPEEDS | options).targets["offroad_s"].tolist()


def test_offroad_path_starts_at_nearest_foreign_road():
    plan = cdgeo.evaluate(make_site(), out_crs=CRS, **SPEEDS)
    assert plan.offroad == plan.summary["offroad_s"] == pytest.approx(20, rel=1e-3)
    assert plan.summary["warning_s"] == pytest.approx(90, rel=1e-3)
    assert plan.shortcuts.geometry[0].hausdorff_distance(LineString([(0, 0), A])) < 0.1


def test_offroad_path_joins_own_road_at_refraction_angle():
    # From A, the path crosses 100 m at 30 degrees from the perpendicular, then follows B's road.
    expected_s = 100 * math.cos(math.radians(30)) / 5 + 500 / 10
    assert measure_offroad_times(make_site())[1] == pytest.approx(expected_s, rel=0.01)


@pytest.mark.parametrize("half_length_m", [30, 80])
def test_zero_width_wall_blocks_vehicle(half_length_m):
    # Straight to the end of the wall, then around it with 1 m of clearance.
    wall = LineString([(-half_length_m, 50), (half_length_m, 50)])
    actual_s = measure_offroad_times(make_site(walls=[wall]))[0]
    assert actual_s == pytest.approx((50 + math.hypot(half_length_m + 1, 50)) / 5, rel=0.015)


@pytest.mark.parametrize(("gap", "is_open"), [(2.2, True), (1.8, False)])
def test_vehicle_passes_only_gaps_over_two_metres(gap, is_open):
    walls = [LineString([(side * gap / 2, 50), (side * 200, 50)]) for side in (1, -1)]
    assert (measure_offroad_times(make_site(walls=walls))[0] < 20.5) == is_open


def test_drivable_exclusion_does_not_block_vehicle():
    lawn = [box(-200, 20, 200, 80)]
    assert measure_offroad_times(make_site(walls=lawn, drivable=[True]))[0] == pytest.approx(20, rel=1e-3)
    assert measure_offroad_times(make_site(walls=lawn, drivable=[False]))[0] > 40


def test_offroad_path_stays_inside_boundary():
    notched = BOUNDARY.difference(box(-50, 40, 600, 60))
    expected_s = (60 + math.hypot(50, 40)) / 5
    assert measure_offroad_times(make_site(boundary=notched))[0] == pytest.approx(expected_s, rel=0.015)


@pytest.mark.parametrize("gap", [3, 40])
def test_offroad_path_ends_anywhere_on_target_outline(gap):
    site = make_site(targets=(box(-60, gap, 60, 97), B))
    assert measure_offroad_times(site)[0] == pytest.approx((gap - 1) / 5, rel=0.005)


def test_dead_end_is_origin_only_off_foreign_road():
    off_street, off_hook = [(0, 0), (0, 60)], [(0, 200), (30, 200), (30, 100)]
    assert measure_offroad_times(make_site([HOOK, STREET, off_street]))[0] == pytest.approx(8, rel=0.005)
    assert measure_offroad_times(make_site([HOOK, STREET, off_hook]))[0] == pytest.approx(20, rel=0.005)


def test_closure_blocks_only_road_width():
    link = [(0, 0), (0, 50), (0, 100)]
    # The vehicle drives to the closure, deviates 4 m to bypass it, and rejoins for the last 50 m.
    assert 5.5 < measure_offroad_times(make_site([HOOK, STREET, link], closures=[(0, 50)]))[0] < 7


def test_single_target_time_is_measured_from_start():
    roads = [[(-500, 0), (-500, 400), (-300, 400), (-300, 0)], [(-500, 0), (-350, 0)]]
    # It uses the dead end for 150 m, and crosses the last 50 m.
    expected_s = 150 / 10 + 50 / 5
    assert measure_offroad_times(make_site(roads, [(-300, 0)])) == pytest.approx([expected_s], rel=0.01)


def test_offroad_time_never_exceeds_road_warning_time():
    roads = [[(-500, 0), (0, 0), (0, 300)], [(0, 0), (0, -300)]]
    plan = cdgeo.evaluate(make_site(roads, [(0, 300), (0, -300)]))
    assert plan.targets["offroad_s"].tolist() == pytest.approx(plan.targets["warning_s"].tolist())
    assert plan.containment.empty and plan.summary["containment_m"] == 0


def test_slope_above_fifty_percent_blocks_vehicle():
    flat_site = make_site()
    measured = measure_network(snap_site(flat_site), Terrain())
    x, y = np.meshgrid(*[np.arange(-650, 650, 2.0)] * 2)
    east, north = shapely.get_coordinates(flat_site.targets.geometry)[0] - A

    def measure_over_embankment(slope):
        heights = np.where(abs(x - east) < 80, np.clip(10 - abs(y - north - 50), 0, None) * slope, 0.0)
        terrain = Terrain(Raster(-650, -650, 2.0, heights))
        no_closures = np.empty(0, object)
        problems = build_offroad_problems(flat_site, measured, terrain, Vehicle(10, 5), no_closures, 6)
        return measure_offroad_warning(problems).warning_time_s[0]

    assert measure_over_embankment(0.3) == pytest.approx((80 + 20 * math.hypot(1, 0.3)) / 5, rel=0.01)
    assert measure_over_embankment(0.8) > 28


def test_containment_covers_roads_with_offroad_time_below_minimum_warning():
    # The roads are 200 m apart and B's is short, so the minimum warning time is 40 s, or 200 m off-road.
    roads = [
        [(-500, 0), (-500, 500), (0, 500), (0, 120)],
        [(-500, 0), (200, 0), (600, 0)],
        [(200, 0), (200, -400)],
    ]
    plan = cdgeo.evaluate(make_site(roads, [(0, 120), (600, 0), (200, -400)]), out_crs=CRS, **SPEEDS)
    half_length_m = math.sqrt(200**2 - 120**2)
    assert plan.containment.total_bounds == pytest.approx([-half_length_m, 0, half_length_m, 0], abs=6)
    assert plan.summary["containment_m"] == pytest.approx(2 * half_length_m, rel=0.03)
    for section in plan.containment.itertuples():
        assert section.offroad_s == pytest.approx(section.geometry.distance(Point(0, 120)) / 5, rel=0.025)


def test_containment_covers_own_road_only_where_shortcut_exists():
    hook = [(-500, 0), (200, 0), (200, 200), (0, 200), (0, 40)]
    containment = cdgeo.evaluate(make_site([hook], [(0, 40)]), out_crs=CRS, **SPEEDS).containment.union_all()
    assert containment.distance(Point(0, 0)) < 0.01 and containment.distance(Point(0, 60)) > 20


@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_offroad_time_among_buildings_matches_fast_marching(seed):
    rng = np.random.default_rng(seed)
    corners = rng.uniform([-90, 8], [60, 65], (6, 2))
    walls = [box(*corner, *(corner + rng.uniform(8, [60, 25]))) for corner in corners]
    x, y = np.meshgrid(np.arange(-200, 200, 0.4), np.arange(-4, 304, 0.4))
    blocked = shapely.contains_xy(shapely.union_all(walls).buffer(1), x, y)
    on_own_road = (abs(x) < 0.5) & (y > 100)
    front = np.ma.MaskedArray(np.hypot(x - A[0], y - A[1]) - 1, blocked)
    travel_time_s = skfmm.travel_time(front, np.where(on_own_road, 10.0, 5.0), dx=0.4)
    expected_s = travel_time_s[abs(y) < 0.2].min() + 1 / 5
    assert measure_offroad_times(make_site(walls=walls))[0] == pytest.approx(expected_s, rel=0.03)


@pytest.mark.parametrize(
    ("speed", "message"), [(0, "more than zero"), (-5, "negative"), (60, "above the speed on")]
)
def test_invalid_offroad_speed_is_rejected(speed, message):
    for function in (cdgeo.evaluate, cdgeo.design, cdgeo.sweep):
        options = {} if function is cdgeo.evaluate else {"progress": pytest.fail}
        with pytest.raises(cdgeo.InputError, match=message):
            function(make_site(), offroad_speed=speed, **options)


def test_default_offroad_speed_is_capped_at_road_speed():
    assert cdgeo.evaluate(make_site(), speed=20).summary["offroad_speed_kmh"] == 20
