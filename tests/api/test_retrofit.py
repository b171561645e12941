"""Improving existing roads, by closures alone and with new roads."""

import re
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import shapely
from shapely import LineString

import cdgeo
from cdgeo.api.problem import build_design_plan, build_problem
from cdgeo.api.settings import read_settings
from cdgeo.arrays import label_components
from cdgeo.errors import CdgeoWarning, InputError, NoLayoutError
from cdgeo.model.costs import Budget
from cdgeo.network.model import build_exact_network
from cdgeo.optimization.closures import selection
from cdgeo.optimization.layout import RoadLayout
from cdgeo.optimization.pipeline import PrecomputedSearch, design_site
from cdgeo.optimization.preprocessing import preprocess_problem
from cdgeo.optimization.retrofit.closures import optimize_closures
from cdgeo.optimization.retrofit.new_roads import _merge_networks, build_initial_layout
from cdgeo.parallel.runner import SearchOptions
from tests.local_sites import build_local_site, build_test_problem
from tests.network.sites import (
    CRS,
    find_round_trip_nodes,
    make_grid_site,
    make_named_layer,
    make_road_site,
    with_roads,
)

DATA = Path(__file__).parents[2] / "data"
TRUNK, TO_A, TO_B = [(0, 0), (100, 0)], [(100, 0), (100, 300)], [(100, 0), (300, 0)]
A, B = (100, 300), (300, 0)
LINK = [(100, 250), (250, 250), (250, 0)]
STREET, SPUR = [(0, 0), (400, 0)], [(300, 0), (300, 30)]  # to targets at (400, 0) and (300, 30)


def check_closures(site, plan):
    """Evaluate the plan's roads with all its closures, and then without each."""
    reevaluated = cdgeo.evaluate(with_roads(site, plan.roads, plan.closures))
    assert reevaluated.targets["unique_m"].tolist() == pytest.approx(
        plan.targets["unique_m"].tolist(), abs=0.01
    )
    for row in plan.closures.index[plan.closures["reason"] == "warning"]:
        assert cdgeo.evaluate(with_roads(site, plan.roads, plan.closures.drop(row))).cd < plan.cd - 0.01


def build_layout_plan(site, new_roads, existing_roads, separation=None, budget=5000):
    """Return the plan for a layout whose `new_roads` and `existing_roads` are coordinate lists."""
    settings = read_settings("design", {"method": "reattachment", "cell": 40, "out_crs": CRS})
    problem = build_problem(site, settings)
    layer = make_named_layer([*map(LineString, new_roads + existing_roads)], range(99))
    lines = layer.to_crs(site.crs).geometry.to_numpy()
    is_reused = np.arange(len(lines)) >= len(new_roads)
    starts, targets = (shapely.get_coordinates(layer.geometry) for layer in (site.starts, site.targets))
    rules = cdgeo.RoadRules(separation=separation)
    layout = RoadLayout(lines, is_reused, rules, starts, targets, np.zeros(len(targets)), 0.0, 0.0)
    searched = PrecomputedSearch(preprocess_problem(problem, SearchOptions()), layout, np.inf)
    result = design_site(problem, Budget.parse(budget), SearchOptions(), searched)
    return build_design_plan(result, settings)


def test_closing_link_restores_warning_distance():
    site = make_road_site([TRUNK, TO_A, TO_B, LINK], [A, B], name=["", "", "", "Link Road"])
    plan = cdgeo.design(site, new_roads=False, rules=cdgeo.RoadRules(max_detour=1))
    assert (plan.summary["before"]["cd_m"], plan.cd, plan.ceiling) == pytest.approx((50, 200, 200))
    assert plan.closures[["reason", "road"]].to_numpy().tolist() == [["warning", "Link Road"]]
    assert set(plan.roads["status"]) == {"existing"}
    assert (plan.cost, plan.summary["reused_m"], plan.summary["new_m"]) == pytest.approx((60, 600, 0))
    check_closures(site, plan)


def test_closures_on_street_grid_preserve_roads_and_detour_limit():
    site = make_grid_site(3, size=4, oneway_share=0.4)
    plan, baseline = cdgeo.design(site, new_roads=False), cdgeo.evaluate(site)
    assert plan.cd > plan.summary["before"]["cd_m"] == baseline.cd
    assert plan.summary["length_m"] == pytest.approx(baseline.summary["length_m"])
    assert (plan.targets["route_m"] <= 2 * baseline.targets["route_m"]).all()
    check_closures(site, plan)


