"""Validation of roles, names, geometries and roads."""

import doctest
import json
import pickle
import warnings

import geopandas as gpd
import networkx as nx
import pytest
import shapely
from shapely import LineString, MultiLineString, MultiPoint, Point, Polygon, box

from cdgeo import InputError
from cdgeo.site import Site, model, read_site
from tests.site.samples import (
    FEATURES,
    ORIGIN,
    UTM,
    assert_matches_sample,
    expect_input_error,
    expect_warnings,
    get_inputs_except,
    get_role_frame,
    make_sample_frame,
    save_frame,
    to_sample_xy,
)

ROAD = LineString([(10, 400), (800, 150)])


@pytest.fixture
def sample_reader(tmp_path):
    """A function that reads the sample from a GeoPackage, with `extra_rows` or `without` a role."""

    def read_sample(*extra_rows, without=None, columns=None, **options):
        rows = [*(row for row in FEATURES if row[0] != without), *extra_rows]
        values = {key: [None] * (len(rows) - len(extra_rows)) + list(v) for key, v in (columns or {}).items()}
        return read_site(save_frame(make_sample_frame(rows, **values), tmp_path / "site.gpkg"), **options)

    return read_sample


def test_site_doctest_passes():
    assert doctest.testmod(model) == (0, 3)


def test_site_is_picklable_and_records_source(sample_reader):
    site = pickle.loads(pickle.dumps(sample_reader(roles=["tree=ignore"])))
    assert_matches_sample(site)
    assert site.name == "site"
    assert json.loads(json.dumps(site.source))["roles"] == {"tree": "ignore"}


def test_read_site_accepts_role_aliases(tmp_path):
    roles = [" Site boundary ", "OBSTACLES", "no-go_zone", "Entrance", "Targets", "destination", "Target 3"]
    features = make_sample_frame().assign(role=roles).rename(columns={"role": "ROLE", "name": "Name"})
    assert_matches_sample(read_site(save_frame(features, tmp_path / "site.geojson")))
    assert_matches_sample(
        read_site(save_frame(features.rename(columns={"ROLE": "type"}), tmp_path / "other.geojson"))
    )


@pytest.mark.parametrize("role", ["building", "non-target", None])
def test_unknown_role_is_rejected_unless_aliased(sample_reader, role):
    extra, alias = (role, "Shed", box(300, 600, 320, 620)), role or "blank"
    with expect_input_error(f"unknown role: '{alias}'.*--role {alias}=ROLE"):
        sample_reader(extra)
    assert len(sample_reader(extra, roles={alias: "obstacle"}).exclusions) == 3
    assert_matches_sample(sample_reader(extra, roles=[f"{alias}=ignore"]))


def test_layer_without_role_is_reported(tmp_path):
    path = save_frame(make_sample_frame(), tmp_path / "site.gpkg")
    save_frame(get_role_frame("exclusion"), path, layer="Trees")
    with expect_warnings("Trees"):
        assert_matches_sample(read_site(path))
    assert len(read_site(path, roles={"trees": "exclusion"}).exclusions) == 4
    with expect_input_error("No roles were found"):
        read_site(f"{path}:Trees")


def test_file_name_site_does_not_imply_boundary_role(tmp_path):
    with expect_input_error("No roles were found"):
        read_site(save_frame(make_sample_frame().drop(columns="role"), tmp_path / "site.geojson"))


def test_role_input_filters_file_with_multiple_roles(tmp_path):
    path = save_frame(make_sample_frame(), tmp_path / "site.gpkg")
    assert_matches_sample(Site(boundary=path, exclusions=path, starts=path, targets=path))
    with expect_input_error("none of its features has the role road"):
        read_site(path, roads=path)
    for layer in ("north", "south"):
        save_frame(get_role_frame("target"), tmp_path / "places.gpkg", layer=layer)
    with expect_input_error("FILE:LAYER"):
        Site(targets=tmp_path / "places.gpkg", **get_inputs_except("target"))


def test_role_keyword_overrides_file_name_and_type_column(tmp_path):
    path = save_frame(
        get_role_frame("target").assign(type=["asset", "water", "asset"]), tmp_path / "candidates.gpkg"
    )
    assert_matches_sample(Site(targets=path, **get_inputs_except("target")))
    assert_matches_sample(read_site(save_frame(make_sample_frame(), tmp_path / "candidates.geojson")))


def test_buffer_column_in_other_unit_warns(sample_reader):
    with expect_warnings("'buffer_ft'"):
        sample_reader(("exclusion", "", ROAD), columns={"buffer_ft": [30]})


def test_role_inputs_append_exclusions_and_replace_other_roles(sample_reader):
    with expect_warnings("replaced"):
        site = sample_reader(exclusions=get_role_frame("exclusion"), targets=get_role_frame("target")[:1])
    assert (len(site.exclusions), len(site.targets)) == (4, 1)


