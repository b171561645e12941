"""The minimum-time vehicle model, compared with closed-form solutions and an independent solver."""

import math

import cvxpy as cp
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from cdgeo.arrays import as_xy
from cdgeo.assessment.vehicle_dynamics.racing_line import build_centre_stations, compute_racing_lines
from cdgeo.assessment.vehicle_dynamics.speed_profiles import compute_speed_profiles
from cdgeo.assessment.vehicle_dynamics.speeds import compute_speeds
from cdgeo.model.vehicle import Vehicle
from cdgeo.model.vehicle_limits import VEHICLES, select_astm_rating
from cdgeo.network.measured import measure_network
from cdgeo.network.snapping import snap_site
from cdgeo.site.terrain.model import Terrain
from tests.network.sites import make_road_site

CAR, TRUCK = VEHICLES["car"], VEHICLES["truck"]
GRAVITY, ENTRY_SPEED = 9.81, 10.0


def make_straight(length_m):
    return np.linspace(0, length_m, int(length_m) + 1) + 0j


def make_arc(radius_m, angle_rad):
    """Return points on an arc that leaves the origin eastward and turns left by `angle_rad`."""
    return 1j * radius_m * (1 - np.exp(1j * np.linspace(0, angle_rad, 400)))


def simulate_line(points, limits=CAR, entry_speed=ENTRY_SPEED, grade=0.0):
    speed, seconds = compute_speeds(points, grade * points.real, limits, entry_speed)
    return seconds[-1], speed[-1]


def simulate_site(roads, targets, width_m=6.0, limits=CAR, **fields):
    site = make_road_site(roads, targets, **fields)
    measured = measure_network(snap_site(site), Terrain())
    return compute_speed_profiles(measured, Terrain(), Vehicle(ENTRY_SPEED, 5, limits), width_m)


def simulate_single_road(points, **options):
    return simulate_site([points], [points[-1]], **options)[0].fastest


def test_vehicle_on_straight_accelerates_to_top_speed():
    assert simulate_line(make_straight(100)) == pytest.approx(((math.sqrt(800) - 10) / 3.5, math.sqrt(800)))
    top_speed = 130 / 3.6
    seconds = (top_speed - 10) / 3.5 + (1000 - (top_speed**2 - 100) / 7) / top_speed
    assert simulate_line(make_straight(1000)) == pytest.approx((seconds, top_speed), rel=1e-5)
    assert CAR.compute_travel_time(1000, ENTRY_SPEED) == pytest.approx(seconds)
    assert CAR.compute_distance(seconds, ENTRY_SPEED) == pytest.approx(1000)


def test_friction_limits_speed_on_arc_despite_higher_entry_speed():
    speed = math.sqrt(0.6 * GRAVITY * 40)
    expected = 120 / speed, speed
    assert simulate_line(make_arc(40, 3), TRUCK, entry_speed=25) == pytest.approx(expected, rel=3e-3)


def test_vehicle_brakes_as_late_as_possible_before_bend():
    bend_speed = math.sqrt(GRAVITY * 15)
    peak_speed = math.sqrt((2 * 100 + ENTRY_SPEED**2 / 3.5 + bend_speed**2 / 9) / (1 / 3.5 + 1 / 9))
    seconds = (peak_speed - ENTRY_SPEED) / 3.5 + (peak_speed - bend_speed) / 9 + 30 / bend_speed
    points = np.append(make_straight(100)[:-1], 100 + make_arc(15, 2))
    assert simulate_line(points)[0] == pytest.approx(seconds, rel=2e-3)


@pytest.mark.parametrize("grade", [0.1, -0.1])
def test_grade_changes_net_acceleration(grade):
    net_acceleration, length = 1.8 - GRAVITY * math.sin(math.atan(grade)), 80 * math.hypot(1, grade)
    speed = math.sqrt(ENTRY_SPEED**2 + 2 * net_acceleration * length)
    expected = (speed - ENTRY_SPEED) / net_acceleration, speed
    assert simulate_line(make_straight(80), TRUCK, grade=grade) == pytest.approx(expected)


def test_stalling_grade_does_not_reduce_speed():
    expected = 8 * math.hypot(1, 0.3), ENTRY_SPEED
    assert simulate_line(make_straight(80), TRUCK, grade=0.3) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(4))
def test_travel_time_matches_convex_solver(seed):
    rng, step, count = np.random.default_rng(seed), 2.0, 120
    turns = np.repeat(rng.choice([0, 0, 0.02, -0.08, 0.2], 12), 10)[: count - 1]
    points = np.append(0, np.cumsum(step * np.exp(1j * np.append(0, turns.cumsum()))))
    rise = step * np.repeat(rng.uniform(-0.1, 0.1, 6), 20)
    length, squared = np.hypot(step, rise), cp.Variable(count + 1)
    change = cp.diff(squared) / 2 + GRAVITY * rise
    constraints = [squared[0] <= ENTRY_SPEED**2, squared <= TRUCK.top_speed_mps**2, change <= 1.8 * length]
    constraints += [change >= -7 * length, cp.multiply(abs(turns) / step, squared[1:-1]) <= 0.6 * GRAVITY]
    time = cp.sum(cp.multiply(2 * length, cp.inv_pos(cp.sqrt(squared[1:]) + cp.sqrt(squared[:-1]))))
    expected_s = cp.Problem(cp.Minimize(time), constraints).solve()
    _, seconds = compute_speeds(points, np.append(0, rise.cumsum()), TRUCK, ENTRY_SPEED)
    assert seconds[-1] == pytest.approx(expected_s, rel=1e-4)


