"""Evaluating a site's existing roads."""

import json
from pathlib import Path

import geopandas as gpd
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import rasterio
from shapely import box

import cdgeo
from cdgeo.errors import CdgeoWarning, InputError
from tests.network.sites import CRS, make_grid_site, make_road_site, with_roads

DATA = Path(__file__).parents[2] / "data"
TRUNK, TO_A, TO_B = [(0, 0), (100, 0)], [(100, 0), (100, 300)], [(100, 0), (300, 0)]
A, B = (100, 300), (300, 0)
LINK = [(100, 250), (250, 250), (250, 0)]  # makes a loop that leaves 50 m to each target


def evaluate_distances(site, **options):
    return pytest.approx(cdgeo.evaluate(site, **options).targets["unique_m"].tolist(), abs=0.01)


@pytest.fixture(scope="module")
def tonopah():
    return cdgeo.read_site(DATA / "tonopah.geojson", roads=DATA / "tonopah_roads.geojson")


def test_evaluate_tonopah_matches_reference_distances(tonopah):
    plan = cdgeo.evaluate(tonopah)
    assert plan.targets["unique_m"].round(1).tolist() == [1017.0, 50.5, 92.6, 916.7, 101.2]
    assert (plan.summary["weakest"], round(plan.cd, 1), plan.ceiling) == ("Building B", 50.5, None)
    approach_lengths = plan.roads[plan.roads["kind"] == "private"].groupby("serves")["length_m"].sum()
    assert approach_lengths.round(1).to_dict().items() >= {"Building B": 50.5, "Building D": 916.7}.items()


def test_evaluate_computes_all_metrics_for_single_junction():
    plan = cdgeo.evaluate(
        make_road_site([TRUNK[::-1], TO_A, TO_B[::-1], [(50, 0), (50, -40)]], [A, B]), speed="10m/s"
    )
    metrics = plan.targets[["unique_m", "warning_s", "route_m", "detour", "pass_m", "gap_m"]]
    expected = [[300, 30, 400, 400 / np.hypot(100, 300), 300, 0], [200, 20, 300, 1, 200, 0]]
    assert metrics.to_numpy() == pytest.approx(np.array(expected), abs=0.01)
    assert plan.junctions["reveals"].tolist() == ["A, B"]
    lengths = plan.roads.groupby(["kind", "serves"])["length_m"].sum().round().to_dict()
    assert lengths == {
        ("other", ""): 40,
        ("private", "A"): 300,
        ("private", "B"): 200,
        ("shared", "A, B"): 100,
    }
    assert nx.is_arborescence(plan.to_networkx())
    assert json.loads(json.dumps(plan.summary, allow_nan=False)) == plan.summary


def test_evaluate_treats_loop_as_ambiguous():
    assert evaluate_distances(make_road_site([TRUNK, TO_A, TO_B, LINK], [A, B])) == [50, 50]


def test_one_way_link_is_ambiguous_only_at_its_tail():
    roads = [TRUNK, TO_A, TO_B, LINK]
    assert evaluate_distances(make_road_site(roads, [A, B], oneway=[False, True, True, True])) == [50, 200]
    assert evaluate_distances(make_road_site(roads, [A, B], oneway=["no", "yes", "yes", "-1"])) == [300, 50]


def test_closure_blocks_its_road():
    plan = cdgeo.evaluate(make_road_site([TRUNK, TO_A, TO_B, LINK], [A, B], closures=[(200, 251)]))
    assert plan.targets["unique_m"].round().tolist() == [300, 200]
    assert plan.closures["reason"].tolist() == ["given"]
    assert plan.roads.loc[plan.roads["closed"], "length_m"].round().tolist() == [400]


def test_closure_far_from_roads_is_skipped():
    with pytest.warns(CdgeoWarning, match="Skipped 1 of 1 closures"):
        site = make_road_site([TRUNK, TO_A, TO_B, LINK], [A, B], closures=[(200, 150)])
        assert evaluate_distances(site) == [50, 50]


