"""GeoPackages with embedded default QGIS styles."""

import json
import re
import sqlite3
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import geopandas as gpd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from cdgeo.errors import InputError, emit_warning
from cdgeo.export.gis.styles import build_design_styles
from cdgeo.model.work_item import WORK_KINDS
from cdgeo.results.layers import PlanLayers
from cdgeo.site.local_grid import with_export_crs

EXPORT_NAME_PATTERN = re.compile(r"design\.(kml|dxf|xml)|report\.pdf|shapefiles/\w+\.(shp|shx|dbf|prj|cpg)")

STYLE_TABLE_SQL = """
CREATE TABLE layer_styles (
    id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, f_table_catalog TEXT DEFAULT '',
    f_table_schema TEXT DEFAULT '', f_table_name TEXT, f_geometry_column TEXT DEFAULT 'geom', styleName TEXT,
    styleQML TEXT, styleSLD TEXT, useAsDefault BOOLEAN DEFAULT 1, description TEXT, owner TEXT, ui TEXT,
    update_time DATETIME DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ', 'now'))
);
INSERT INTO gpkg_contents (table_name, data_type, identifier, srs_id)
VALUES ('layer_styles', 'attributes', 'layer_styles', 0);
"""
# Where design.gpkg has a copy of summary.json, for when it is moved on its own.
SUMMARY_LAYER, SUMMARY_METADATA_KEY = "starts", "CDGEO_SUMMARY"


def serialize_design_geopackage(layers: PlanLayers, exports: Sequence[str] = (), summary: str = "") -> bytes:
    """Return design.gpkg. It records `exports`, so that a later run can replace them, and any `summary`."""
    metadata = {"CDGEO_EXPORTS": json.dumps(list(exports))} if exports else None
    frames, styles = layers.get_exported_frames(), build_design_styles(layers)
    return serialize_geopackage(frames, styles, layers.summary.get("attribution"), metadata, summary)


def read_recorded_exports(path: Path) -> list[str]:
    """Return the export names recorded in the design.gpkg at `path`, or [] if it does not exist."""
    if not path.is_file():
        return []
    # SQLite refuses a URI that names a host, so the server of a UNC path goes into the URI's path.
    uri = re.sub(r"^file://(?!/)", "file:////", path.absolute().as_uri())
    try:
        with closing(sqlite3.connect(f"{uri}?immutable=1", uri=True)) as database:
            query = "SELECT metadata FROM gpkg_metadata WHERE metadata LIKE '%CDGEO_EXPORTS%'"
            rows = database.execute(query)
            return sorted({match[0] for (text,) in rows for match in EXPORT_NAME_PATTERN.finditer(text)})
    except sqlite3.Error as error:
        if "no such table" not in str(error):  # a design with no exports has no metadata table
            emit_warning(
                f"Cannot read the list of exports in {path} ({error}), so earlier exports were kept."
            )
        return []


def serialize_geopackage(
    frames: Mapping[str, gpd.GeoDataFrame],
    styles: Mapping[str, str],
    attribution: str | None,
    metadata: dict[str, str] | None = None,
    summary: str = "",
) -> bytes:
    """Return a GeoPackage of `frames`, each with its QML in `styles` as the default style."""
    with create_temporary_directory() as temporary_directory:
        path = temporary_directory / "layers.gpkg"
        for name, frame in frames.items():
            # Metadata on the dataset itself would make each reader leave an .aux.xml file beside it.
            layer_metadata = {"DESCRIPTION": attribution} if attribution else {}
            # Apart from `metadata`, in which a file name is taken for an export.
            layer_metadata |= (
                {SUMMARY_METADATA_KEY: summary} if summary and name == SUMMARY_LAYER else metadata or {}
            )
            pyogrio.write_dataframe(
                with_export_crs(frame),
                path,
                layer=name,
                driver="GPKG",
                layer_metadata=layer_metadata or None,
                dataset_options=None if path.exists() else {"VERSION": "1.2"},  # what QGIS 3.22 reads
                **select_geometry_options(name, frame),
            )
        with closing(sqlite3.connect(path)) as database, database:
            database.executescript(STYLE_TABLE_SQL)
            database.executemany(
                "INSERT INTO layer_styles (f_table_name, styleName, styleQML) VALUES (?, 'cdgeo', ?)",
                [(name, styles[name]) for name in frames],
            )
        return path.read_bytes()


@contextmanager
def create_temporary_directory() -> Iterator[Path]:
    """Yield a local temporary directory for GDAL, and convert write failures to InputError.

    SQLite cannot lock files on many network drives, and GDAL parses characters such as ! in a path as syntax.
    """
    try:
        with tempfile.TemporaryDirectory(prefix="cdgeo-", ignore_cleanup_errors=True) as directory:
            yield Path(directory)
    except (OSError, sqlite3.Error, DataSourceError, DataLayerError) as error:
        raise InputError(
            f"Cannot write the layers to the temporary directory; its disk may be full ({str(error)[-120:]})."
            " Free some space, or set TMPDIR to another directory. Earlier results are unchanged."
        ) from error


def select_geometry_options(name: str, frame: gpd.GeoDataFrame) -> dict[str, object]:
    """Return the options of `pyogrio.write_dataframe` that give the layer `name` a single geometry type."""
    if not frame.empty:
        types = set(frame.geom_type.dropna())
        return {
            "promote_to_multi": len(types) == 2 and len({text.removeprefix("Multi") for text in types}) == 1
        }
    if name in (
        "shortcuts",
        "containment",
        "perimeter",
        *(kind.layer for kind in WORK_KINDS.values() if kind.unit == "m"),
    ):
        return {"geometry_type": "LineString"}
    return {"geometry_type": "Polygon" if name in ("boundary", "exclusions") else "Point"}