def test_racing_line_through_chicane_matches_convex_solver():
    x = np.linspace(0, 160, 81)
    centre_y = np.interp(x, [0, 50, 80, 110, 160], [0, 0, 4, 0, 0])
    y = cp.Variable(len(x))
    constraints = [cp.abs(y - centre_y) <= 1, y[0] == 0, y[-1] == 0]
    cp.Problem(cp.Minimize(cp.norm(cp.diff(y, 2))), constraints).solve()
    centre = build_centre_stations(np.array([shapely.linestrings(x, centre_y)]))
    line = compute_racing_lines(centre, 1.0).points
    assert line.imag == pytest.approx(np.interp(line.real, x, y.value), abs=0.08)


@pytest.mark.parametrize("limits", [CAR, TRUCK])
@pytest.mark.parametrize("width_m", [4, 6, 10])
def test_right_angle_is_slightly_faster_than_widest_arc(width_m, limits):
    max_offset_m = width_m / 2 - 1
    radius = 2 * max_offset_m / (1 - math.sqrt(0.5))
    begin = complex(100 + max_offset_m - radius, -max_offset_m)
    before = make_straight(begin.real)[:-1] - 1j * max_offset_m
    after = 1j * make_straight(100 + max_offset_m - radius)[1:]
    bend = begin + make_arc(radius, math.pi / 2)
    widest_arc_s, _ = simulate_line(np.concatenate([before, bend, bend[-1] + after]), limits)
    profile = simulate_single_road([(0, 0), (100, 0), (100, 100)], width_m=width_m, limits=limits)
    assert 0.9 * widest_arc_s < profile.duration_s < widest_arc_s


leg_lists = st.lists(st.tuples(st.floats(8, 80), st.floats(-2, 2)), min_size=1, max_size=6)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(leg_lists, min_size=1, max_size=3), st.floats(0, 4))
def test_racing_line_stays_within_road_with_bounded_length(shapes, max_offset_m):
    legs = [np.array(shape).T for shape in shapes]
    paths = [np.append(0, (length * np.exp(1j * turn.cumsum())).cumsum()) for length, turn in legs]
    roads = np.array([shapely.LineString(as_xy(path)) for path in paths])
    stations = compute_racing_lines(build_centre_stations(roads), max_offset_m)
    offsets = shapely.distance(roads[stations.line], shapely.points(as_xy(stations.points)))
    assert offsets.max() < max_offset_m + 0.75
    assert stations.points[stations.last_indices] == pytest.approx([path[-1] for path in paths])
    for index, road in enumerate(roads):
        length_m = abs(np.diff(stations.points[stations.line == index])).sum()
        assert length_m < 1.1 * road.length + 4 * max_offset_m


def test_noisy_vertices_on_straight_add_no_time():
    rng = np.random.default_rng(0)
    noisy_points = [(0, 0), *((x, rng.uniform(-0.5, 0.5)) for x in range(5, 200, 5)), (200, 0)]
    expected_s = CAR.compute_travel_time(200, ENTRY_SPEED)
    assert simulate_single_road(noisy_points).duration_s == pytest.approx(expected_s, rel=2e-3)


def test_longer_straighter_approach_determines_warning_time():
    zigzag = [(100, 0), (130, 0), (130, 20), (160, 20), (160, 0), (200, 0)]
    trunk, other = [(0, 0), (0, -30), (0, -60)], [(0, -60), (-100, -60)]
    roads = [trunk, other, [(0, 0), (100, 0)], zigzag, [(0, -60), (140, -90), (200, 0)]]
    profile_set = simulate_site(roads, [(200, 0), (-100, -60)], oneway=[False, False, True, True, True])[0]
    shortest = min(profile_set.profiles, key=lambda profile: profile.centre_line.length)
    assert profile_set.fastest.centre_line.length > shortest.centre_line.length
    assert profile_set.fastest.duration_s < shortest.duration_s


def test_target_on_route_to_another_has_zero_warning_time():
    intermediate, last = simulate_site([[(0, 0), (100, 0), (200, 0)]], [(100, 0), (200, 0)])
    assert (intermediate.fastest.duration_s, intermediate.arrival_speed) == (0, ENTRY_SPEED)
    assert last.fastest.duration_s == pytest.approx(CAR.compute_travel_time(100, ENTRY_SPEED))


def test_astm_rating_applies_up_to_tested_speed():
    ratings = [select_astm_rating(speed) for speed in (20, 48.2, 48.3, 64.3, 64.4, 80.4, 80.5)]
    assert ratings == ["M30", "M30", "M40", "M40", "M50", "M50", None]