def test_design_adds_no_closure_without_improvement():
    plan = cdgeo.design(make_road_site([STREET, SPUR], [(400, 0), (300, 30)]), new_roads=False)
    assert plan.closures.empty
    assert plan.cd == plan.summary["before"]["cd_m"]
    assert plan.summary["limit"]["target"] == "B"


def test_design_adds_no_closure_if_warning_is_already_met():
    site = make_road_site([TRUNK, TO_A, TO_B, LINK], [A, B])
    assert cdgeo.design(site, new_roads=False, warning=40).closures.empty
    assert len(cdgeo.design(site, new_roads=False, warning=150).closures) == 1
    with pytest.raises(NoLayoutError, match="--no-new-roads"):
        cdgeo.design(site, new_roads=False, warning=900)


def test_design_preserves_input_closure():
    site = make_road_site([TRUNK, TO_A, TO_B, LINK], [A, B], closures=[(200, 250)])
    assert cdgeo.design(site, new_roads=False).closures["reason"].tolist() == ["given"]


def test_closures_only_design_rejects_unreachable_target():
    with pytest.raises(InputError, match=r"No road reaches target 'A'.*Without --no-new-roads"):
        cdgeo.design(make_road_site([TRUNK, TO_B], [A, B]), new_roads=False)


def test_new_road_joins_crossed_roads_and_closes_only_through_roads():
    crossed, dead_end = [(150, 0), (150, 200)], [(220, 70), (220, 200)]
    site = make_road_site([STREET, SPUR, crossed, dead_end], [(400, 0), (300, 30)])
    plan = build_layout_plan(site, [[(0, 0), (0, 100), (300, 100), (300, 30)]], [STREET], separation=20)
    assert plan.targets["unique_m"].tolist() == pytest.approx([400, 470])
    assert plan.closures["reason"].tolist() == ["warning", "warning"]
    new_roads = plan.roads[plan.roads["status"] == "new"]
    assert sorted(new_roads["length_m"].round()) == [70, 150, 250]
    assert plan.cost == pytest.approx(plan.roads["cost"].sum()) == pytest.approx(470 + 40)
    assert plan.closures.distance(new_roads.union_all()).min() > 19.9
    check_closures(site, plan)


def test_existing_road_is_closed_only_if_it_violates_separation():
    parallel_road = [(100, 0), (100, 90), (200, 90), (200, 0)]
    site = make_road_site([STREET, SPUR, parallel_road], [(400, 0), (300, 30)])
    new_roads = [[(0, 0), (0, 100), (300, 100), (300, 30)]]
    for separation, expected in [(8, ["warning"]), (20, ["separation", "warning"])]:
        plan = build_layout_plan(site, new_roads, [STREET], separation=separation)
        assert sorted(plan.closures["reason"]) == expected


def test_separation_is_relaxed_if_closure_would_disconnect_road():
    site = make_road_site([STREET, SPUR, [(100, 0), (100, 90), (200, 90)]], [(400, 0), (300, 30)])
    with pytest.warns(
        CdgeoWarning, match="within the separation of 20 m of existing ones that must stay open"
    ):
        plan = build_layout_plan(site, [[(0, 0), (0, 100), (300, 100), (300, 30)]], [STREET], separation=20)
    assert plan.closures["reason"].tolist() == ["warning"]


def test_new_roads_over_budget_fail_verification(logged_errors):
    site = make_road_site([STREET, SPUR], [(400, 0), (300, 30)])
    new_roads = [[(0, 0), (0, 100), (300, 100), (300, 30)]]
    plan = build_layout_plan(site, new_roads, [STREET], budget=511)
    assert plan.summary["new_m"] == pytest.approx(470, abs=0.1)
    assert build_layout_plan(site, new_roads, [STREET], budget=500).summary["new_m"] == 0
    assert re.search(r"costs (10\.0|9\.9)\d m more than the budget", logged_errors.pop().getMessage())


@pytest.mark.parametrize("stop_option", ["time_limit", "progress"])
def test_closure_search_stops_after_one_batch_on_timeout_or_cancel(monkeypatch, stop_option):
    batches, anneal, stages = [], selection.anneal_closures, []

    def run_slow_batch(*arguments):
        batches.append(anneal(*arguments))
        time.sleep(0.01)

    monkeypatch.setattr(selection, "anneal_closures", run_slow_batch)
    monkeypatch.setattr(selection, "BATCH_OPERATION_COUNT", 1)  # gives 4,500 batches
    options = {
        "time_limit": 1e-6,
        "progress": lambda stage, done: stages.append(stage) or selection.PROGRESS_STAGE in stages,
    }
    site = make_road_site([TRUNK, TO_A, TO_B, LINK], [A, B])
    with warnings.catch_warnings(action="ignore"):
        plan = cdgeo.design(site, new_roads=False, **{stop_option: options[stop_option]})
    assert len(batches) < 100 and plan.cd >= 50 - 0.01
    assert plan.summary["stopped_early"] == (stop_option == "progress")