@pytest.mark.parametrize("role", ["start", "target"])
def test_read_site_requires_starts_and_targets(sample_reader, role):
    with expect_input_error(f"site.gpkg has no {role}.*--{role}"):
        sample_reader(without=role)


def test_default_boundary_contains_targets(sample_reader):
    with expect_warnings("no boundary"):
        site = sample_reader(without="boundary")
    assert site.targets.buffer(50).within(site.boundary.geometry[0]).all()


def test_duplicate_and_blank_names_are_made_unique(sample_reader):
    names = ["Café", None, "Café (2)", " "]
    with expect_warnings("'Café (3)'"):
        site = sample_reader(*(("target", name, Point(300 + 50 * i, 700)) for i, name in enumerate(names)))
    assert site.targets["name"].tolist()[3:] == ["Café (3)", "Target 5", "Café (2)", "Target 7"]


def test_coincident_target_is_rejected_and_start_is_skipped(sample_reader):
    with expect_input_error("same position.*'Café'.*'Twin'"):
        sample_reader(("target", "Twin", Point(800, 150.01)))
    with expect_warnings("start 'Twin'"):
        assert_matches_sample(sample_reader(("start", "Twin", Point(10, 400))))


def test_overlapping_targets_warn_but_adjacent_targets_do_not(sample_reader):
    hall, wing, annex = box(300, 600, 340, 640), box(320, 620, 350, 650), box(260, 600, 300.1, 640)
    with expect_warnings("overlap: target 'Hall'"):
        sample_reader(("target", "Hall", hall), ("target", "Wing", wing))
    with warnings.catch_warnings(action="error"):
        assert len(sample_reader(("target", "Hall", hall), ("target", "Annex", annex)).targets) == 5


def test_read_site_rejects_over_200_targets(sample_reader):
    with expect_input_error("201 targets, and the maximum is 200"):
        sample_reader(*(("target", "", Point(300 + i, 600)) for i in range(198)))


def test_site_normalizes_zm_single_part_and_empty_geometries(tmp_path):
    features = make_sample_frame([*FEATURES, ("target", "Lost", Point()), ("exclusion", "", None)])
    features.loc[:3, "geometry"] = features.geometry[:4].force_3d(12)
    features.loc[4, "geometry"] = MultiPoint([features.geometry[4]])
    features.loc[5, "geometry"] = shapely.from_wkt(f"POINT ZM ({features.geometry[5].wkt[7:-1]} 1 2)")
    with expect_warnings("target 'Lost'"):
        assert_matches_sample(Site(boundary=features, exclusions=features, starts=features, targets=features))
    features.to_wkt().to_csv(tmp_path / "site.csv", index=False)
    with expect_warnings("target 'Lost'"):
        assert_matches_sample(read_site(tmp_path / "site.csv", crs=UTM))


def test_site_splits_multipoints_and_collections_but_not_multipolygons(sample_reader):
    multipolygon = shapely.MultiPolygon([box(300, 600, 320, 620), box(330, 600, 350, 620)])
    collection = shapely.GeometryCollection([Point(50, 50), ROAD])
    with expect_warnings("multi-point"):
        site = sample_reader(
            ("start", "", MultiPoint([(0, 0), (0, 800)])),
            ("target", "", multipolygon),
            ("exclusion", "", collection),
        )
    assert len(site.starts) == 3
    assert site.targets.geom_type[3] == "MultiPolygon"
    assert site.exclusions.geom_type.tolist()[2:] == ["Point", "LineString"]


def test_repair_of_self_intersecting_polygon_preserves_area(sample_reader):
    with expect_warnings("Repaired", "'Tie'"):
        site = sample_reader(("exclusion", "Tie", Polygon([(300, 500), (400, 600), (400, 500), (300, 600)])))
    assert to_sample_xy(site.exclusions).area[2] == pytest.approx(5000)


@pytest.mark.parametrize("gap_m", [0, 0.01, 3])
def test_boundary_lines_are_polygonized(sample_reader, gap_m):
    sides = LineString([(0, gap_m), (0, 800), (1000, 800)]), LineString([(0, 0), (1000, 0), (1000, 800)])
    lines = [("boundary", "", line) for line in (*sides, box(100, 100, 200, 200).exterior)]
    assert_matches_sample(sample_reader(*lines, without="boundary"))


def test_line_start_becomes_point_and_ring_target_becomes_polygon(sample_reader):
    with expect_warnings("centroid"):
        site = sample_reader(
            ("start", "", LineString([(0, 595), (0, 605)])), ("target", "", box(0, 0, 20, 10).exterior)
        )
    assert to_sample_xy(site.starts)[1].distance(Point(0, 600)) < 0.001
    assert to_sample_xy(site.targets).area[3] == pytest.approx(200)


