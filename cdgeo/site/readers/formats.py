"""One reader for each file format. Most are thin wrappers around GDAL."""

import re
import shutil
import sqlite3
import zipfile
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pyogrio
from pyogrio.errors import GeometryError

from cdgeo.errors import InputError, emit_warning
from cdgeo.site.messages import format_list
from cdgeo.site.readers import gdal, geojson
from cdgeo.site.readers.esri import linearize_curves
from cdgeo.site.readers.gdal import UNKNOWN_FORMAT, make_temporary_path, read_layers, read_layers_from_bytes
from cdgeo.site.readers.kml import read_kml
from cdgeo.site.readers.layer import Layer, as_text
from cdgeo.site.readers.tables.header import find_header, make_no_coordinates_error
from cdgeo.site.readers.tables.parquet import read_parquet
from cdgeo.site.readers.tables.rows import read_csv, read_rows
from cdgeo.site.readers.text import as_utf8, decode_text, is_utf8, resolve_code_page

_UNSPECIFIED_DBF_LANGUAGES = {0x00, 0x57}  # "not stated" and "the system's code page"
_SEQUENCE_SUFFIXES = (".geojsonl", ".geojsons", ".ndjson", ".jsonl")
_HEAD_BYTES = 1 << 20  # enough for any file that only references a data source
_REMOTE_SOURCE = re.compile(
    rb"(?i)<OGRWFSDataSource|WFS_Capabilities|gdal_streamed_alg|<SrcDataSource[^>]*>\s*(?:/vsi|\w\w+:)"
)


def read_generic_format(path: Path, source: str, encoding: str | None) -> list[Layer]:
    """Read any format that GDAL supports and that has no dedicated reader."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if _REMOTE_SOURCE.search(head):
        raise InputError(f"{source} points to a server, but cdgeo reads only files. Save its features first.")
    if b"opengis.net/gml" not in head.replace(b"\0", b""):  # in UTF-16 too
        return _read_in_place(path, source, encoding)
    # GDAL would write a schema file next to a GML file, and fetch the schema that it references.
    data = as_utf8(path.read_bytes(), source, encoding)
    data = re.sub(rb"""\sxsi:schemaLocation=("[^"]*"|'[^']*')""", b"", data)
    if collection_tag := re.search(rb"<(?:\w+:)?FeatureCollection\b[^>]*>", data):
        counts = re.findall(r'(number\w+)="(\d{1,18})"', collection_tag[0].decode("latin-1"))
        geojson.warn_if_truncated({name: int(count) for name, count in counts}, source)
    return read_layers_from_bytes(data, f"{path.stem}.gml", source)


def _read_in_place(path: Path, source: str, encoding: str | None) -> list[Layer]:
    if not re.search(r"[!;?]", str(path)):
        return read_layers(path, source)
    with make_temporary_path(f"copy{path.suffix}") as copy:  # pyogrio would parse this path as a URL
        if path.is_dir():
            shutil.copytree(path, copy)
        for part in path.parent.iterdir():  # include its journal and sidecar files
            if part.is_file() and part.stem == path.stem:
                shutil.copyfile(part, copy.with_suffix(part.suffix))
        return read_layers(copy, source)


def _read_geopackage(path: Path, source: str, encoding: str | None) -> list[Layer]:
    try:
        return _read_in_place(path, source, encoding)
    except InputError as error:
        if not isinstance(error.__cause__, GeometryError):
            raise
    # pyogrio rejects a layer of mixed geometry that declares Z or M values, and a layer of 3D surfaces. Read
    # a copy that declares neither.
    with make_temporary_path("copy.gpkg") as copy:
        with closing(sqlite3.connect(path)) as original, closing(sqlite3.connect(copy)) as database:
            original.backup(database)
            database.execute("UPDATE gpkg_geometry_columns SET z = 0, m = 0, geometry_type_name = 'GEOMETRY'")
            database.commit()
        return read_layers(copy, source)


def _read_geojson(path: Path, source: str, encoding: str | None) -> list[Layer]:
    data = as_utf8(path.read_bytes(), source, encoding)
    if path.suffix.lower() in _SEQUENCE_SUFFIXES:
        data = geojson.to_feature_collection(data, source)
    geojson.check_geojson(data, source)
    linearized = linearize_curves(data, source)
    try:
        return read_layers_from_bytes(linearized, f"{path.stem}.json", source, DATE_AS_STRING="YES")
    except InputError as error:
        if UNKNOWN_FORMAT not in str(error):
            raise
        raise geojson.make_not_geojson_error(data, source) from error


def _read_gpx(path: Path, source: str, encoding: str | None) -> list[Layer]:
    layers = read_layers_from_bytes(as_utf8(path.read_bytes(), source, encoding), "copy.gpx", source)
    return [replace(layer, kind="gpx") for layer in layers if not layer.name.endswith("_points")]