def make_back_lane_site(**fields):
    """Return a site with a lane that enters from the north and joins the road to B 50 m before B."""
    lane = [(250, 400), (250, 0)]
    return make_road_site([TRUNK, TO_A, TO_B, lane], [A, B], boundary=shapely.box(0, -50, 350, 350), **fields)


def test_evaluate_reports_cd_from_starts_and_from_all_entry_points():
    plan = cdgeo.evaluate(make_back_lane_site(), out_crs=CRS)
    assert (plan.cd, plan.summary["cd_all_entrances_m"]) == pytest.approx((200, 50))
    assert plan.layers.ways_in.geometry[0].coords[0] == pytest.approx((250, 350), abs=0.01)


def test_entry_point_that_lowers_cd_is_closed_at_boundary():
    plan = cdgeo.design(make_back_lane_site(), new_roads=False, aim="road", out_crs=CRS)
    (closure,) = plan.closures.itertuples()
    assert (plan.cd, closure.reason, closure.extra_m) == (pytest.approx(200), "entrance", 0)
    assert closure.geometry.coords[0] == pytest.approx((250, 350), abs=0.01)


def test_cd_counts_keep_open_entry_point_but_not_one_way_exit():
    assert cdgeo.design(make_back_lane_site(keep_open=[0, 0, 0, 1]), new_roads=False).cd == pytest.approx(50)
    exit_plan = cdgeo.design(make_back_lane_site(oneway=[0, 0, 0, -1]), new_roads=False)
    assert (exit_plan.cd, len(exit_plan.closures)) == (pytest.approx(200), 0)


def test_road_that_leaves_and_reenters_site_gives_two_entry_points():
    loop = [(50, 0), (50, -90), (250, -90), (250, 0)]
    site = make_road_site([TRUNK, TO_A, TO_B, loop], [A, B], boundary=shapely.box(0, -50, 350, 350))
    assert len(cdgeo.evaluate(site).layers.ways_in) == 2


@pytest.mark.filterwarnings("ignore:New roads pass within")
@pytest.mark.parametrize("seed", [1, 2])
def test_new_roads_preserve_reachability_on_one_way_streets(seed, low_effort):
    plan = cdgeo.design(make_grid_site(seed, size=4, oneway_share=0.7, any_oneway=True), aim="road")
    existing = plan.roads[plan.roads["status"] == "existing"]
    open_roads = plan.roads[~plan.roads["closed"]]
    assert find_round_trip_nodes(plan, open_roads) >= find_round_trip_nodes(plan, existing)
    assert plan.cd > plan.summary["before"]["cd_m"]


def test_new_road_on_no_route_is_removed():
    site = make_road_site([STREET, SPUR, [(-200, 0), (0, 0)]], [(400, 0), (300, 30)], starts=[(-200, 0)])
    unused_road = [(-200, 0), (-100, -80), (0, 0)]
    plan = build_layout_plan(site, [unused_road, [(0, 0), (0, 100), (300, 100), (300, 30)]], [STREET])
    assert (plan.cd, plan.summary["new_m"]) == pytest.approx((400, 470))


def test_new_line_overlapping_existing_road_reuses_it():
    site = make_road_site([STREET, SPUR, [(400, 0), (400, -80)]], [(400, 0), (300, 30)])
    new_roads = [[(0, 0), (50, 0)], [(0, 0), (0, 100), (300, 100), (300, 30)]]
    plan = build_layout_plan(site, new_roads, [[(50, 0), (400, 0)]])
    assert (plan.cd, plan.summary["new_m"], len(plan.closures)) == pytest.approx((400, 470, 1))


def test_new_roads_are_discarded_if_no_better_than_closures():
    site = make_road_site([TRUNK, TO_A, TO_B, LINK], [A, B])
    plan = build_layout_plan(site, [[(100, 280), (300, 280), B]], [TRUNK, TO_A])
    assert (plan.summary["new_m"], plan.cd) == pytest.approx((0, 200))


