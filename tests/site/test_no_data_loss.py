"""All of a file's content is read or reported, and overlays and labels are not read as features."""

import gzip
import json
import struct
import zipfile

import numpy as np
import pyogrio
import pytest
import shapely
from shapely import box

from cdgeo.site import Site, read_site
from tests.site.samples import (
    ORIGIN,
    TARGETS,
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
from tests.site.test_formats import format_kml_document, format_placemarks

YARD = make_sample_frame([("exclusion", "Yard", box(300, 500, 400, 560))], 4326)


def read_exclusions(path, **options):
    return read_site(exclusions=path, **get_inputs_except("exclusion"), **options).exclusions


@pytest.mark.parametrize(
    ("name", "driver"),
    [
        ("a.fgb", "FlatGeobuf"),
        ("a.gml", "GML"),
        ("a.tab", "MapInfo File"),
        ("a.sqlite", "SQLite"),
        ("a.gmt", "OGR_GMT"),
        ("a.geojsons", "GeoJSONSeq"),
    ],
)
def test_gdal_format_is_read_from_file_or_directory(tmp_path, name, driver):
    options = {"SPATIAL_INDEX": "NO"} if driver == "FlatGeobuf" else {}
    save_frame(get_role_frame("target"), tmp_path / "plain" / name, driver=driver, **options)
    directory = (tmp_path / "plain").rename(tmp_path / "odd!")
    initial_files = sorted(directory.iterdir())
    for path in (directory / name, directory):
        assert_matches_sample(read_site(targets=path, **get_inputs_except("target")))
    assert sorted(directory.iterdir()) == initial_files


def test_vrt_with_remote_source_is_rejected(tmp_path, servers):
    source = f"<SrcDataSource>{servers.url}/a.json</SrcDataSource>"
    (tmp_path / "a.vrt").write_text(
        f'<OGRVRTDataSource><OGRVRTLayer name="a">{source}</OGRVRTLayer></OGRVRTDataSource>'
    )
    with expect_input_error("points to a server"):
        read_site(tmp_path / "a.vrt")
    assert not servers.requests


def test_every_archive_member_is_read_or_reported(tmp_path):
    with zipfile.ZipFile(tmp_path / "inner.zip", "w") as inner:
        inner.writestr("boundary.geojson", get_role_frame("boundary", 4326).to_json())
    with zipfile.ZipFile(tmp_path / "site.zip", "w") as archive:
        archive.write(tmp_path / "inner.zip", "inner.zip")
        archive.writestr(
            "exclusions.geojson.gz", gzip.compress(get_role_frame("exclusion", 4326).to_json().encode())
        )
        archive.writestr("starts.txt", get_role_frame("start", 4326).to_csv(sep="\t", index=False))
        archive.writestr("targets.geojson", get_role_frame("target", 4326).to_json())
        for name in ("walls.dwg", "lost.dbf", "notes.txt"):
            archive.writestr(name, "AC1032")
    with expect_warnings("walls.dwg", "lost.dbf", "notes.txt"):
        assert_matches_sample(read_site(tmp_path / "site.zip"))


def test_table_without_geometry_is_reported(tmp_path):
    path = save_frame(make_sample_frame(), tmp_path / "site.gpkg")
    pyogrio.write_dataframe(make_sample_frame().drop(columns="geometry"), path, layer="more_targets")
    with expect_warnings("no geometry: 'more_targets'"):
        assert_matches_sample(read_site(path))


@pytest.mark.parametrize(
    "paging_members",
    [
        {"exceededTransferLimit": True},
        {"properties": {"exceededTransferLimit": True}},
        {"numberMatched": 900, "numberReturned": 1},
        {"totalFeatures": 2},
        {"links": [{"rel": "next", "href": "page2"}]},
    ],
)
def test_truncated_server_response_warns(tmp_path, paging_members):
    path = tmp_path / "yards.geojson"
    collection = json.loads(YARD.to_json())
    path.write_text(json.dumps(collection | paging_members))
    with expect_warnings("truncated the download"):
        assert len(read_exclusions(path)) == 1
    path.write_text(json.dumps(collection | {"numberMatched": 1, "exceededTransferLimit": False}))
    assert len(read_exclusions(path)) == 1


def test_input_exceeding_max_nesting_depth_is_rejected(tmp_path):
    (tmp_path / "a.geojson").write_text('{"a": "]]]", "b":' + "[" * 9000 + "]" * 9000 + "}")
    (tmp_path / "a.kml").write_text(format_kml_document("<Folder>" * 9000 + "</Folder>" * 9000))
    data = b""
    for _ in range(5):
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
            archive.writestr("a.zip", data)
        data = (tmp_path / "a.zip").read_bytes()
    for name in ("a.geojson", "a.kml", "a.zip"):
        with expect_input_error("maximum nesting depth is"):
            read_site(tmp_path / name)


def test_names_are_read_from_alternative_columns():
    targets = get_role_frame("target").drop(columns="name")
    split_names = targets.assign(name=[TARGETS[0], None, None], NAME=[None, *TARGETS[1:]])
    for named_targets in (split_names, targets.assign(owner=list("abc"), FacilityName=TARGETS)):
        assert_matches_sample(Site(targets=named_targets, **get_inputs_except("target")))
    with expect_warnings("from its column 'Building'"):
        assert_matches_sample(Site(targets=targets.assign(Building=TARGETS), **get_inputs_except("target")))
    conflicting_names = targets.assign(name=TARGETS, Name=list("abc"))
    with expect_warnings("'name' and 'Name' of the given targets disagree"):
        assert_matches_sample(Site(targets=conflicting_names, **get_inputs_except("target")))


def assert_kml_contains_yard(tmp_path, content):
    (tmp_path / "a.kml").write_text(format_kml_document(f"<Folder><name>Obstacles</name>{content}</Folder>"))
    features = read_site(tmp_path / "a.kml", **get_inputs_except("exclusion")).exclusions
    assert (features["name"].tolist(), to_sample_xy(features).area.round().tolist()) == (["Yard"], [6000])


LABEL = "<Point><coordinates>-116.769,37.799</coordinates></Point>"


def test_kml_overlays_and_label_points_are_skipped(tmp_path):
    yard = format_placemarks(YARD)
    bounds = "<north>37.8</north><south>37.79</south><east>-116.76</east><west>-116.77</west>"
    overlay = f"<GroundOverlay><LatLonBox>{bounds}</LatLonBox></GroundOverlay>"
    with expect_warnings("image overlays"):
        assert_kml_contains_yard(tmp_path, overlay + yard)
    labelled_yard = yard.replace("<Polygon>", f"<MultiGeometry>{LABEL}<Polygon>")
    assert_kml_contains_yard(tmp_path, labelled_yard.replace("</Polygon>", "</Polygon></MultiGeometry>"))
    label_folder = f"<Folder><name>Feature Labels</name><Placemark>{LABEL}</Placemark></Folder>"
    with expect_warnings("only label points"):
        assert_kml_contains_yard(tmp_path, yard + label_folder)


@pytest.mark.parametrize(
    "template", ["<Document><name>a.kmz</name><Folder>{}</Folder></Document>", "<Folder>{}</Folder>"]
)
def test_nested_kml_containers_inherit_folder_role(tmp_path, template):
    assert_kml_contains_yard(tmp_path, template.format(format_placemarks(YARD)))


def test_kml_coordinate_separators_are_corrected_or_rejected(tmp_path):
    assert_kml_contains_yard(tmp_path, format_placemarks(YARD).replace(",", ", "))
    with expect_warnings("misplaced commas or spaces"):
        assert_kml_contains_yard(tmp_path, format_placemarks(YARD).replace(" ", ","))
    with expect_input_error("cannot be split into points"):
        assert_kml_contains_yard(tmp_path, format_placemarks(YARD).replace(".", ","))


def format_square_wkt(template):
    """Format the WKT `template`, whose fields a, b, c and d are the corners of a 40 m square."""
    corners = np.array([(300, 500), (340, 500), (340, 540), (300, 540)]) + ORIGIN
    return template.format(**{name: f"{x} {y}" for name, (x, y) in zip("abcd", corners, strict=True)})


@pytest.mark.parametrize(
    ("wkt", "expected_area"),
    [
        ("CURVEPOLYGON (CIRCULARSTRING ({a}, {b}, {a}))", np.pi * 400),
        (
            "MULTISURFACE (CURVEPOLYGON (COMPOUNDCURVE (CIRCULARSTRING ({a}, {b}, {c}), ({c}, {a}))))",
            np.pi * 400,
        ),
        ("TIN Z ((({a} 9, {b} 9, {c} 9, {a} 9)), (({a} 9, {c} 9, {d} 9, {a} 9)))", 1600),
        ("POLYHEDRALSURFACE Z ((({a} 0, {b} 0, {b} 9, {a} 0)), (({a} 9, {b} 9, {c} 9, {d} 9, {a} 9)))", 1600),
    ],
)
def test_wkt_curves_and_surfaces_are_read_as_footprints(tmp_path, wkt, expected_area):
    (tmp_path / "a.csv").write_text(f'name,wkt\nTank,"{format_square_wkt(wkt)}"')
    footprints = to_sample_xy(read_exclusions(tmp_path / "a.csv", crs=UTM))
    assert footprints.area.tolist() == pytest.approx([expected_area], rel=0.002)


def build_solid_triangles(*, has_roof):
    """Return a building of 40 m by 40 m as triangles."""
    ring = np.array(box(300, 500, 340, 540).exterior.coords) + ORIGIN
    walls = [[(*ring[i], 0), (*ring[i + 1], 0), (*ring[i + 1], 9)] for i in range(4)]
    caps = [[(*ring[j], z) for j in (i, i + 1, i + 2)] for i in (0, 2) for z in (0, 9)]
    return np.array(walls + caps * has_roof, float)


@pytest.mark.parametrize("has_roof", [True, False])
def test_multipatch_is_read_as_footprint(tmp_path, has_roof):
    faces = shapely.multipolygons(shapely.polygons(build_solid_triangles(has_roof=has_roof)))
    frame = get_role_frame("target")[:1].set_geometry([faces], crs=UTM)
    path = save_frame(frame, tmp_path / "a.shp", SHPT="MULTIPATCH")
    assert to_sample_xy(read_exclusions(path)).area.tolist() == pytest.approx([1600])


def test_geopackage_tin_is_read_as_footprint(tmp_path):
    faces = [
        struct.pack("<BIII", 1, 1017, 1, 4) + face[[0, 1, 2, 0]].tobytes()
        for face in build_solid_triangles(has_roof=True)
    ]
    tin = np.array([struct.pack("<BII", 1, 1016, len(faces)) + b"".join(faces)], object)
    with pytest.warns(RuntimeWarning, match="non-standard"):
        pyogrio.raw.write(tmp_path / "a.gpkg", tin, [], [], geometry_type="Unknown", crs=UTM)
    assert to_sample_xy(read_exclusions(tmp_path / "a.gpkg")).area.tolist() == pytest.approx([1600])


def test_esri_json_curves_are_linearized_and_ellipses_rejected(tmp_path):
    west, east, centre, top, left, right = (
        np.add(ORIGIN, xy).tolist()
        for xy in [(300, 500), (340, 500), (320, 500), (320, 520), (300, 530), (340, 530)]
    )
    curves = [{"a": [west, centre, 0, 1]}, {"c": [east, top]}, {"b": [east, left, right]}]
    features = [{"attributes": {}, "geometry": {"curveRings": [[west, curve, west]]}} for curve in curves]
    layer = {"geometryType": "esriGeometryPolygon", "spatialReference": {"wkid": 32611}, "features": features}
    (tmp_path / "a.json").write_text(json.dumps(layer))
    geometries = to_sample_xy(read_exclusions(tmp_path / "a.json"))
    assert geometries.area.tolist() == pytest.approx([400 * np.pi, 200 * np.pi, 0.6 * 40 * 30], rel=0.004)
    assert geometries.bounds["maxy"].tolist() == pytest.approx([520, 520, 522.5], abs=0.05)
    curves[0]["a"] += [0, 20, 0.5]
    (tmp_path / "a.json").write_text(json.dumps(layer))
    with expect_input_error("elliptic"):
        read_exclusions(tmp_path / "a.json")
