"""Find the raster datasets at a path: a file, a table, or the tiles in an archive or a directory."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from cdgeo.errors import InputError, catch_warnings_locked, emit_warning
from cdgeo.site.messages import format_list
from cdgeo.site.readers.files import is_existing_path, is_sidecar, is_system_file
from cdgeo.site.readers.format_advice import RASTERIZE_ADVICE, reject_non_raster_file

_SUBDATASET = re.compile(r'(?i)(GPKG|NETCDF|HDF5):"?(.+?)"?:([^:]+)')  # as GDAL and QGIS name them
_RASTER_SUFFIXES = {".tif", ".tiff", ".asc", ".img", ".hgt", ".bil", ".dem", ".jp2"}


def find_rasters(source: str) -> dict[str, str]:
    """Return a mapping from display name to GDAL dataset name for each raster at `source`."""
    table = None if is_existing_path(source) else _SUBDATASET.fullmatch(source)
    path = Path(table[2] if table else source).expanduser().absolute()
    if not is_existing_path(path):
        raise InputError(f"{table[2] if table else source} does not exist. Check the name and the directory.")
    if table:
        return {source: f'{table[1].upper()}:"{path}":{table[3]}'}
    if path.suffix.lower() == ".gz":
        return {source: f"/vsigzip/{path}"}
    if path.suffix.lower() == ".zip":
        try:
            with zipfile.ZipFile(path) as archive:
                names = [member.filename for member in archive.infolist() if not member.is_dir()]
        except (zipfile.BadZipFile, OSError) as error:
            reject_non_raster_file(path, source)
            raise InputError(f"{source} cannot be unpacked: it is damaged or not a ZIP archive.") from error
        return _select_raster_members(names, f"/vsizip/{path}", source)
    if path.is_dir() and not _can_open(str(path)):
        reject_non_raster_file(path, source)
        names = [file.relative_to(path).as_posix() for file in path.rglob("*") if file.is_file()]
        return _select_raster_members(names, str(path), source)
    return {source: str(path)}


@contextmanager
def open_raster(name: str, source: str) -> Iterator[Any]:
    """Open the dataset `name`. Convert a read failure to an InputError that names `source`."""
    try:
        with catch_warnings_locked(action="ignore", category=NotGeoreferencedWarning):
            dataset = rasterio.open(name if re.match(r"/vsi|\w\w+:", name) else Path(name))
        with dataset:
            yield dataset
    except RasterioError as error:
        reject_non_raster_file(Path(name), source)
        raise InputError(
            f"{source} cannot be read as a raster. It may be damaged or truncated. Save it as a GeoTIFF."
        ) from error


def _select_raster_members(names: list[str], root: str, source: str) -> dict[str, str]:
    """Select the rasters among the file `names` of the archive or directory `root`."""
    lowercase_names = {name.lower() for name in names}
    # An ArcInfo grid is a directory of .adf files, any of which opens the whole grid.
    names = [name for name in sorted(names) if not re.search(r"(?i)(?<!hdr)\.adf$", name)]
    names = [name for name in names if not (is_system_file(name) or is_sidecar(name, lowercase_names))]
    rasters = [
        name
        for name in names
        if Path(name).suffix.lower() in _RASTER_SUFFIXES
        or _can_open(f"{root}/{name}", require_transform=True)
    ]
    if not rasters and any(name.lower().endswith(".shp") for name in names):
        raise InputError(
            f"{source} holds a shapefile of lines or points, and not a raster. {RASTERIZE_ADVICE}"
        )
    if not rasters:
        raise InputError(
            f"{source} holds no raster, only {format_list(names) or 'directories'}. Name a GeoTIFF."
        )
    if others := [name for name in names if name not in rasters]:
        emit_warning(f"Skipped the files of {source} that are not rasters: {format_list(others)}.")
    return {f"{source}/{name}": f"{root}/{name}" for name in rasters}


def _can_open(name: str, *, require_transform: bool = False) -> bool:
    """Return whether GDAL opens `name` as a raster, with a geotransform if `require_transform`."""
    try:
        with open_raster(name, name) as dataset:
            return not (require_transform and dataset.transform.is_identity)
    except InputError:
        return False
