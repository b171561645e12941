"""Naming and validation of the output directory. This module imports no heavy dependency."""

import itertools
import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from cdgeo.errors import InputError
from cdgeo.export.staging import check_write_access

DESIGN_FILES = ("design.gpkg", "roads.geojson", "map.html", "plan.png", "works.csv", "summary.json")
SWEEP_FILES = ("sweep.gpkg", "sweep.csv", "sweep.png", "map.html")
COMPARISON_FILES = ("comparison.csv", "comparison.png", "map.html")
# The main file of each optional format.
FORMATS = {
    "shp": "shapefiles/roads.shp",
    "kml": "design.kml",
    "dxf": "design.dxf",
    "landxml": "design.xml",
    "pdf": "report.pdf",
}


def choose_output_directory(
    site_name: str,
    requested_path: str | os.PathLike[str] | None,
    *,
    suffix: str = "design",
    overwrite: bool = False,
    formats: str | Iterable[str] = (),
) -> Path:
    """Return the output directory without creating it. Raise InputError if it cannot be used.

    Without `requested_path`, it is the first of `<site_name>_<suffix>`, `-2`, `-3` ... that does not exist in
    the current directory; with `overwrite` it is always the first. `suffix` also selects the files to check.
    """
    if requested_path is None:
        stem = f"{_sanitize_file_name(site_name)}_{suffix}"
        candidates = (Path(stem if n == 1 else f"{stem}-{n}") for n in itertools.count(1))
        requested_path = next(path for path in candidates if overwrite or not os.path.lexists(path))
    output_directory = Path(requested_path).expanduser()
    names = {"sweep": SWEEP_FILES, "comparison": COMPARISON_FILES}.get(suffix, DESIGN_FILES)
    export_names = [FORMATS[format_name] for format_name in parse_formats(formats)]
    check_output_directory(output_directory, [*names, *export_names], overwrite=overwrite)
    return output_directory


def resolve_plan_path(path: str | os.PathLike[str]) -> Path:
    """Return the design.gpkg in `path` if it is a directory, otherwise `path` itself."""
    expanded = Path(path).expanduser()
    return expanded / "design.gpkg" if expanded.is_dir() else expanded


def check_output_directory(output_directory: Path, names: Iterable[str], *, overwrite: bool) -> None:
    """Raise InputError if any of `names` cannot be written, or exists and `overwrite` is False."""
    names = list(names)
    existing = [name for name in names if os.path.lexists(output_directory / name)]
    if existing and not overwrite:
        raise InputError(
            f"{output_directory} already contains results ({', '.join(existing[:5])}). Add --overwrite "
            "(in Python, overwrite=True) to replace them, or choose another directory with -o."
        )
    check_write_access(output_directory, names)


def parse_formats(formats: str | Iterable[str]) -> list[str]:
    """Return keys of FORMATS for names such as "KML,dxf" or ["shapefile"]; raise InputError for others."""
    text = formats if isinstance(formats, str) else ",".join(formats)
    tokens = [re.sub("^shapefiles?$", "shp", token) for token in re.findall(r"[^\s,.]+", text.lower())]
    for token in tokens:
        if token not in (*FORMATS, "gpkg", "geopackage", "geojson"):
            raise InputError(
                f"Unknown format {token!r}. --format takes {', '.join(FORMATS)}; "
                "GeoPackage and GeoJSON are always written."
            )
    return [format_name for format_name in FORMATS if format_name in tokens]


def check_basemap(basemap: str | None) -> None:
    """Raise InputError unless `basemap` is None, a known provider or a valid tile URL."""
    if basemap is not None:
        from cdgeo.export.webmap.tiles import resolve_basemaps  # slow to load

        resolve_basemaps(basemap)


def _sanitize_file_name(name: str) -> str:
    """Reduce `name` to characters that are safe in a directory name on every platform."""
    characters = (c if c in "-_." or unicodedata.category(c)[0] in "LMN" else " " for c in name)
    return "_".join("".join(characters).split())[:60].strip("-_.") or "site"
