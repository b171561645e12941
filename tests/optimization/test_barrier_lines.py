"""Barrier lines, compared with analytic solutions and with evaluating the lines as exclusions."""

import math
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import box

import cdgeo
from cdgeo.optimization.barrier_lines.placement import PROGRESS_STAGE
from tests import tiny
from tests.assessment.test_offroad import HOOK, SPEEDS, STREET, A, B, make_site
from tests.network.sites import CRS, make_grid_site, make_named_layer

pytestmark = pytest.mark.usefixtures("short_runs")


def evaluate_secured(site, goal, **options):
    return cdgeo.evaluate(site, secure=goal, out_crs=CRS, **SPEEDS | options)


def replace_layers(site, **roles):
    layers = {role: getattr(site, role) for role in ("boundary", "exclusions", "starts", "targets")}
    roads = pd.concat([site.roads.assign(role="road"), site.closures.assign(role="closure")])
    return cdgeo.Site(**layers | {"roads": roads} | roles)


def measure_with_exclusions(site, lines, **options):
    """Return each target's off-road warning time with `lines` added as exclusions."""
    exclusions = pd.concat([site.exclusions, lines[["geometry"]].to_crs(site.crs).assign(drivable=False)])
    plan = evaluate_secured(replace_layers(site, exclusions=exclusions), "none", **options)
    return plan.targets["offroad_s"]


def make_wall(*spans):
    """Return the `spans` of a wall between the street and target A."""
    return [box(west, 49, east, 51) for west, east in spans]


def test_barrier_lines_close_both_gaps_in_wall():
    walled_site = make_site(walls=make_wall((-380, -60), (-40, 40), (70, 600)))
    plan = evaluate_secured(walled_site, "50s")
    assert sorted(plan.barrier_lines["length_m"]) == pytest.approx([20, 30], abs=0.5)
    assert plan.barrier_lines.count_coordinates().tolist() == [2, 2]
    assert plan.barrier_lines["id"].tolist() == ["L1", "L2"]
    assert plan.offroad < 25 and plan.secured >= 50
    assert plan.summary["barrier_line_m"] == pytest.approx(50, abs=1)


def test_barrier_lines_skip_gap_with_detour_above_goal():
    plan = evaluate_secured(make_site(walls=make_wall((-380, -20), (0, 300), (330, 600))), "50s")
    assert plan.barrier_lines["length_m"].tolist() == pytest.approx([20], abs=0.5)


# Two roads 100 m apart end at point targets, 1,000 m from their fork.
PARALLEL_ROADS = [[(-500, 0), (-450, 0)], *([(-450, 0), (-450, y), (500, y)] for y in (50, -50))]
PARALLEL_TARGETS = [(500, 50), (500, -50)]


def test_parallel_roads_share_one_barrier_line():
    plan = evaluate_secured(make_site(PARALLEL_ROADS, PARALLEL_TARGETS), "60s")
    # A straight line must run from x = 500 - 427 to where both roads are 150 m from its far end.
    straight_length_m = (60 - 100 * math.cos(math.radians(30)) / 5) * 10 + math.sqrt(150**2 - 50**2)
    assert plan.secured >= 60 and plan.summary["barrier_line_m"] <= 1.25 * straight_length_m
    longest = plan.barrier_lines.iloc[plan.barrier_lines["length_m"].argmax()]
    assert longest["protects"] == "A, B"


def test_targets_behind_same_gap_share_barrier_line():
    roads = [STREET, HOOK, [(-500, 0), (-500, 400), (60, 400), (60, 100)]]
    walls = [*make_wall((-380, 20), (40, 600)), box(29, 80, 31, 420)]
    plan = evaluate_secured(make_site(roads, [A, B, (60, 100)], walls), "40s")
    line = plan.barrier_lines.iloc[plan.barrier_lines.distance(shapely.Point(30, 50)).argmin()]
    assert line["length_m"] == pytest.approx(20, abs=0.5) and line["protects"] == "A, C"


def test_hairpin_gets_barrier_line_between_legs():
    # The road is 1,040 m long, and a 40 m off-road crossing at the start would skip all of it.
    hairpin = [(-500, 0), (0, 0), (0, 40), (-500, 40)]
    plan = evaluate_secured(make_site([hairpin], [(-500, 40)], boundary=box(-505, -300, 300, 300)), "50s")
    # A vehicle must drive x along, cross at 30 degrees from the perpendicular, and drive x back.
    min_length_m = (50 - 40 * math.cos(math.radians(30)) / 5) * 10 / 2
    assert plan.secured >= 50 and 0.9 * min_length_m <= plan.summary["barrier_line_m"] <= 1.25 * min_length_m
    assert box(-506, 1.9, 0, 38.1).contains(plan.barrier_lines.union_all())


def test_barrier_lines_extend_bypassable_closure_to_walls():
    lane, walls = [(0, 0), A], make_wall((-380, -15), (15, 600))
    plan = evaluate_secured(make_site([HOOK, STREET, lane], walls=walls, closures=[(0, 50)]), "40s")
    assert plan.secured >= 40 and plan.summary["barrier_line_m"] == pytest.approx(30 - 2 * 4, abs=1.5)


def test_road_too_close_to_target_warns_and_other_target_is_secured():
    building = box(-20, 2.5, 20, 100)
    narrow_site = make_site(targets=(building, (500, 0)))
    narrow_site = replace_layers(narrow_site, roads=narrow_site.roads.assign(name=["Hook", "High Street"]))
    with pytest.warns(cdgeo.CdgeoWarning, match=r"'High Street' at .* too near 'A' for any barrier line"):
        plan = evaluate_secured(narrow_site, "80s")
    assert plan.secured < 1 and plan.targets["offroad_s"][1] < 80 <= plan.targets["secured_s"][1]
    assert set(plan.barrier_lines["protects"]) == {"B"}


