"""Read elevation, cost and mask rasters into the `Terrain` of a site."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import shapely

from cdgeo.errors import InputError, emit_warning
from cdgeo.site.messages import format_list
from cdgeo.site.model import Site
from cdgeo.site.terrain.cost_areas import apply_cost_areas
from cdgeo.site.terrain.model import Terrain

if TYPE_CHECKING:
    from cdgeo.site.terrain.window import BandMetadata, Cells, RasterWindow

type RasterPaths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | None

_MIN_ELEVATION_STEP_M = 5.0  # finer than this, kerbs and ditches would read as grades
_MIN_COST_STEP_M = 2.0
_SEAM_TOLERANCE_M = 0.05  # the maximum gap between adjacent tiles after projection
_MAX_EDGE_DISTANCE_M = 10  # maximum distance of a target beyond the edge of the data
_MAX_VOID_DISTANCE_M = 50  # the same for a start, and in the voids that DEMs have under buildings


def read_terrain(
    site: Site, *, dem: RasterPaths = None, cost_raster: RasterPaths = None, mask: RasterPaths = None
) -> Terrain:
    """Read the part of each raster that covers `site`, in its local CRS. See docs/sites.md.

    Multiple paths in `dem` or `cost_raster` are tiles; multiple paths in `mask` are united. Nodata areas are
    blocked, with a warning that gives their size. Raises InputError if a raster is unreadable, has no CRS, or
    has no data under the site or at a start or target.
    """
    dems, costs, masks = map(list_raster_paths, (dem, cost_raster, mask))
    if not (dems or costs or masks):
        _warn_unused_crs(site, [])
        return Terrain(factor=apply_cost_areas(None, site.costly, site.boundary))
    # rasterio is slow to load
    from cdgeo.site.terrain.elevation import check_bare_earth, to_elevations, validate_elevation_tile
    from cdgeo.site.terrain.window import merge_tiles, read_tiles

    heights = [validate_elevation_tile(tile) for tile in read_tiles(dems, site, to_elevations)]
    factors = read_tiles(costs, site, _as_factors)
    masked = read_tiles(masks, site, _as_mask)
    _warn_unused_crs(site, [*heights, *factors, *masked])
    heights = [merge_tiles(heights)] if len(heights) > 1 else heights
    factors = [merge_tiles(factors)] if len(factors) > 1 else factors
    blocked = [_find_nodata_area(windows, site) for windows in (heights, factors, masked) if windows]
    if masked:
        blocked.append(_find_masked_area(masked, site.boundary.union_all().difference(blocked[-1])))
    factor = factors[0].resample_to_local(_MIN_COST_STEP_M) if factors else None
    elevation = heights[0].resample_to_local(_MIN_ELEVATION_STEP_M) if heights else None
    if elevation is not None:
        check_bare_earth(elevation, site, heights[0].band.source)
    return Terrain(
        elevation=elevation,
        factor=apply_cost_areas(factor, site.costly, site.boundary),
        blocked=shapely.union_all([part for part in blocked if not part.is_empty] or [shapely.Polygon()]),
    )


def list_raster_paths(value: RasterPaths) -> list[str]:
    """Return the paths in the raster option `value` as a list."""
    if value is None:
        return []
    paths = [value] if isinstance(value, str) or not isinstance(value, Iterable) else value
    try:
        return [os.fspath(path) for path in paths]
    except TypeError as error:
        raise InputError(
            f"A raster must be a path or a list of paths, not a {type(value).__name__}."
        ) from error


def serialize_raster_paths(value: RasterPaths) -> str | list[str] | None:
    """Return the raster option `value` as stored in settings: None, one path, or a list of paths."""
    paths = list_raster_paths(value)
    return paths if len(paths) > 1 else next(iter(paths), None)


def _warn_unused_crs(site: Site, windows: list[RasterWindow]) -> None:
    """Warn if no input used --crs. Rasters are read last, so this is only known here."""
    if site.default_crs and not (site.uses_default_crs or any(w.band.uses_default_crs for w in windows)):
        emit_warning(
            "--crs was not used: it applies only to files with no CRS. For the output CRS, use --out-crs."
        )


def _as_factors(cells: Cells, band: BandMetadata) -> Cells:
    if (cells <= 0).any():
        raise InputError(
            f"{band.source} has the value {np.nanmin(cells):g} at the site, but a cost factor must be "
            "above 0 (1 is the base cost). To block such cells, make that the raster's nodata value."
        )
    return np.where(np.isinf(cells), np.nan, cells)


def _as_mask(cells: Cells, band: BandMetadata) -> Cells:
    """Return 1 for blocked cells. Rasterizing tools declare the open background, 0, as nodata."""
    missing = np.float32(0 if band.nodata == 0 else np.nan)
    return np.where(np.isnan(cells), missing, cells != 0).astype(np.float32)


def _find_nodata_area(windows: list[RasterWindow], site: Site) -> shapely.Geometry:
    """Return the area where all `windows` have nodata, and warn with its fraction of `site`."""
    source = format_list(window.band.source for window in windows)
    boundary = site.boundary.union_all()
    gaps, *others = [window.polygonize_cells(window.missing > 0) for window in windows]
    if others:
        eroded = shapely.intersection_all([gaps, *others]).buffer(-_SEAM_TOLERANCE_M)
        gaps = eroded.buffer(_SEAM_TOLERANCE_M, join_style="mitre")
    area = gaps.intersection(boundary).area
    if area >= 0.9999 * boundary.area:
        raise InputError(
            f"{source} has only nodata under the site. Use one that covers it, or check its nodata value."
        )
    if area >= 1:
        _check_endpoint_coverage(site, gaps, source)
        fraction = area / boundary.area
        percentage = f"{fraction:.1%}" if fraction >= 0.001 else "under 0.1%"
        emit_warning(
            f"{source} has no data for {percentage} of the site ({area:,.0f} m²). Roads avoid that area."
        )
    return gaps


def _check_endpoint_coverage(site: Site, gaps: shapely.Geometry, source: str) -> None:
    """Raise InputError if a start or target is too far inside the nodata `gaps` for a road to reach."""
    boundary = site.boundary.union_all()
    valid_area = boundary.difference(gaps)
    voids = [gap for gap in shapely.get_parts(gaps) if gap.within(boundary)]
    for role, features in (("Target", site.targets), ("Start", site.starts)):
        for name, geometry in zip(features["name"], features.geometry, strict=True):
            distance_m = valid_area.distance(geometry) - boundary.distance(geometry)
            uses_void_limit = role == "Start" or shapely.intersects(geometry, voids).any()
            limit_m = _MAX_VOID_DISTANCE_M if uses_void_limit else _MAX_EDGE_DISTANCE_M
            if distance_m > limit_m:
                raise InputError(
                    f"{role} {name!r} lies {distance_m:,.0f} m beyond the data of {source} "
                    f"(maximum {limit_m} m). Add the tile that covers it by repeating the option, or fill "
                    "the raster's nodata."
                )


def _find_masked_area(windows: list[RasterWindow], valid_area: shapely.Geometry) -> shapely.Geometry:
    outlines = [window.polygonize_cells(window.values > 0) for window in windows]
    masked = shapely.union_all(outlines) if len(outlines) > 1 else outlines[0]
    if masked.covers(valid_area.buffer(-0.01)):
        raise InputError(
            f"{format_list(window.band.source for window in windows)} blocks the whole site. A mask needs "
            "0, not nodata, where roads may run, and any other value where they may not."
        )
    return masked
