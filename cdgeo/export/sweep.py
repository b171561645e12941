"""The outputs of a sweep: a table, a chart, a GeoPackage and a map of several layouts of one site."""

import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from cdgeo.errors import catch_warnings_locked
from cdgeo.export.gis.geopackage import serialize_geopackage
from cdgeo.export.gis.styles import build_sweep_styles
from cdgeo.export.output_directory import SWEEP_FILES, check_output_directory
from cdgeo.export.plots.chart import render_sweep_png
from cdgeo.export.staging import write_output_files
from cdgeo.export.webmap.chart import build_sweep_map
from cdgeo.export.webmap.page import render_map_html
from cdgeo.results.layers import PlanLayers


@catch_warnings_locked()  # see `save_plan`
def save_sweep(
    table: pd.DataFrame,
    layouts: Sequence[PlanLayers],
    output_directory: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    basemap: str | None = None,
) -> list[Path]:
    """Write the sweep to `output_directory` (see `Sweep.save`), and return the paths."""
    output_directory = Path(output_directory).expanduser()
    check_output_directory(output_directory, SWEEP_FILES, overwrite=overwrite)
    files = {
        "sweep.gpkg": _serialize_sweep_geopackage(table, layouts),
        "sweep.csv": table.round(3).to_csv(index=False).encode(),
        "sweep.png": render_sweep_png(table, layouts[0]),
        "map.html": render_map_html(build_sweep_map(table, layouts, basemap=basemap)),
    }
    return write_output_files(output_directory, files)


def _serialize_sweep_geopackage(table: pd.DataFrame, layouts: Sequence[PlanLayers]) -> bytes:
    """Return sweep.gpkg: the site layers once, and each layout's rows with its 1-based `table` row."""
    frames, layout_frames = layouts[0].get_exported_frames(), defaultdict(list)
    for number, (layers, row) in enumerate(zip(layouts, table.itertuples(), strict=True), start=1):
        for name, frame in layers.get_exported_frames().items():
            if name not in ("starts", "boundary", "exclusions", "costly", "places", "doors"):
                layout_frames[name].append(
                    frame.assign(layout=number, budget=float(row.budget), max_detour=row.max_detour)
                )
    for name, parts in layout_frames.items():
        frames[name] = pd.concat(parts, ignore_index=True).astype({"max_detour": float})
    if "secured_s" not in table:  # in a sweep, only the secured objective proposes barrier lines
        del frames["barrier_lines"], frames["perimeter"]
    return serialize_geopackage(frames, build_sweep_styles(layouts), layouts[0].summary.get("attribution"))
