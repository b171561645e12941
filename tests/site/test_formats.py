"""Every file format gives the same site, or an error that identifies the problem."""

import json
import shutil
import sqlite3
import warnings
import zipfile
from contextlib import closing

import pandas as pd
import pyogrio
import pytest
import shapely

from cdgeo.site import read_site
from cdgeo.site.readers import files
from cdgeo.site.readers.formats import READERS
from tests.site.samples import (
    TARGETS,
    UTM,
    assert_matches_sample,
    expect_input_error,
    expect_warnings,
    get_inputs_except,
    get_role_frame,
    make_sample_frame,
    save_frame,
)

LAYERS = {"boundary": "Site Boundary", "exclusion": "Obstacles", "start": "GATES", "target": "targets"}
AREA_INPUTS = {"boundary": get_role_frame("boundary"), "exclusions": get_role_frame("exclusion")}


def save_shapefiles(directory, **options):
    """Save each role to `directory`. A shapefile has one geometry type, so the exclusions need two."""
    for role, name in LAYERS.items():
        for number, (_, group) in enumerate(get_role_frame(role).groupby(get_role_frame(role).geom_type)):
            save_frame(group, directory / f"{name}{number or ''}.shp", **options)
    return directory


def zip_directory(directory, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in directory.iterdir():
            archive.write(file, f"export/final/{file.name}")
            archive.writestr(f"__MACOSX/export/final/._{file.name}", b"\0\5\x16\7")
        archive.writestr("export/readme.txt", "Notes")
    return path


@pytest.mark.parametrize(
    ("name", "crs", "options"),
    [
        ("site.geojson", 4326, {}),
        ("SITE.JSON", UTM, {"driver": "GeoJSON"}),
        ("site!.gpkg", UTM, {"layer": "features"}),
        ("site.kml", 4326, {"driver": "KML"}),
        ("site.kml", 4326, {"driver": "LIBKML"}),
        ("site.kmz", 4326, {"driver": "LIBKML"}),
    ],
)
def test_roles_are_read_from_column(tmp_path, name, crs, options):
    if options.get("driver") == "KML" and pyogrio.__gdal_version__ < (3, 12):
        pytest.skip("this GDAL's KML writer puts values in the wrong fields")
    path = save_frame(make_sample_frame(crs=crs), tmp_path / name.replace("!", ""), **options)
    assert_matches_sample(read_site(path.rename(tmp_path / name)))


@pytest.mark.parametrize("name", ["site.gpkg", "site.gdb"])
def test_roles_are_read_from_layer_names(tmp_path, name):
    driver = "GPKG" if name.endswith("gpkg") else "OpenFileGDB"
    for role, layer in LAYERS.items():
        for kind, group in get_role_frame(role).groupby(get_role_frame(role).geom_type):
            title = f"{layer}_{kind.removesuffix('String')}s".replace(" ", "_")
            save_frame(group, tmp_path / name, layer=title, driver=driver, append=True)
    assert_matches_sample(read_site(tmp_path / name))
    if driver == "OpenFileGDB":
        assert_matches_sample(read_site(shutil.make_archive(tmp_path / name, "zip", tmp_path, name)))


def test_geopackage_declaring_z_and_m_is_read(tmp_path):
    path = save_frame(make_sample_frame(), tmp_path / "site.gpkg")
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE gpkg_geometry_columns SET z = 1, m = 1")
    assert_matches_sample(read_site(path))


def format_kml_document(folders: str) -> str:
    return (
        f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document><name>Plan</name>{folders}</Document></kml>'
    )


def format_placemarks(features) -> str:
    def format_coordinates(shape):
        return "<coordinates>" + " ".join(f"{x},{y},0" for x, y in shape.coords) + "</coordinates>"

    def format_geometry(shape):
        if shape.geom_type != "Polygon":
            return f"<{shape.geom_type}>{format_coordinates(shape)}</{shape.geom_type}>"
        rings = [("outer", shape.exterior), *(("inner", ring) for ring in shape.interiors)]
        parts = (
            f"<{s}BoundaryIs><LinearRing>{format_coordinates(r)}</LinearRing></{s}BoundaryIs>"
            for s, r in rings
        )
        return f"<Polygon>{''.join(parts)}</Polygon>"

    rows = features.itertuples()
    return "".join(
        f"<Placemark><name>{row.name}</name>{format_geometry(row.geometry)}</Placemark>" for row in rows
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_roles_are_read_from_kml_folder_names(tmp_path, encoding):
    folders = (
        f"<Folder><name>{n}</name>{format_placemarks(get_role_frame(r, 4326))}</Folder>"
        for r, n in LAYERS.items()
    )
    declaration = f'<?xml version="1.0" encoding="{encoding.removesuffix("-sig")}"?>'
    (tmp_path / "site.kml").write_text(declaration + format_kml_document("".join(folders)), encoding=encoding)
    assert_matches_sample(read_site(tmp_path / "site.kml"))


def test_kml_subfolders_inherit_parent_role(tmp_path):
    targets = get_role_frame("target", 4326)
    subfolders = (
        f"<Folder><name>{name}</name>{format_placemarks(rows)}</Folder>"
        for name, rows in (("North", targets[:1]), ("South", targets[1:]))
    )
    document = format_kml_document(f"<Folder><name>Targets</name>{''.join(subfolders)}</Folder>")
    (tmp_path / "site.kml").write_text(document, "utf-8")
    assert_matches_sample(read_site(tmp_path / "site.kml", **get_inputs_except("target")))


def save_gpx(points, path):
    waypoints = (
        f'<wpt lat="{row["geometry"].y}" lon="{row["geometry"].x}"><name>{row["name"]}</name>'
        f"<type>{row.get('type', '')}</type></wpt>"
        for row in points.to_dict("records")
    )
    path.write_text(f'<gpx version="1.1" creator="a receiver">{"".join(waypoints)}</gpx>', "utf-8")
    return path


def test_gpx_waypoints_are_read_as_points(tmp_path):
    points = pd.concat([get_role_frame(role, 4326).assign(type=role) for role in ("start", "target")])
    path = save_gpx(points, tmp_path / "walk.gpx")
    assert_matches_sample(read_site(path, **AREA_INPUTS))
    path = save_gpx(get_role_frame("target", 4326), tmp_path / "pins.gpx")
    assert_matches_sample(read_site(targets=path, **get_inputs_except("target")))


def test_gpx_roles_are_inferred_from_waypoint_names(tmp_path):
    points = pd.concat([get_role_frame("start", 4326), get_role_frame("target", 4326)])
    names = ["Target A", "TARGET B", "target3"]
    path = save_gpx(points.assign(name=["North gate", *names]), tmp_path / "walk.gpx")
    with expect_warnings("'North gate' as start"):
        assert_matches_sample(read_site(path, **AREA_INPUTS), names=names)


def test_dxf_with_hatches_requires_crs_and_complete_file(tmp_path):
    frame = make_sample_frame().rename(columns={"role": "Layer"})
    path = save_frame(frame[["Layer", "geometry"]], tmp_path / "site.dxf")
    with expect_input_error("site.dxf.*--crs"):
        read_site(path)
    assert_matches_sample(read_site(path, crs=UTM), names=["Target 1", "Target 2", "Target 3"])
    path.write_bytes(path.read_bytes()[:-700])
    with expect_input_error("truncated"):
        read_site(path, crs=UTM)


def test_dxf_without_subclass_markers_is_read_with_labels(tmp_path):
    entities = []
    for row in make_sample_frame().itertuples():
        for shape in shapely.get_rings(row.geometry) if row.geometry.area else [row.geometry]:
            head = ["POINT"] if shape.length == 0 else ["LWPOLYLINE", 90, len(shape.coords)]
            entities += [0, *head, 8, row.role, *(v for x, y in shape.coords for v in (10, x, 20, y))]
        if row.role == "target":
            entities += [0, "TEXT", 8, row.role, 10, row.geometry.x + 5, 20, row.geometry.y, 1, row.name]
    header = [0, "SECTION", 2, "HEADER", 9, "$DWGCODEPAGE", 3, "ANSI_1252", 0, "ENDSEC"]
    codes = [*header, 0, "SECTION", 2, "ENTITIES", *entities, 0, "ENDSEC", 0, "EOF", ""]
    (tmp_path / "site.dxf").write_text("\n".join(map(str, codes)), encoding="cp1252")
    assert_matches_sample(read_site(tmp_path / "site.dxf", crs=UTM))


def test_macos_zip_with_shapefiles_in_subdirectory_is_read(tmp_path):
    path = zip_directory(save_shapefiles(tmp_path / "parts"), tmp_path / "site.zip")
    with expect_warnings("site.zip/export/readme.txt."):
        assert_matches_sample(read_site(path))


def test_shapefile_with_upper_case_extensions_and_no_shx_is_read(tmp_path):
    directory = save_shapefiles(tmp_path / "parts")
    for file in list(directory.iterdir()):
        file.unlink() if file.suffix == ".shx" else file.rename(file.with_suffix(file.suffix.upper()))
    initial_files = sorted(directory.iterdir())
    assert_matches_sample(read_site(directory))
    assert sorted(directory.iterdir()) == initial_files


def test_shapefile_without_prj_requires_crs(tmp_path):
    path = save_frame(get_role_frame("target"), tmp_path / "places.shp")
    path.with_suffix(".prj").unlink()
    with expect_input_error("places.shp does not say which coordinate system.*--crs"):
        read_site(targets=path, **get_inputs_except("target"))
    assert_matches_sample(read_site(targets=path, crs=UTM, **get_inputs_except("target")))


def test_shapefile_without_cpg_uses_detected_or_explicit_encoding(tmp_path):
    path = save_frame(get_role_frame("target"), tmp_path / "places.shp", encoding="UTF-8")
    path.with_suffix(".cpg").unlink()
    assert_matches_sample(read_site(targets=path, **get_inputs_except("target")))

    save_frame(get_role_frame("target"), path, encoding="cp1252")
    assert_matches_sample(read_site(targets=path, **get_inputs_except("target")))
    path.with_suffix(".cpg").unlink()
    with expect_warnings("--encoding"):
        assert_matches_sample(read_site(targets=path, **get_inputs_except("target")))

    names = ["Склад", "Штаб", "Ангар"]
    save_frame(get_role_frame("target").assign(name=names), path, encoding="cp1251")
    path.with_suffix(".cpg").unlink()
    site = read_site(targets=path, encoding="windows-1251", **get_inputs_except("target"))
    assert_matches_sample(site, names=names)


@pytest.mark.parametrize("suffix", [".shp", ".dbf"])
def test_truncated_shapefile_is_rejected(tmp_path, suffix):
    path = save_frame(get_role_frame("target"), tmp_path / "places.shp")
    path.with_suffix(suffix).write_bytes(path.with_suffix(suffix).read_bytes()[:-40])
    with expect_input_error("truncated"):
        read_site(targets=path, **get_inputs_except("target"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_geojson_is_read_in_any_unicode_encoding(tmp_path, encoding):
    text = make_sample_frame(crs=4326).to_json(ensure_ascii=False)
    (tmp_path / "site.geojson").write_text(text, encoding=encoding)
    assert_matches_sample(read_site(tmp_path / "site.geojson"))


def test_geojson_preserves_feature_order_and_name_text(tmp_path):
    collection, names = json.loads(make_sample_frame(crs=4326).to_json()), [7, "2024-01-02", "[1, 2]"]
    for number, feature in enumerate(collection["features"]):
        feature["id"] = 100 - number
    for feature, name in zip(collection["features"][-3:], names, strict=True):
        feature["properties"]["name"] = name
    (tmp_path / "site.geojson").write_text(json.dumps(collection))
    assert_matches_sample(read_site(tmp_path / "site.geojson"), names=list(map(str, names)))


@pytest.mark.parametrize(
    "invalid_members",
    [{"type": "feature"}, {"geometry": {"type": "Point", "coordinates": ["-116.76", "37.79"]}}],
)
def test_malformed_geojson_feature_is_rejected(tmp_path, invalid_members):
    collection = json.loads(make_sample_frame(crs=4326).to_json())
    collection["features"][5] |= invalid_members
    (tmp_path / "site.geojson").write_text(json.dumps(collection))
    with expect_input_error("Feature number 6 .* malformed"):
        read_site(tmp_path / "site.geojson")


def test_invalid_json_error_reports_line_number(tmp_path):
    (tmp_path / "site.geojson").write_text(make_sample_frame(crs=4326).to_json(indent=1)[:-200])
    with expect_input_error(r"not valid JSON.* line \d+"):
        read_site(tmp_path / "site.geojson")


@pytest.mark.parametrize("suffix", [*READERS, ".zip", ".pdf", ".osm"])
@pytest.mark.parametrize("content", [b"", b"<html>404 \x89\x00\x81</html>"])
def test_invalid_file_error_includes_file_name(tmp_path, suffix, content):
    warnings.simplefilter("ignore")
    (tmp_path / f"junk{suffix}").write_bytes(content)
    with expect_input_error(f"junk{suffix}"):
        read_site(tmp_path / f"junk{suffix}")


def test_missing_file_or_layer_is_rejected(tmp_path):
    with expect_input_error("does not exist"):
        read_site(tmp_path / "site.gpkg")
    path = save_frame(get_role_frame("target"), tmp_path / "site.gpkg", layer="Places")
    for layer in (":places", "|layername=Places"):
        site = read_site(targets=f"{path}{layer}", **get_inputs_except("target"))
        assert site.targets["name"].tolist() == TARGETS
    with expect_input_error("no layer 'other'.*'Places'"):
        read_site(f"{path}:other")


def test_size_limit_applies_to_uncompressed_size(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_MB", 1)
    (tmp_path / "big.geojson").write_bytes(b" " * 1_000_001)
    with zipfile.ZipFile(tmp_path / "small.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(tmp_path / "big.geojson", "big.geojson")
    for name in ("big.geojson", "small.zip"):
        with expect_input_error("larger than the maximum of 1 MB"):
            read_site(tmp_path / name)
