"""`design`: budgets, required warning times, target weights, cancellation and reproducibility."""

import json
import math
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import pytest

import cdgeo
from cdgeo import CdgeoWarning, InputError, NoLayoutError
from tests import tiny
from tests.tiny import QUICK

pytestmark = pytest.mark.usefixtures("short_runs")

SPEED_MPS = 50 / 3.6


@pytest.fixture(scope="module")
def site():
    return tiny.build_site()


@pytest.fixture(scope="module")
def plan(site):
    return cdgeo.design(site, **QUICK)


def measure_approach_lengths(plan):
    """Return the distance from each target back to the first junction, using only the geometry."""
    graph = nx.DiGraph()
    for line in plan.roads.geometry:
        graph.add_edge(line.coords[0], line.coords[-1], length=line.length)
    lengths = []
    for point in plan.targets.geometry:
        node, length = point.coords[0], 0.0
        while graph.in_degree(node) and graph.out_degree(node) < 2:
            (parent,) = graph.predecessors(node)
            node, length = parent, length + graph.edges[parent, node]["length"]
        lengths.append(length)
    return lengths


def test_default_budget_is_twice_cheapest_network_cost(plan):
    cheapest = plan.summary["cheapest"]
    assert plan.summary["budget"] == pytest.approx(2 * cheapest["cost"])
    assert plan.cost <= plan.summary["budget"]
    assert cheapest["cd_m"] < plan.cd <= plan.ceiling
    assert plan.cd == pytest.approx(min(measure_approach_lengths(plan)), rel=1e-3)


def test_recorded_settings_reproduce_design(site):
    rules = cdgeo.RoadRules(separation="100ft", min_radius=None)
    first = cdgeo.design(site, budget="1.7x", rules=rules, speed="30mph", seed=3, out_crs=3857, **QUICK)
    settings = json.loads(json.dumps(first.summary["settings"]))
    del settings["version"], settings["source"]
    second = cdgeo.design(site, **settings | {"rules": cdgeo.RoadRules(**settings["rules"])})
    assert second.roads.equals(first.roads)
    assert second.cd / second.summary["warning_s"] == pytest.approx(13.4112)


def test_design_is_independent_of_worker_count(site):
    with ThreadPoolExecutor(1) as one_worker, ThreadPoolExecutor(3) as three_workers:
        first, second = (
            cdgeo.design(site, cell=20, restarts=2, executor=pool) for pool in (one_worker, three_workers)
        )
    assert first.roads.equals(second.roads)


def test_design_for_warning_agrees_with_design_for_same_budget(site, plan):
    cheapest = cdgeo.design(site, warning="18s", aim="road", **QUICK)
    assert 18 * SPEED_MPS <= min(measure_approach_lengths(cheapest)) * 1.0005 < 1.05 * 18 * SPEED_MPS
    assert cheapest.summary["budget"] is None
    assert cheapest.cost < plan.cost
    budget_plan = cdgeo.design(site, budget=math.ceil(cheapest.cost), aim="road", cell=QUICK["cell"])
    assert budget_plan.cd >= 0.98 * 18 * SPEED_MPS


def test_infeasible_warning_reports_best_value_and_binding_constraint(site):
    with pytest.raises(NoLayoutError, match=r"best layout gives '\w+' [\d.]+ s .* 600 s .*--max-detour"):
        cdgeo.design(site, warning="10min", rules=cdgeo.RoadRules(max_winding=None), **QUICK)
    with pytest.raises(NoLayoutError, match=r"best layout gives '\w+' [\d.]+ s .* 600 s .*--max-winding"):
        cdgeo.design(site, warning="10min", **QUICK)


def test_design_raises_if_warning_exceeds_budget(site):
    with pytest.raises(NoLayoutError, match="--budget"):
        cdgeo.design(site, warning="30s", budget="1.3x", **QUICK)


def test_design_weights_targets_by_response_time(plan):
    response_s = [30, 10, 10]
    weighted = cdgeo.design(tiny.build_site(response_s=response_s), **QUICK)
    ratio = (weighted.targets["warning_s"] / response_s).min()
    assert ratio > 1.1 * (plan.targets["warning_s"] / response_s).min()
    assert ratio * 30 * SPEED_MPS == pytest.approx(weighted.summary["weighted_cd_m"])
    assert plan.ceiling < weighted.summary["weighted_cd_m"] <= weighted.ceiling


def test_warning_is_lower_bound_on_response_times():
    result = cdgeo.design(tiny.build_site(response_s=[25, 5, None]), warning="12s", **QUICK)
    assert (result.targets["warning_s"] >= [25, 12, 12]).all()
    assert result.summary["warning_s"] < 20


def test_missing_response_time_defaults_to_maximum():
    with pytest.warns(CdgeoWarning, match="'Vault'.* 20 s"):
        result = cdgeo.design(tiny.build_site(response_s=[20, 10, None]), method="reattachment", **QUICK)
    weighted = result.targets["unique_m"] / [1, 0.5, 1]
    assert result.summary["weighted_cd_m"] == pytest.approx(weighted.min())


def test_design_returns_valid_layout_after_one_stop_request(site):
    stop_requests = iter([True])
    with pytest.warns(CdgeoWarning, match="stopped early"):
        result = cdgeo.design(site, cell=20, restarts=200, progress=lambda *_: next(stop_requests, False))
    assert result.cd == pytest.approx(min(measure_approach_lengths(result)), rel=1e-3)
    assert result.cost <= result.summary["budget"]


def test_design_without_new_roads_only_adds_closures():
    site = tiny.build_site(with_roads=True)
    closures_plan = cdgeo.design(site, new_roads=False, **QUICK)
    assert set(closures_plan.roads["status"]) == {"existing"}
    existing_cd = cdgeo.evaluate(site).cd
    assert closures_plan.cd >= closures_plan.summary["before"]["cd_m"] == pytest.approx(existing_cd)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": "lots"}, "such as 1.5x"),
        ({"budget": 0}, "more than zero"),
        ({"warning": "soon"}, "such as 90s"),
        ({"warning": "0s"}, "more than zero"),
        ({"method": "exact"}, "auto, reattachment, random"),
        ({"mesh": "hex"}, "triangulated, square"),
        ({"seed": -1}, "an integer"),
        ({"restarts": 0.5}, "an integer"),
        ({"cell": 0}, "cell size"),
        ({"time_limit": "5km"}, "time limit"),
        ({"reuse_cost": math.nan}, "reuse cost"),
        ({"out_crs": "nowhere"}, "output CRS"),
        ({"new_roads": False}, "this site has none"),
        ({"rules": {"width": 5}}, "RoadRules"),
        ({"separation": 30}, r"RoadRules\(separation="),
        ({"sead": 1}, "no option 'sead'"),
    ],
)
def test_design_rejects_invalid_option_before_search(site, options, message):
    stages = []
    with pytest.raises(InputError, match=message):
        cdgeo.design(site, progress=lambda stage, done: stages.append(stage), **options)
    assert stages == []


@pytest.mark.parametrize(
    ("rule", "method", "message"),
    [({"separation": 50}, "reattachment", "ignores --separation"), ({"max_grade": "5%"}, "auto", "no --dem")],
)
def test_design_warns_about_inapplicable_rule(site, rule, method, message):
    with pytest.warns(CdgeoWarning, match=message):
        cdgeo.design(site, rules=cdgeo.RoadRules(**rule), method=method, **QUICK)


def test_design_rejects_path_as_site():
    with pytest.raises(InputError, match="read_site"):
        cdgeo.design("site.geojson")
