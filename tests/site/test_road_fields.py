"""Reading a road's direction, level and class from the columns and codes of common data providers."""

import geopandas as gpd
import networkx as nx
import pytest
from shapely import LineString

from cdgeo.network.model import build_road_network
from cdgeo.site import Site
from tests.site.samples import (
    expect_input_error,
    expect_warnings,
    get_inputs_except,
    make_sample_frame,
    to_sample_xy,
)

LINES = make_sample_frame([("", "", LineString([(100, y), (700, y)])) for y in (450, 500, 550)]).geometry
SITE = get_inputs_except("")


def read_test_roads(**columns):
    return Site(roads=gpd.GeoDataFrame(columns, geometry=LINES), **SITE).roads


def format_directions(**columns):
    """Return ">" (forward), "<" (backward) or "=" (two-way) for each road that is not skipped."""
    road_layer = read_test_roads(**columns)
    forward = [line.coords[0][0] < 400 for line in to_sample_xy(road_layer)]
    return "".join(
        "=" if not is_oneway else ">" if is_forward else "<"
        for is_oneway, is_forward in zip(road_layer["oneway"], forward, strict=True)
    )


@pytest.mark.parametrize(
    "columns",
    [
        {"ONE_WAY": ["ft", "TF", None]},
        {"Einbahn": ["Ja", "-1", "nein"]},
        {"DIR_TRAVEL": ["F", "T", None]},
        {"directionality": ["in direction", "in opposite direction", "both directions"]},
        {"DIR": [1, -1, 0]},
        {"oneway": ["yes", None, None], "ONEWAY": [None, "-1", None]},
        {"one_way": [1, -1, 2], "oneway": ["YES", "REVERSED", "NO"]},
        {"one_way": [1, -1, 2], "reverse_cost": [-1, -1, 5]},
        {"oneway": [None, "-1", "no"], "junction": ["roundabout"] * 3},
        {"other_tags": ['"lit"=>"a \\"b\\"","oneway"=>"yes"', '"oneway"=>"-1"', '"oneway:bicycle"=>"yes"']},
        {"tags": [{"highway": "motorway"}, '{"oneway": "-1"}', None]},
        {"Description": ["Speed: 30<br>OneWay: FT", "ONEWAY = TF", "A quiet lane"]},
        {
            "description": [
                f"<table><tr>\n<th>One way</th>\n<td>{v}</td></tr></table>"
                for v in ("FT", "TF", "&lt;Null&gt;")
            ]
        },
    ],
)
def test_direction_is_read_from_provider_codes(columns):
    assert format_directions(**columns) == "><="


def test_code_n_means_closed_only_with_ft_and_two_way_codes():
    assert format_directions(ONEWAY=["Y", "N", None]) == ">=="
    with expect_warnings("marks as closed: number 2"):
        assert format_directions(ONEWAY=["FT", "N", None]) == ">="
    with expect_input_error("ONEWAY of road number 2 .*'N'"):
        read_test_roads(ONEWAY=["FT", "N", "N"])


@pytest.mark.parametrize(
    "columns",
    [
        {"BRIDGE": ["Nein", "ja", None]},
        {"tunnel": ["F", "T", "F"]},
        {"brunnel": [None, "bridge", "ford"]},
        {"layer": [None, -1.0, 0]},
        {"F_ZLEV": [0, 1, 0], "T_ZLEV": [0, 0, 0]},
        {"other_tags": [None, '"bridge"=>"viaduct"', '"bridge"=>"no"']},
    ],
)
def test_grade_separation_is_read_from_structure_and_level_columns(columns):
    assert read_test_roads(**columns)["separated"].tolist() == [False, True, False]


def test_unknown_value_is_treated_as_no_with_warning():
    with expect_warnings("bridge is unknown for 1", "oneway is unknown for 2"):
        road_layer = read_test_roads(bridge=["no", "Unknown", "no"], oneway=["UNKNOWN", "unknown", "no"])
    assert not road_layer[["separated", "oneway"]].to_numpy().any()


@pytest.mark.parametrize(
    "columns",
    [
        {"bridge": ["no", "perhaps", "no"]},
        {"Tunnel": [0, 7, 0]},
        {"oneway": [1, 2, 0]},
        {"other_tags": [None, '"oneway"=>"uphill"', None]},
        {"oneway": ["no", "no", "no"], "ONEWAY": ["no", "yes", None]},
    ],
)
def test_invalid_or_conflicting_codes_are_rejected(columns):
    with expect_input_error("of road number 2 in the given roads is"):
        read_test_roads(**columns)


@pytest.mark.parametrize(
    "columns",
    [
        {"highway": ["service", "footway", "track"]},
        {"Road_Class": ["Local", "Foot path", "Local"]},
        {"type": ["drive", "Steps", "drive"]},
        {"MTFCC": ["S1400", "S1710", "S1740"]},
        {"highway": ["service", None, "service"], "waterway": [None, "stream", None]},
    ],
)
def test_non_drivable_lines_are_skipped(columns):
    with expect_warnings("Skipped 1 of the lines"):
        assert to_sample_xy(read_test_roads(**columns)).centroid.y.round().tolist() == [450, 550]


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("OneWayInd", "YNN"),
        ("Direction", "NSE"),
        ("level", [1, 2, 3]),
        ("BRIDGE_FLG", [0, 1, 0]),
        ("F_ELEV", [310.5] * 3),
        ("FUNC_CLASS", "345"),
    ],
)
def test_unused_column_resembling_road_field_warns(heading, values):
    with expect_warnings(f"not used: '{heading}'"):
        assert format_directions(**{heading: list(values)}) == "==="


def test_unrelated_columns_do_not_warn():
    columns = {"layer": ["roads_2020"] * 3, "BRIDGE_NAME": ["Old", None, None], "kind": ["private"] * 3}
    assert format_directions(**columns) == "==="


@pytest.mark.parametrize(("level", "component_count"), [(0, 1), (1, 2)])
def test_roads_split_at_overpass_connect_only_on_same_level(level, component_count):
    endpoints = [(400, 500), (600, 500), (500, 400), (500, 600)]
    lines = make_sample_frame([("", "", LineString([xy, (500, 500)])) for xy in endpoints]).geometry
    columns = {"F_ELEV": 0, "T_ELEV": [0, 0, level, level], "oneway": [0, 0, 1, -1]}
    roads = Site(roads=gpd.GeoDataFrame(columns, geometry=lines), **SITE).roads
    network = build_road_network(roads, tolerance_m=2)
    graph = nx.Graph(zip(network.tail, network.head, strict=True))
    assert nx.number_connected_components(graph) == component_count


def test_access_tags_in_road_layer_are_applied():
    tags = [
        {"highway": "service", "vehicle:forward": "no"},
        {"highway": "footway", "motorcar": "yes"},
        {"highway": "service", "motor_vehicle": "no"},
    ]
    lines = make_sample_frame(
        [("road", name, LineString([(100, y), (300, y)])) for name, y in zip("abc", (1, 9, 20), strict=True)]
    )
    with expect_warnings("an access tag marks as closed: number 3"):
        roads = Site(**get_inputs_except("road"), roads=lines.assign(tags=tags)).roads
    assert roads["oneway"].tolist() == [True, False]
    assert roads.geometry[0].coords[0][0] > roads.geometry[0].coords[-1][0]