def test_evaluate_with_dem_uses_slope_lengths(tmp_path):
    elevations = np.tile(0.75 * np.arange(-195.0, 600, 10), (80, 1))  # rising eastwards, 3 in 4
    grid = {"width": 80, "height": 80, "count": 1, "transform": rasterio.Affine(10, 0, -200, 0, -10, 600)}
    with rasterio.open(tmp_path / "dem.tif", "w", crs=CRS, dtype="float64", **grid) as dem:
        dem.write(elevations, 1)
    plan = cdgeo.evaluate(make_road_site([TRUNK, TO_A, TO_B], [A, B]), dem=tmp_path / "dem.tif")
    assert plan.targets["unique_m"].tolist() == pytest.approx([300, 250], abs=0.5)
    assert plan.roads["grade"].max() == pytest.approx(0.75, abs=0.01)


def test_crossing_roads_connect_except_at_bridges():
    crossing_road = [(50, 0), (50, 200), (200, 200)]
    assert evaluate_distances(make_road_site([TRUNK, TO_A, crossing_road], [A, (200, 200)])) == [100, 100]
    site = make_road_site([TRUNK, TO_A, crossing_road], [A, (200, 200)], bridge=[None, None, "yes"])
    assert evaluate_distances(site) == [350, 350]


def test_target_on_route_to_another_has_zero_warning_distance():
    plan = cdgeo.evaluate(make_road_site([TRUNK, TO_B], [(120, 10), B]))
    assert plan.targets["unique_m"].round().tolist() == [0, 180]
    assert plan.junctions["reveals"].tolist() == ["B"]


def test_single_target_warning_distance_equals_route_length():
    plan = cdgeo.evaluate(make_road_site([TRUNK, TO_A, TO_B, LINK], [B]))
    assert plan.cd == pytest.approx(300)
    assert plan.junctions.empty
    assert plan.summary["targets"][0]["pass_m"] is None


def test_second_start_is_ambiguous_point():
    site = make_road_site([TRUNK, TO_A, TO_B], [A, B], starts=[(0, 0), (110, 220)])
    assert evaluate_distances(site) == [80, 200]


def test_starts_and_targets_snap_to_nearest_road_and_report_gap():
    plan = cdgeo.evaluate(
        make_road_site([TRUNK, TO_A, TO_B], [(112, 280), box(200, 20, 240, 50)], starts=[(10, -5)])
    )
    assert plan.targets["gap_m"].tolist() == pytest.approx([12, 20], abs=0.01)
    assert plan.targets["unique_m"].tolist() == pytest.approx([280, 100], abs=0.01)
    assert plan.starts["gap_m"].tolist() == pytest.approx([5], abs=0.01)


def test_building_snaps_to_driveway_over_equally_near_road():
    driveway = [(100, 0), (100, 100), (220, 100), (220, 53.2)]
    site = make_road_site([TRUNK, driveway, TO_B], [box(200, 3, 240, 50), B])
    assert evaluate_distances(site) == [266.8, 200]


def test_evaluate_warns_about_large_snap_distance():
    with pytest.warns(CdgeoWarning, match="Target 'A' is 80 m from the nearest road"):
        cdgeo.evaluate(make_road_site([TRUNK, TO_A, TO_B], [(100, 380), B]))


def test_start_far_from_roads_is_skipped():
    with pytest.warns(CdgeoWarning, match="Start 'Back gate' is 100 m from the nearest road, and is skipped"):
        site = make_road_site([TRUNK, TO_A, TO_B], [A, B], starts=[(0, 0), (0, 250)])
        assert evaluate_distances(site) == [300, 200]


def test_target_does_not_snap_to_disconnected_road():
    site = make_road_site([TRUNK, TO_A, TO_B, [(90, 330), (110, 330)]], [(100, 320), B])
    assert evaluate_distances(site) == [300, 200]