@pytest.mark.parametrize(
    ("role", "geometry", "message"),
    [
        ("boundary", LineString([(0, 0), (0, 800), (1000, 800)]), "does not close"),
        ("boundary", Point(5, 5), "must be a polygon"),
        ("start", ROAD, "must be a point"),
        ("target", ROAD, "must be a point or a polygon"),
        ("road", box(0, 0, 9, 9), "centre line"),
    ],
)
def test_read_site_rejects_wrong_geometry_type_for_role(sample_reader, role, geometry, message):
    with expect_input_error(message) as error:
        sample_reader((role, "Odd", geometry), without=role)
    assert "'Odd'" in str(error.value)


def test_buffer_m_is_in_metres_for_any_crs(tmp_path):
    features = make_sample_frame(crs=3857, buffer_m=[None, 0, 5, None, None, None, None])
    site = read_site(save_frame(features, tmp_path / "site.gpkg"))
    assert site.exclusions.area.tolist() == pytest.approx([2400, 2500 + 78.5], rel=0.002)


def test_oneway_roads_are_oriented_in_travel_direction(sample_reader):
    columns = {"oneway": ["Yes", "-1", "no", None], "bridge": [None, "no", "viaduct", None]}
    halves = MultiLineString([[(0, 0), (5, 5)], [(5, 5), (9, 0)]])
    roads = sample_reader(*[("road", "", ROAD)] * 3, ("road", "", halves), columns=columns).roads
    assert roads["oneway"].tolist() == [True, True, False, False, False]
    assert roads["separated"].tolist() == [False, False, True, False, False]
    assert [round(line.coords[0][0]) for line in to_sample_xy(roads)[:3]] == [10, 800, 10]


def test_oneway_codes_f_and_t_are_rejected_if_ambiguous(sample_reader):
    roads = [("road", "", ROAD)] * 3
    assert sample_reader(*roads, columns={"oneway": "FTB"}).roads["oneway"].tolist() == [True, True, False]
    for ambiguous in ("FTF", "TTT"):
        with expect_input_error("oneway of road number 8"):
            sample_reader(*roads, columns={"oneway": ambiguous})


def test_only_point_barriers_become_closures(sample_reader):
    site = sample_reader(("road", "", ROAD), ("barrier", "", Point(405, 275)), ("barrier", "", ROAD))
    assert (len(site.closures), len(site.exclusions)) == (1, 3)


def test_saved_design_loads_as_site_and_as_roads(tmp_path):
    path = tmp_path / "design.gpkg"
    road = make_sample_frame([("", "", ROAD)], kind=["private"], serves=["Café"]).drop(columns="role")
    layers = {
        **get_inputs_except(""),
        "roads": road,
        "junctions": get_role_frame("start"),
        "closures": get_role_frame("start"),
    }
    for name, layer in layers.items():
        save_frame(layer.assign(attribution="© Somebody") if name == "boundary" else layer, path, layer=name)
    for site in (read_site(path), Site(roads=path, **get_inputs_except(""))):
        assert_matches_sample(site)
        assert site.roads["serves"].tolist() == ["Café"]
        assert len(site.closures) == 1
    (tmp_path / "summary.json").write_text("{}")
    assert read_site(tmp_path).attribution == "© Somebody"


def test_site_accepts_osmnx_graph_as_roads():
    graph = nx.MultiDiGraph(crs=UTM)
    for node, (x, y) in enumerate([(10, 400), (500, 400), (800, 150)]):
        graph.add_node(node, x=x + ORIGIN[0], y=y + ORIGIN[1])
    graph.add_edges_from([(0, 1), (1, 0), (2, 1, {"bridge": ["no", "yes"], "name": ["A", "B"]})])
    roads = Site(roads=graph, **get_inputs_except("")).roads
    assert roads["oneway"].tolist() == roads["separated"].tolist() == [False, True]
    assert to_sample_xy(roads)[1].coords[0] == pytest.approx((800, 150))


def test_site_does_not_mutate_inputs_and_rejects_unsupported_types():
    targets = get_role_frame("target").set_axis(["a", "a", "b"]).rename_geometry("shape")
    original = targets.copy()
    assert_matches_sample(Site(targets=targets, roads=gpd.GeoSeries([]), **get_inputs_except("target")))
    assert targets.equals(original)
    with expect_input_error("shapely geometry"):
        Site(targets=[(1, 2)], **get_inputs_except("target"))


def test_drivable_column_accepts_only_boolean_values():
    def build_site(*values):
        lawns = [shapely.box(500_100 + 50 * n, 100, 500_120 + 50 * n, 120) for n in range(len(values))]
        exclusions = gpd.GeoDataFrame({"Drivable": values}, geometry=lawns, crs=32631)
        endpoints = {"starts": shapely.Point(500_010, 50), "targets": shapely.Point(500_500, 50)}
        return Site(
            boundary=shapely.box(500_000, 0, 500_600, 200), exclusions=exclusions, crs=32631, **endpoints
        )

    site = build_site("Yes", "no", None, "TRUE", "0")
    assert site.exclusions["drivable"].tolist() == [True, False, False, True, False]
    with pytest.raises(InputError, match=r"drivable of exclusion number 2 .* 'partly'"):
        build_site("yes", "partly")
