"""Each exported format round-trips the layout through GDAL."""

import json
import sqlite3
from contextlib import closing
from xml.etree import ElementTree

import geopandas as gpd
import pyogrio
import pytest
import shapely
from geopandas.testing import assert_geodataframe_equal

from cdgeo.export.gis.geojson import serialize_roads_geojson
from cdgeo.export.staging import write_output_files
from cdgeo.storage.save import serialize_optional_formats
from tests.export import layouts

EXPECTED_LAYERS = [
    "roads",
    "targets",
    "starts",
    "junctions",
    "closures",
    "shortcuts",
    "containment",
    "barrier_lines",
    "perimeter",
    "boundary",
    "exclusions",
]


@pytest.fixture(scope="module")
def output_directory(saved_directory, tmp_path_factory):
    """A symlink to `saved_directory`, with a name that GDAL can open."""
    link = tmp_path_factory.mktemp("formats") / "out"
    link.symlink_to(saved_directory)
    return link


def compute_hausdorff_distance(actual, expected):
    """Return the Hausdorff distance in metres between `actual` and `expected`."""
    return shapely.hausdorff_distance(actual.to_crs(expected.crs).union_all(), expected.union_all())


@pytest.mark.parametrize("name", EXPECTED_LAYERS)
def test_geopackage_round_trips_each_layer(output_directory, retrofit_layers, name):
    actual = gpd.read_file(output_directory / "design.gpkg", layer=name)
    actual = actual.drop(columns="attribution", errors="ignore")
    assert_geodataframe_equal(actual, getattr(retrofit_layers, name), check_like=True, check_dtype=False)


def test_geopackage_has_version_1_2_and_default_style_per_layer(output_directory):
    with closing(sqlite3.connect(output_directory / "design.gpkg")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (10200,)
        styled = database.execute("SELECT f_table_name FROM layer_styles WHERE useAsDefault").fetchall()
    assert [name for (name,) in styled] == EXPECTED_LAYERS


def test_attribution_is_written_in_every_format(output_directory, retrofit_layers):
    attribution = retrofit_layers.summary["attribution"]
    for name in EXPECTED_LAYERS:
        layer_info = pyogrio.read_info(output_directory / "design.gpkg", layer=name)
        assert layer_info["layer_metadata"]["DESCRIPTION"] == attribution
    assert json.loads((output_directory / "roads.geojson").read_text("utf-8"))["description"] == attribution
    assert gpd.read_file(output_directory / "shapefiles/boundary.shp")["credit"].tolist() == [attribution]
    assert attribution in gpd.read_file(output_directory / "design.dxf")["Text"].tolist()
    assert "© Mappers" in (output_directory / "design.kml").read_text("utf-8")


def test_geojson_is_wgs84_with_micrometre_precision(output_directory, retrofit_layers):
    assert "crs" not in json.loads((output_directory / "roads.geojson").read_text("utf-8"))
    roads = gpd.read_file(output_directory / "roads.geojson")
    assert roads.crs == "EPSG:4326"
    assert compute_hausdorff_distance(roads, retrofit_layers.roads) < 1e-6
    assert roads["status"].tolist() == retrofit_layers.roads["status"].tolist()


def test_geojson_splits_road_at_antimeridian():
    layers = layouts.make_comb_layers(origin=(179.999, -16.8))
    features = json.loads(serialize_roads_geojson(layers))["features"]
    parts = shapely.get_parts([shapely.geometry.shape(feature["geometry"]) for feature in features])
    assert len(parts) == len(features) + 1
    assert shapely.length(parts).max() < 0.01


def test_shapefiles_split_exclusions_by_geometry_type(output_directory, retrofit_layers):
    counts = {
        path.stem: len(gpd.read_file(path))
        for path in (output_directory / "shapefiles").glob("exclusions*.shp")
    }
    assert counts == {"exclusions": 3, "exclusions_lines": 1, "exclusions_points": 1}
    roads = gpd.read_file(output_directory / "shapefiles/roads.shp")
    assert compute_hausdorff_distance(roads, retrofit_layers.roads) < 1e-6


def test_kml_has_one_folder_per_layer(output_directory, retrofit_layers):
    folders = ElementTree.parse(output_directory / "design.kml").findall(".//{*}Folder/{*}name")
    assert [name.text for name in folders] == EXPECTED_LAYERS
    roads = gpd.read_file(output_directory / "design.kml", layer="roads")
    assert compute_hausdorff_distance(roads, retrofit_layers.roads) < 0.002


def test_dxf_has_outlines_on_named_layers(output_directory, retrofit_layers):
    drawing = gpd.read_file(output_directory / "design.dxf")
    drawing = drawing.set_crs(retrofit_layers.roads.crs, allow_override=True)
    roads = drawing[drawing["Layer"].str.startswith("roads")]
    assert compute_hausdorff_distance(roads, retrofit_layers.roads) < 1e-6
    assert roads["Layer"].value_counts()["roads_private_new"] == 1
    assert set(drawing.geom_type) == {"LineString", "Point"}


def test_names_with_special_characters_round_trip_in_every_format(tmp_path):
    names = list(layouts.SPECIAL_CHARACTER_NAMES)
    layers = layouts.make_comb_layers(names)
    write_output_files(tmp_path, serialize_optional_formats(layers, ["shp", "kml", "dxf"]))
    assert gpd.read_file(tmp_path / "shapefiles/targets.shp")["name"].tolist() == names
    assert gpd.read_file(tmp_path / "design.kml", layer="targets")["Name"].tolist() == names
    assert gpd.read_file(tmp_path / "design.dxf")["Text"].dropna().tolist() == ["Gate", *names]
    placemarks = gpd.read_file(tmp_path / "design.kml", layer="targets").rename(columns=str.lower)
    assert "&lt;/script&gt;&lt;img" in placemarks["description"][0]


def test_export_replaces_control_characters_and_truncates_long_text(tmp_path):
    names = ["Bell\x07\nline", *(f"Entrepôt numéro {n}" for n in range(20))]
    write_output_files(tmp_path, serialize_optional_formats(layouts.make_comb_layers(names), ["shp", "kml"]))
    assert gpd.read_file(tmp_path / "design.kml", layer="targets")["Name"][0] == "Bell line"
    serves = gpd.read_file(tmp_path / "shapefiles/roads.shp")["serves"]
    assert serves[0].endswith("…")
    assert serves.iloc[-1] == names[-1]