@pytest.mark.parametrize(
    ("roads", "options", "cause"),
    [
        ([TRUNK, TO_B], {}, "the nearest is 300 m away"),
        ([TRUNK, TO_B, [(100, 5), A]], {}, r"the road there stops 5.0 m short .* at longitude 9\.0012"),
        ([TRUNK, TO_B, TO_A[::-1]], {"oneway": [False, False, True]}, "one-way roads"),
        ([TRUNK, TO_B, TO_A], {"closures": [(100, 50)]}, "closures block"),
        (
            [TRUNK, TO_B, [(90, -50), A]],
            {"tunnel": ["no", "no", "yes"]},
            "the road there only passes over or under",
        ),
    ],
)
def test_unreachable_target_error_names_target_and_cause(roads, options, cause):
    with pytest.raises(InputError, match=f"No road reaches target 'A': {cause}"):
        cdgeo.evaluate(make_road_site(roads, [A, B], **options))


def test_larger_tolerance_connects_wider_gaps():
    site = make_road_site([TRUNK, TO_B, [(100, 5), A]], [A, B])
    assert evaluate_distances(site, tolerance="20ft") == [300, 200]


def test_evaluate_rejects_roads_far_from_all_starts():
    with pytest.raises(InputError, match="No road comes within 250 m of a start"):
        cdgeo.evaluate(make_road_site([TO_A, TO_B], [A, B], starts=[(-300, 0)]))


def test_evaluate_rejects_site_without_roads():
    with pytest.raises(InputError, match="no existing roads"):
        cdgeo.evaluate(cdgeo.read_site(DATA / "tonopah.geojson"))


def test_connected_tree_is_not_snapped_where_roads_nearly_touch():
    adjacent_road = [(50, 0), (50, 200), (99.995, 200)]
    site = make_road_site([TRUNK, TO_A, adjacent_road], [A, (99.995, 200)])
    assert evaluate_distances(site) == [350, 249.995]


def test_edited_design_is_snapped_again():
    site = make_road_site([TRUNK, TO_A, TO_B], [A, B])
    shortcut = gpd.GeoSeries.from_wkt(["LINESTRING (101 250, 250 250, 250 0.7)"], crs=CRS)
    original_roads = cdgeo.evaluate(site).roads
    edited = pd.concat(
        [original_roads, gpd.GeoDataFrame(geometry=shortcut.to_crs(original_roads.crs))], ignore_index=True
    )
    assert evaluate_distances(with_roads(site, edited)) == [50, 50]


def test_response_times_determine_critical_target():
    site = make_road_site([TRUNK, TO_A, TO_B], [A, B])
    site.targets["response_s"] = [40.0, 10.0]
    plan = cdgeo.evaluate(site, speed="10m/s")
    assert plan.targets["margin_s"].tolist() == pytest.approx([-10, 10])
    assert (plan.summary["weakest"], round(plan.cd), round(plan.score)) == ("A", 200, 300)


@pytest.mark.parametrize("seed", range(3))
def test_output_roads_and_graph_reproduce_metrics(seed):
    site = make_grid_site(seed, oneway_share=0.5)
    plan = cdgeo.evaluate(site, out_crs=3857)
    assert plan.targets["unique_m"].tolist() == evaluate_distances(with_roads(site, plan.roads))
    graph = plan.to_networkx()
    assert graph.size("length") == pytest.approx(plan.summary["length_m"])
    assert len(graph.graph["targets"]) == 3


def test_osmnx_graph_gives_same_metrics_as_lines():
    site = make_road_site([TRUNK, TO_A, TO_B], [A, B])
    graph = nx.MultiDiGraph(crs=CRS)
    graph.add_nodes_from((node, {"x": x, "y": y}) for node, (x, y) in enumerate([*TRUNK, A, B]))
    graph.add_edges_from([(0, 1), (1, 0), (1, 2), (2, 1), (1, 3), (3, 1)], oneway=False)
    plan = cdgeo.evaluate(
        cdgeo.Site(boundary=site.boundary, starts=site.starts, targets=site.targets, roads=graph)
    )
    assert (plan.cd, plan.summary["length_m"]) == pytest.approx((200, 600))


def test_saved_evaluation_round_trips_as_site(tonopah, tmp_path):
    plan = cdgeo.evaluate(tonopah)
    names = {path.name for path in plan.save(tmp_path)}
    assert names == {"design.gpkg", "roads.geojson", "map.html", "plan.png", "works.csv", "summary.json"}
    assert plan.targets["unique_m"].tolist() == evaluate_distances(cdgeo.read_site(tmp_path / "design.gpkg"))