def test_barrier_lines_avoid_drivable_exclusions():
    lawn = box(-30, 20, 30, 80)
    plan = evaluate_secured(make_site(walls=[lawn], drivable=["yes"]), "40s")
    assert plan.secured >= 40 and not plan.barrier_lines.intersects(lawn.buffer(-0.01)).any()


def test_goal_is_response_time_capped_at_fraction_of_road_warning():
    input_targets = make_named_layer([A, B], "AB").assign(response_s=[45, 500])
    targets = evaluate_secured(replace_layers(make_site(), targets=input_targets), "90%").targets
    assert targets["goal_s"].tolist() == pytest.approx([45, 0.9 * 90])
    assert (targets["secured_s"] >= targets["goal_s"]).all() and targets["secured_s"][0] < 60


def test_goal_above_road_warning_time_is_capped_with_warning():
    with pytest.warns(cdgeo.CdgeoWarning, match="above the on-road warning time at 2 of 2 targets"):
        plan = evaluate_secured(make_site(), "10min")
    assert 0.97 * 90 <= plan.secured <= 90 + 1e-6


@pytest.mark.parametrize("disabled_value", ["none", "None", None, False])
def test_disabled_goal_produces_no_barrier_lines(disabled_value):
    plan = evaluate_secured(make_site(), disabled_value)
    assert plan.barrier_lines.empty and plan.summary["stages"] == [] and plan.secured == plan.offroad
    assert plan.summary["settings"]["secure"] == "none"


@pytest.mark.parametrize("goal", ["most", "90", 90, "0%", "-5s", "200m", "nan%", ""])
def test_design_rejects_invalid_goal_before_search(goal):
    with pytest.raises(cdgeo.InputError, match="such as 90%"):
        cdgeo.design(tiny.build_site(), secure=goal, progress=lambda *_: pytest.fail("the search started"))


def test_perimeter_is_boundary_within_secured_time_of_target():
    plan = evaluate_secured(make_site(boundary=box(-600, -600, 560, 600)), "none")
    # B is 60 m from the east boundary, and the warning time of 20 s is 100 m off-road.
    assert plan.summary["perimeter_m"] == pytest.approx(2 * 80, rel=0.02)
    assert plan.layers.perimeter.total_bounds == pytest.approx([560, -80, 560, 80], abs=2)


def test_cancellation_keeps_partial_barrier_lines():
    stages = []

    def cancel_after_first_target(stage, fraction):
        stages.append(stage)
        return stages.count(PROGRESS_STAGE) > 1

    with pytest.warns(cdgeo.CdgeoWarning, match="stopped early"):
        plan = evaluate_secured(make_site(), "80s", progress=cancel_after_first_target)
    assert plan.summary["stopped_early"] and plan.summary["stages"] and plan.targets["secured_s"][0] >= 80
    expected_s = measure_with_exclusions(make_site(), plan.barrier_lines).tolist()
    assert plan.targets["secured_s"].tolist() == pytest.approx(expected_s, rel=0.01)


def test_design_keeps_barrier_lines_clear_of_roads_and_standoff():
    buildings = [box(130, 60, 170, 100), box(130, -100, 170, -60)]
    open_site = cdgeo.Site(
        boundary=make_named_layer([box(-300, -200, 300, 200)], "F"),
        starts=make_named_layer([(-290, 0)], "G"),
        targets=make_named_layer(buildings, "AB"),
    )
    plan = cdgeo.design(open_site, rules=cdgeo.RoadRules(width=10, standoff=15), out_crs=CRS, **tiny.QUICK)
    lines = plan.barrier_lines.union_all()
    assert plan.secured >= 0.9 * plan.summary["warning_s"] > plan.offroad
    assert lines.distance(plan.roads.union_all()) >= 5 and min(map(lines.distance, buildings)) >= 14.99


@settings(max_examples=8)
@given(seed=st.integers(0, 10_000))
def test_stage_times_match_lines_evaluated_as_exclusions(seed):
    rng, grid_site = np.random.default_rng(seed), make_grid_site(seed, size=3)
    centres = shapely.points(rng.uniform(0, 230, (12, 2)))
    obstacles = shapely.buffer(centres, rng.uniform(4, 12, 12), quad_segs=1)
    is_clear = ~shapely.dwithin(obstacles, grid_site.roads.to_crs(CRS).union_all(), 3)
    exclusions = gpd.GeoDataFrame(geometry=obstacles[is_clear], crs=CRS)
    obstacle_site = replace_layers(grid_site, exclusions=exclusions)
    with warnings.catch_warnings(record=True, action="always") as caught:
        plan = evaluate_secured(obstacle_site, "90%", offroad_speed=36)
    lines, stages = plan.barrier_lines, plan.summary["stages"]
    for target in plan.targets.itertuples():  # road buffers at a sharp fork can leave no space for a line
        is_named = any(f"{target.name!r}" in str(warning.message) for warning in caught)
        assert is_named == (target.secured_s < 0.98 * 0.9 * plan.summary["warning_s"])
    assert len(stages) <= 5 and sorted(set(lines["stage"])) == list(range(1, len(stages) + 1))
    assert lines.empty or lines.distance(plan.roads.union_all()).min() >= 2
    for stage_number, stage in enumerate(stages, start=1):
        built_lines = lines[lines["stage"] <= stage_number]
        assert stage["length_m"] == pytest.approx(built_lines.length.sum())
        expected_s = measure_with_exclusions(obstacle_site, built_lines, offroad_speed=36).min()
        assert stage["secured_s"] == pytest.approx(expected_s, rel=0.02)
