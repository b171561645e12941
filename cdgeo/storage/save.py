"""Write the output files of a plan."""

import json
import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

import pandas as pd

from cdgeo.errors import catch_warnings_locked
from cdgeo.export.gis.dxf import serialize_dxf
from cdgeo.export.gis.geojson import serialize_roads_geojson
from cdgeo.export.gis.geopackage import read_recorded_exports, serialize_design_geopackage
from cdgeo.export.gis.kml import serialize_kml
from cdgeo.export.gis.landxml import serialize_landxml
from cdgeo.export.gis.shapefile import serialize_shapefiles
from cdgeo.export.output_directory import DESIGN_FILES, check_output_directory, parse_formats
from cdgeo.export.render_process import Renderer, render_outputs
from cdgeo.export.staging import write_output_files
from cdgeo.export.text import serialize_csv
from cdgeo.results.layers import PlanLayers
from cdgeo.storage.paths import relativize_paths


@catch_warnings_locked()  # the libraries temporarily change the global warning filters, so lock them
def save_plan(
    layers: PlanLayers,
    output_directory: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    formats: str | Iterable[str] = (),
    basemap: str | None = None,
    renderer: Renderer = render_outputs,
) -> list[Path]:
    """Write the files of `layers` to `output_directory` (see `Plan.save`), and return their paths.

    `overwrite` also deletes earlier exports that are not in `formats`, since they show another layout.
    """
    output_directory = Path(output_directory).expanduser()
    exports = serialize_optional_formats(layers, parse_formats(formats))
    check_output_directory(output_directory, [*DESIGN_FILES, *exports], overwrite=overwrite)
    summary = {**layers.summary, "settings": relativize_paths(layers.summary["settings"], output_directory)}
    files = {
        "design.gpkg": serialize_design_geopackage(layers, list(exports), json.dumps(summary)),
        "roads.geojson": serialize_roads_geojson(layers),
        **renderer(layers, basemap),
        "works.csv": serialize_works_csv(layers.works),
        "summary.json": _serialize_summary(summary),
    }
    earlier_exports = read_recorded_exports(output_directory / "design.gpkg")
    return write_output_files(output_directory, files | exports, obsolete_names=earlier_exports)


def serialize_optional_formats(layers: PlanLayers, formats: Collection[str]) -> dict[str, bytes]:
    """Return the content of each file in `formats`, keyed by its path in the output directory."""
    files = serialize_shapefiles(layers) if "shp" in formats else {}
    if "kml" in formats:
        files["design.kml"] = serialize_kml(layers)
    if "dxf" in formats:
        files["design.dxf"] = serialize_dxf(layers)
    if "landxml" in formats:
        files["design.xml"] = serialize_landxml(layers)
    if "pdf" in formats:
        from cdgeo.export.document.report import render_report_pdf  # slow to load

        files["report.pdf"] = render_report_pdf(layers)
    return files


def serialize_works_csv(works: pd.DataFrame) -> bytes:
    """Return the content of works.csv."""
    return serialize_csv(works, ["id", "where"])


def _serialize_summary(summary: Mapping[str, object]) -> bytes:
    text = json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    return text.encode(errors="backslashreplace")  # a path may hold bytes that are not UTF-8