@pytest.mark.parametrize(("target_b", "links", "expected"), [(B, [LINK], [300, 200]), ((100, 150), [], None)])
def test_initial_layout_uses_closures_if_routes_end_at_targets(target_b, links, expected):
    site = make_road_site([TRUNK, TO_A, TO_B, *links], [A, target_b])
    problem = build_test_problem(site, cell=20, rules=cdgeo.RoadRules(separation=10))
    preprocessed = preprocess_problem(problem, SearchOptions())
    existing = optimize_closures(
        replace(problem, budget=5000), preprocessed.existing_network, SearchOptions()
    )
    layout = build_initial_layout(preprocessed, existing.closures_plan)
    assert (layout and layout.warning_distance_m.tolist()) == (expected and pytest.approx(expected, abs=0.1))
    assert layout is None or layout.existing.all()


def test_door_selection_accounts_for_existing_driveway():
    buildings = [shapely.box(x - 20, 30, x + 20, 70) for x in (-60, 120)]
    streets = [[(-250, 0), (-60, 0)], [(-60, 0), (120, 0)], [(-60, 0), (-60, 30)], [(120, 0), (120, 30)]]
    site = build_local_site(
        shapely.box(-250, -200, 250, 200), [(-250, 0)], buildings, roads=map(LineString, streets)
    )
    plan = cdgeo.design(site, cell=10, restarts=4, rules=cdgeo.RoadRules(separation=20))
    assert plan.cd > 100 and plan.offroad > 3


def test_design_connects_target_without_existing_road():
    site = make_road_site([TRUNK, TO_B], [A, B])
    with pytest.warns(CdgeoWarning, match="No existing road reaches 'A'"):
        plan = build_layout_plan(site, [TO_A], [TRUNK, TO_B])
    assert (round(plan.cd), plan.summary["before"]) == (200, None)


def test_tonopah_retrofit_improves_cd_and_saved_plan_reproduces_it(low_effort, tmp_path):
    site = cdgeo.read_site(DATA / "tonopah.geojson", roads=DATA / "tonopah_roads.geojson")
    plan = cdgeo.design(site)
    assert plan.cd > 10 * plan.summary["before"]["cd_m"]
    assert plan.cost <= plan.summary["budget"] == pytest.approx(2 * plan.summary["cheapest"]["cost"])
    existing = plan.roads[plan.roads["status"] == "existing"]
    assert existing["length_m"].sum() == pytest.approx(site.roads.length.sum(), abs=5)
    check_closures(site, plan)
    plan.save(tmp_path)
    saved = cdgeo.read_site(DATA / "tonopah.geojson", roads=tmp_path / "design.gpkg")
    assert cdgeo.evaluate(saved).cd == pytest.approx(plan.cd, abs=0.01)


def test_no_separation_closure_is_added_if_rule_is_unsatisfiable():
    parallel_road, stub = [(100, 0), (100, 90), (160, 90), (160, 0)], [(200, 0), (200, 90), (260, 90)]
    site = make_road_site([STREET, SPUR, parallel_road, stub], [(400, 0), (300, 30)])
    with pytest.warns(CdgeoWarning, match="within the separation"):
        plan = build_layout_plan(site, [[(0, 0), (0, 100), (300, 100), (300, 30)]], [STREET], separation=20)
    assert plan.closures["reason"].tolist() == ["warning"]


def test_connector_to_existing_dead_end_is_not_marked_new():
    existing = build_exact_network(np.array([shapely.LineString([(0, -50), (0, -1)])]))
    existing = replace(existing, new=~existing.new)
    new_lines = np.array([shapely.LineString([(-40, 0.5), (-0.3, 0), (40, 0.5)])])
    joined = _merge_networks(existing, new_lines, np.ones(1, bool))
    assert len(set(label_components(len(joined.xy), joined.tail, joined.head))) == 1
    assert shapely.length(joined.lines[joined.new]).sum() == pytest.approx(new_lines[0].length)


def test_detour_baseline_ends_at_nearest_frontage_point():
    """The road is 7 m from the wall's near corner, diverges slightly, and is nearest at the far corner."""
    building = shapely.box(100, 7, 160, 40)
    roads = [[(0, 0), (100, 0), (130, -0.5), (160, 0.5)], [(0, 0), (0, 150)]]
    site = make_road_site(roads, [building, (0, 150)])
    assert cdgeo.evaluate(site, secure=None).targets["route_m"][0] < 105
    preprocessed = preprocess_problem(build_test_problem(site, cell=8), SearchOptions())
    assert preprocessed.shortest_route_m[0] == pytest.approx(160, abs=8)
