"""The Plan of a design: its layers, its graph, and its metrics when its roads are re-evaluated."""

import pickle

import networkx as nx
import pytest
import shapely
from shapely import box

import cdgeo
from tests.network.sites import CRS, make_named_layer, with_roads

pytestmark = pytest.mark.filterwarnings("ignore::cdgeo.CdgeoWarning")


@pytest.fixture(scope="module")
def site():
    """A site with polygon targets, a point target inside an exclusion, and an unreachable start."""
    return cdgeo.Site(
        boundary=box(0, 0, 600, 400),
        exclusions=[box(430, 170, 470, 230), box(560, 0, 565, 400)],
        starts=make_named_layer([(-4, 200), (580, 200)], ["Gate", "Back gate"]),
        targets=make_named_layer([box(300, 300, 360, 340), box(280, 60, 330, 120), (440, 200)], "ABC"),
        crs=CRS,
    )


@pytest.fixture(scope="module", params=["reattachment", "auto"])
def plan(request, site, short_runs):
    return cdgeo.design(site, method=request.param, cell=20, restarts=1, out_crs="EPSG:3857")


def test_plan_metrics_are_ground_metres_in_any_crs(site, plan):
    assert plan.roads.crs == plan.targets.crs == plan.junctions.crs == "EPSG:3857"
    assert plan.roads["length_m"].tolist() == pytest.approx(plan.roads.to_crs(site.crs).length.tolist())
    assert plan.cost == pytest.approx(plan.roads["cost"].sum())
    assert 0 < plan.cd == plan.score == plan.targets["unique_m"].min() <= plan.ceiling


def test_plan_lists_starts_and_targets_in_input_order(plan):
    assert plan.starts["name"].tolist() == ["Gate", "Back gate"]
    assert [row["name"] for row in plan.summary["targets"]] == plan.targets["name"].tolist() == [*"ABC"]
    assert plan.closures is None


def test_dedicated_approach_runs_from_revealing_junction_to_target(plan):
    layers = plan.layers
    for row, target in enumerate(plan.targets.itertuples()):
        route = plan.roads.iloc[layers.routes[row]]
        approach = route[route["kind"] == "private"]
        junction = plan.junctions.iloc[layers.revealed_at[row]]
        assert route["length_m"].sum() == pytest.approx(target.route_m)
        assert approach["length_m"].sum() == pytest.approx(target.unique_m)
        assert set(approach["serves"]) == {target.name} <= set(junction["reveals"].split(", "))
        assert shapely.get_point(approach.geometry.iloc[0], 0) == junction.geometry
        assert shapely.get_point(approach.geometry.iloc[-1], -1) == target.geometry


def test_to_networkx_returns_tree_with_same_warning_distances(plan):
    graph = plan.to_networkx()
    assert nx.is_arborescence(graph)
    (start,), targets = graph.graph["starts"], graph.graph["targets"]
    distances = cdgeo.graph.unique_distances(graph, start, targets, weight="length")
    assert [distances[target] for target in targets] == pytest.approx(plan.targets["unique_m"].tolist())


@pytest.mark.parametrize("fields", [["serves", "geometry"], ["geometry"]])
def test_evaluate_reproduces_metrics_of_designed_roads(site, plan, fields):
    reevaluated = cdgeo.evaluate(with_roads(site, plan.roads[fields]))
    for field in ("unique_m", "route_m", "pass_m"):
        assert reevaluated.targets[field].tolist() == pytest.approx(plan.targets[field].tolist(), abs=0.1)


def test_plan_supports_pickle_repr_plot_and_explore(plan):
    assert pickle.loads(pickle.dumps(plan)).summary == plan.summary
    assert f"{plan.cd:,.0f} m of warning" in repr(plan)
    assert plan.plot().has_data()
    assert "leaflet" in plan.explore().get_root().render()
