"""A layout as shapefiles."""

import numpy as np
import pyogrio
import shapely

from cdgeo.export.gis.geopackage import create_temporary_directory, select_geometry_options
from cdgeo.results.layers import PlanLayers, explode_geometries
from cdgeo.site.local_grid import with_export_crs

MAX_DBF_TEXT_BYTES = 254
DBF_FIELD_NAMES = {  # a DBF field name has at most 10 characters
    "attribution": "credit",
    "also_serves": "also_serve",
    "arrival_kmh": "arrive_kmh",
    "astm_rating": "astm",
    "description": "descr",
}
SHAPEFILE_SUFFIXES = {2: "", 1: "_lines", 0: "_points"}  # by dimension; a shapefile has one geometry type


def serialize_shapefiles(layers: PlanLayers) -> dict[str, bytes]:
    """Return the files of each layer, keyed by their paths in the output directory."""
    frames = layers.get_exported_frames()
    exclusions = explode_geometries(frames.pop("exclusions"))
    dimensions = shapely.get_dimensions(exclusions.geometry.to_numpy())
    for dimension in np.unique(dimensions):
        frames[f"exclusions{SHAPEFILE_SUFFIXES[dimension]}"] = exclusions[dimensions == dimension]
    with create_temporary_directory() as directory:
        for name, frame in frames.items():
            text_columns = frame.select_dtypes(["object", "string"]).columns
            truncated = {column: frame[column].map(_truncate_dbf_text) for column in text_columns}
            dbf_frame = with_export_crs(frame.assign(**truncated).rename(columns=DBF_FIELD_NAMES))
            path = directory / f"{name}.shp"
            pyogrio.write_dataframe(dbf_frame, path, encoding="UTF-8", **select_geometry_options(name, frame))
        return {f"shapefiles/{path.name}": path.read_bytes() for path in sorted(directory.iterdir())}


def _truncate_dbf_text(text: object) -> object:
    """Truncate `text` to `MAX_DBF_TEXT_BYTES`, ending it with an ellipsis if it was longer."""
    if not isinstance(text, str) or len(text.encode()) <= MAX_DBF_TEXT_BYTES:
        return text
    return text.encode()[: MAX_DBF_TEXT_BYTES - 3].decode(errors="ignore") + "…"
