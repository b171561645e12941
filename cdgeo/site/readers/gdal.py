"""Read layers with GDAL, and convert its errors and warnings to cdgeo's."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import geopandas as gpd
import pyogrio
import shapely

from cdgeo.errors import InputError, catch_warnings_locked, emit_warning
from cdgeo.site.messages import format_list
from cdgeo.site.readers.footprints import parse_surface_wkb
from cdgeo.site.readers.layer import Layer

UNKNOWN_FORMAT = "not recognized as"  # in GDAL's error for a file that no driver supports
_IGNORED_WARNINGS = re.compile(
    r"Measured \(M\)|Non closed ring|Several features with id|does not support open option|"
    r"Could not parse column|partially supported|invalid winding order|non conformant file extension|"
    r"geometry column type for .* is not consistent",
    re.IGNORECASE,
)
_METADATA_TABLES = re.compile(r"layer_styles|qgis_projects|.*__ATTACH")  # tables that GIS programs add


@contextmanager
def translate_gdal_errors(source: str) -> Iterator[None]:
    """Convert GDAL's exceptions and warnings about `source` to InputError and CdgeoWarning."""
    with catch_warnings_locked(record=True, action="always") as caught:
        try:
            yield
        except (RuntimeError, UnicodeError, shapely.errors.GEOSException) as error:
            reason = re.sub(r"'?\S*[/\\]\S+'? ?", "", str(error).split(";")[0]).strip(" .")
            raise InputError(
                f"{source} cannot be read ({reason}). It may be damaged or truncated, or have the wrong "
                "extension. Save or download it again."
            ) from error
    messages = {str(w.message): None for w in caught if issubclass(w.category, RuntimeWarning | UserWarning)}
    if relevant := [message for message in messages if not _IGNORED_WARNINGS.search(message)]:
        emit_warning(f"While reading {source}, GDAL reported: {format_list(relevant, max_items=2)}")


@contextmanager
def override_gdal_option(name: str, value: bool | str) -> Iterator[None]:
    previous_value = pyogrio.get_gdal_config_option(name)
    pyogrio.set_gdal_config_options({name: value})
    try:
        yield
    finally:
        pyogrio.set_gdal_config_options({name: previous_value})


@contextmanager
def make_temporary_path(file_name: str) -> Iterator[Path]:
    """Yield the path of `file_name` in a new directory, which is deleted on exit."""
    with tempfile.TemporaryDirectory() as directory:
        yield Path(directory, file_name)


def read_layers(path: Path, source: str, **options: Any) -> list[Layer]:
    """Read every layer of `path` that has geometry. `options` are passed to GDAL."""
    with translate_gdal_errors(source):
        layer_info = pyogrio.list_layers(path)
        names = [name for name, geometry_type in layer_info if geometry_type]
        frames = [_read_frame(path, name, options) for name in names]
    tables = [name for name, _ in layer_info if name not in names and not _METADATA_TABLES.fullmatch(name)]
    if skipped := format_list(map(repr, tables)):
        emit_warning(f"Skipped the tables of {source} that have no geometry: {skipped}.")
    return [
        Layer(frame.set_axis(frame.index + 1), source if len(names) == 1 else f"{source}:{name}", name)
        for name, frame in zip(names, frames, strict=True)
    ]


def read_layers_from_bytes(data: bytes, file_name: str, source: str, **options: Any) -> list[Layer]:
    """Write `data` to a temporary file called `file_name`, and read its layers."""
    with make_temporary_path(re.sub(r"[!;?]", "_", file_name)) as copy:
        copy.write_bytes(data)
        return read_layers(copy, source, **options)


def parse_shapes(texts: list[str]) -> list[shapely.Geometry | None]:
    """Parse WKT or hex WKB of any type, linearizing curves. The result is None for each invalid text."""
    cells = (" ".join(text.replace('"', "?").split()) for text in texts)
    rows = "".join(f'{row},"{cell}"\n' for row, cell in enumerate(cells))
    # Suppress GDAL's warning about invalid geometry: the caller reports the row.
    with make_temporary_path("shapes.csv") as path, catch_warnings_locked(action="ignore"):
        path.write_bytes(f"row,shape\n{rows}".encode("ascii", "replace"))
        wkb_values = pyogrio.raw.read(path, GEOM_POSSIBLE_NAMES="shape", MAX_LINE_SIZE="-1")[2]
    return [parse_surface_wkb(wkb) for wkb in wkb_values]


def _read_frame(path: Path, layer: str, options: dict[str, Any]) -> gpd.GeoDataFrame:
    frame = pyogrio.read_dataframe(path, layer=layer, on_invalid="fix", **options)
    if (is_missing := frame.geometry.isna().to_numpy()).any():  # they may be 3D surfaces
        shapes = frame.geometry.to_numpy().copy()
        wkb_values = pyogrio.raw.read(path, layer=layer, columns=[], **options)[2]
        for row in is_missing.nonzero()[0]:
            shapes[row] = parse_surface_wkb(wkb_values[row])
        return frame.set_geometry(shapes, crs=frame.crs)
    return frame