def _read_shapefile(path: Path, source: str, encoding: str | None) -> list[Layer]:
    """Read a temporary copy of the shapefile's parts, so that GDAL can rebuild a missing .shx index."""
    parts = {p.suffix.lower(): p for p in path.parent.iterdir() if p.stem.lower() == path.stem.lower()}
    if ".shp" not in parts:
        raise InputError(f"{source} is one part of a shapefile. Put its .shp file beside it.")
    if ".dbf" not in parts:
        emit_warning(f"{source} has no .dbf file beside it, so its features have no names or roles.")
    with make_temporary_path("copy.shp") as copy:
        for suffix in parts.keys() & {".shp", ".shx", ".dbf", ".prj", ".cpg"}:
            shutil.copyfile(parts[suffix], copy.with_suffix(suffix))
        if ".prj" in parts:
            copy.with_suffix(".prj").write_bytes(as_utf8(parts[".prj"].read_bytes(), source, "cp1252"))
        _check_shp_size(parts[".shp"], source)
        codec = _detect_dbf_encoding(parts, source, encoding)
        with gdal.override_gdal_option("SHAPE_RESTORE_SHX", ".shx" not in parts):
            layers = read_layers(copy, source, encoding=codec)
    return [replace(layer, name=path.stem) for layer in layers]


def _check_shp_size(shp: Path, source: str) -> None:
    """Raise InputError if `shp` is shorter than its header declares. GDAL would read empty shapes."""
    with shp.open("rb") as file:
        declared_bytes = 2 * int.from_bytes(file.read(28)[24:], "big")
    if shp.stat().st_size < declared_bytes:
        raise InputError(f"{source} is truncated, or is not a shapefile. Copy or download it again.")


def _detect_dbf_encoding(parts: dict[str, Path], source: str, encoding: str | None) -> str | None:
    """Return the encoding of the .dbf file, or None if GDAL can use the declared encoding."""
    if ".dbf" not in parts:
        return None
    data = parts[".dbf"].read_bytes().ljust(32)
    if is_utf8(data[int.from_bytes(data[8:10], "little") :]):
        return "UTF-8"
    declared = parts[".cpg"].read_bytes().strip().upper() if ".cpg" in parts else b""
    is_reliable = b"UTF" not in declared if declared else data[29] not in _UNSPECIFIED_DBF_LANGUAGES
    return None if is_reliable and encoding is None else resolve_code_page(source, encoding)


def _read_dxf(path: Path, source: str, encoding: str | None) -> list[Layer]:
    from cdgeo.site.readers.cad.layers import read_drawing  # ezdxf is slow to import

    return read_drawing(path, source, encoding)


def _read_csv(path: Path, source: str, encoding: str | None) -> list[Layer]:
    if zipfile.is_zipfile(path):
        raise InputError(
            f"{source} is a workbook or an archive, not text. Give it the extension .xlsx or .zip."
        )
    return [read_csv(decode_text(path.read_bytes(), source, encoding), source, path.stem)]


def _read_workbook(path: Path, source: str, encoding: str | None) -> list[Layer]:
    with gdal.translate_gdal_errors(source):
        sheets = {name: _read_sheet_rows(path, name) for name, _ in pyogrio.list_layers(path)}
    tables = {name: rows for name, rows in sheets.items() if find_header(rows)}
    if not any(sheets.values()):
        return []
    if not tables:
        raise make_no_coordinates_error(source)
    if skipped := format_list(repr(name) for name, rows in sheets.items() if rows and name not in tables):
        emit_warning(f"Skipped the sheets of {source} that have no coordinate columns: {skipped}.")
    return [
        read_rows(rows, source if len(tables) == 1 else f"{source}:{name}", name)
        for name, rows in tables.items()
    ]


def _read_sheet_rows(path: Path, sheet: str) -> list[list[str]]:
    cells = pyogrio.read_dataframe(path, layer=sheet, HEADERS="DISABLE", FIELD_TYPES="STRING")
    rows = [[as_text(cell) for cell in row] for row in cells.itertuples(index=False, name=None)]
    # After the first sheet, GDAL may use a row as the header despite HEADERS="DISABLE".
    headings = ["" if re.fullmatch(r"Field\d+", name) else as_text(name) for name in cells.columns]
    return [headings, *rows] if any(headings) else rows


READERS: dict[str, Callable[[Path, str, str | None], list[Layer]]] = {
    ".gdb": _read_in_place,
    **dict.fromkeys([".geojson", ".json", ".topojson", *_SEQUENCE_SUFFIXES], _read_geojson),
    **dict.fromkeys([".csv", ".tsv", ".txt"], _read_csv),
    **dict.fromkeys([".xlsx", ".xlsm", ".ods"], _read_workbook),
    **dict.fromkeys([".parquet", ".geoparquet"], read_parquet),
    ".gpkg": _read_geopackage,
    ".shp": _read_shapefile,
    ".kml": read_kml,
    ".gpx": _read_gpx,
    ".dxf": _read_dxf,
    **dict.fromkeys([".fgb", ".gml", ".tab", ".mif", ".sqlite", ".dgn", ".vrt"], read_generic_format),
}
