"""Read the window of a raster that covers a site, and reproject it to the site's CRS."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import CRS, Transformer
from rasterio import features, warp
from rasterio.enums import Resampling
from rasterio.transform import Affine
from scipy.ndimage import distance_transform_edt

from cdgeo.arrays import Floats, Mask
from cdgeo.errors import InputError, emit_warning
from cdgeo.site.messages import format_list
from cdgeo.site.model import Site
from cdgeo.site.plausibility import check_datum
from cdgeo.site.projection import get_wgs84_transformer, is_local_grid
from cdgeo.site.terrain.model import Raster
from cdgeo.site.terrain.sources import find_rasters, open_raster

_MAX_GRID_SIDE = 2000
_MAX_WINDOW_SIDE = 3000  # a finer raster is read as blocks of cells
_CELLS_PER_READ = 4_000_000
_MAX_OUTLINE_SIDES = 200_000
_MARGIN_M = 20
_FULL_COVERAGE = 0.995  # a block's coverage above this differs from 1 only by rounding
_NO_UNIT = {"", "unknown", "unspecified", "undefined", "none"}

Cells = NDArray[np.float32]  # NaN where there is no data
type _CellConverter = Callable[[Cells, BandMetadata], Cells]
type _Grid = tuple[Sequence[int], Affine, CRS]  # shape, transform and CRS


class BandMetadata(NamedTuple):
    """The metadata of a raster's first band."""

    source: str
    nodata: float | None
    unit: str  # empty if not stated
    uses_default_crs: bool
    image_type: str  # "RGB", "palette" or "grey" if the raster looks like an image, else ""


@dataclass(frozen=True)
class RasterWindow:
    """Cells on the raster's own grid, averaged into blocks above _MAX_WINDOW_SIDE."""

    band: BandMetadata
    values: Cells  # each block's mean
    missing: Cells  # the fraction of each block's cells that are nodata
    is_downsampled: bool
    transform: Affine  # from (column, row) to `crs`
    crs: CRS
    site_extent: shapely.Polygon  # with a margin, in `local_crs`
    local_crs: CRS

    def polygonize_cells(self, cells: Mask) -> shapely.Geometry:
        """Return the area of the mask `cells` in local metres, preserving strips of any width."""
        size = 1
        while _count_sides(cells) > _MAX_OUTLINE_SIDES:
            cells = np.asarray(_split_into_blocks(cells, 2, False).any(axis=(1, 3)))
            size *= 2
        if size > 1:
            side_m = size * self.measure_cell_size()
            emit_warning(f"{self.band.source} is speckled, so it blocks in squares of {side_m:.2g} m.")
        shapes = features.shapes(cells.astype(np.uint8), mask=cells, transform=Affine.scale(size))
        patches = shapely.MultiPolygon([shapely.geometry.shape(patch) for patch, _ in shapes])
        # Densify, because straight sides curve in the local CRS.
        densified = shapely.segmentize(patches, max(max(self.values.shape) / 64, 1))
        return shapely.make_valid(shapely.transform(densified, self._to_local), method="structure")

    def resample_to_local(self, min_step_m: float) -> Raster:
        """Resample to a square local grid of at least `min_step_m`. Nodata takes the nearest value."""
        west, south, east, north = self.site_extent.bounds
        cell_size_m = self.measure_cell_size()
        step = max(min_step_m, cell_size_m / 2, max(east - west, north - south) / _MAX_GRID_SIDE)
        shape = [max(math.ceil(side / step), 2) for side in (north - south, east - west)]
        transform = Affine(step, 0, west, 0, -step, south + step * shape[0])
        resampling = Resampling.average if step > 2 * cell_size_m else Resampling.bilinear
        cells = _fill_nodata(self.values).astype(np.float64)
        grid = self.reproject_cells(cells, (shape, transform, self.local_crs), resampling)
        return Raster(west + step / 2, south + step / 2, step, np.ascontiguousarray(_fill_nodata(grid)[::-1]))

    def reproject_cells(self, cells: NDArray[Any], grid: _Grid, resampling: Resampling) -> NDArray[Any]:
        """Reproject `cells` from this window's grid to `grid`, with NaN outside their extent."""
        shape, transform, crs = grid
        reprojected = np.full(shape, np.nan, cells.dtype)
        warp.reproject(
            cells,
            reprojected,
            src_transform=self.transform,
            src_crs=self.crs.to_wkt(),
            dst_transform=transform,
            dst_crs=crs.to_wkt(),
            dst_nodata=np.nan,
            resampling=resampling,
        )
        return reprojected

    def measure_cell_size(self) -> float:
        """Return the shorter side of a block, in metres."""
        centre = np.array(self.values.shape[::-1]) / 2
        corners = self._to_local(centre + np.array([[0, 0], [1, 0], [0, 1]]))
        return float(np.hypot(*(corners[1:] - corners[0]).T).min())

    def _to_local(self, pixels: Floats) -> Floats:
        transformer = Transformer.from_crs(self.crs, self.local_crs, always_xy=True)
        return np.column_stack(transformer.transform(*_apply_affine(self.transform, *pixels.T)))


class _NoOverlapError(InputError):
    """A raster does not intersect the site."""


def read_tiles(paths: list[str], site: Site, convert_cells: _CellConverter) -> list[RasterWindow]:
    """Read the first band of each raster in `paths` under `site`, applying `convert_cells`."""
    tiles, errors = [], {}
    for source, name in (item for path in paths for item in find_rasters(path).items()):
        try:
            with open_raster(name, source) as dataset:
                tiles.append(_read_window(dataset, source, site, convert_cells))
        except _NoOverlapError as error:
            errors[source] = str(error)
    if errors and not tiles:
        raise InputError(next(iter(errors.values())))
    if errors:
        emit_warning(f"Skipped rasters that do not overlap the site: {format_list(errors)}.")
    return tiles


def merge_tiles(tiles: list[RasterWindow]) -> RasterWindow:
    """Merge `tiles` on the finest grid. In an overlap the finer tile wins, or else the earlier."""
    merged, *others = sorted(tiles, key=lambda tile: float(f"{tile.measure_cell_size():.3g}"))
    grid = merged.values.shape, merged.transform, merged.crs
    for tile in others:
        values = tile.reproject_cells(_fill_nodata(tile.values).astype(np.float32), grid, Resampling.bilinear)
        missing = tile.reproject_cells(tile.missing.astype(np.float32), grid, Resampling.nearest)
        missing = np.nan_to_num(missing, nan=1).round(3)
        values[missing == 1] = np.nan
        # A block on a seam has a fraction of its cells in each tile.
        fraction = np.minimum(1 - missing, merged.missing)
        coverage = 1 - merged.missing + fraction
        total = np.nan_to_num(merged.values) * (1 - merged.missing) + np.nan_to_num(values) * fraction
        merged = replace(
            merged,
            values=(total / np.where(coverage > 0, coverage, np.nan)).astype(np.float32),
            missing=np.where(coverage > _FULL_COVERAGE, 0, 1 - coverage),
        )
    return replace(merged, band=merged.band._replace(source=format_list(tile.band.source for tile in tiles)))


def _read_window(dataset: Any, source: str, site: Site, convert_cells: _CellConverter) -> RasterWindow:
    crs, is_default_crs = _resolve_raster_crs(dataset, source, site)
    unit = _read_band_unit(dataset, crs)
    band = BandMetadata(source, dataset.nodata, unit, is_default_crs, _detect_image_type(dataset))
    site_extent = site.boundary.union_all().envelope.buffer(_MARGIN_M, join_style="mitre")
    crs_2d = crs.to_2d()
    left, top, right, bottom = _compute_pixel_bounds(dataset, source, crs_2d, site, site_extent)
    if crs.geodetic_crs != site.output_crs.geodetic_crs:
        check_datum(crs_2d, np.array(get_wgs84_transformer(site.crs).transform(0, 0)), source)
    size = math.ceil(max(right - left, bottom - top) / _MAX_WINDOW_SIDE)
    stride = size * max(_CELLS_PER_READ // ((right - left) * size), 1)
    means, missing = [], []
    for row in range(top, bottom, stride):
        cells, inside = _read_cells(dataset, left, row, right, min(row + stride, bottom))
        cells[inside] = convert_cells(cells[inside], band)
        blocks = _split_into_blocks(cells, size, np.nan)
        valid_counts = (~np.isnan(blocks)).sum(axis=(1, 3), dtype=np.float32)
        means.append(np.nansum(blocks, axis=(1, 3)) / np.where(valid_counts > 0, valid_counts, np.nan))
        missing.append(_split_into_blocks(np.isnan(cells), size, False).mean(axis=(1, 3), dtype=np.float32))
    if dataset.count > 1:
        emit_warning(f"{source} has {dataset.count} bands, and only the first was read.")
    x, y = _apply_affine(dataset.transform, left, top)
    a, b, _, d, e, _ = dataset.transform[:6]
    transform = Affine(a * size, b * size, x, d * size, e * size, y)
    return RasterWindow(
        band, np.vstack(means), np.vstack(missing), size > 1, transform, crs_2d, site_extent, site.crs
    )


def _resolve_raster_crs(dataset: Any, source: str, site: Site) -> tuple[CRS, bool]:
    """Return the CRS of `dataset`, or else the default of `site`, and whether the default was used."""
    if not dataset.count:
        raise InputError(
            f"{source} holds several rasters or none. Name one: {format_list(dataset.subdatasets)}."
        )
    file_crs = CRS(dataset.crs.to_wkt()) if dataset.crs else None
    file_crs = file_crs if file_crs and (file_crs.is_geographic or file_crs.is_projected) else None
    if file_crs and is_local_grid(site.output_crs):
        raise InputError(
            f"{source} is in {file_crs.name}, but the site is on a local grid. Name the site's "
            "coordinate system with --crs, or use a raster on the same grid that has no CRS."
        )
    if dataset.transform.is_identity:
        raise InputError(
            f"{source} has no geotransform, so it cannot be aligned with the site. Put its world file "
            "beside it, or use the Georeferencer in QGIS."
        )
    if (crs := file_crs or site.default_crs) is None:
        raise InputError(f"{source} has no CRS, so it cannot be aligned with the site. Name it with --crs.")
    return crs, file_crs is None


def _detect_image_type(dataset: Any) -> str:
    if dataset.dtypes[0] != "uint8" or dataset.scales[0] != 1:
        return ""
    if dataset.colorinterp[0].name == "palette":
        return "palette"
    return "RGB" if dataset.count > 2 else "grey"


def _read_band_unit(dataset: Any, crs: CRS) -> str:
    """Return the unit of the first band, from the band, its metadata or a vertical CRS."""
    tags = {key.lower(): text for key, text in (dataset.tags() | dataset.tags(1)).items()}
    vertical = crs.axis_info[2].unit_name if len(crs.axis_info) > 2 else ""
    declared = (dataset.units[0], tags.get("units"), tags.get("unit"), vertical)
    return next((unit.strip() for unit in declared if unit and unit.strip().lower() not in _NO_UNIT), "")


def _compute_pixel_bounds(
    dataset: Any, source: str, crs: CRS, site: Site, site_extent: shapely.Polygon
) -> tuple[int, int, int, int]:
    """Return the unclipped pixel bounds of `site_extent`. Raise _NoOverlapError if disjoint."""
    transformer = Transformer.from_crs(site.crs, crs, always_xy=True)
    centre = _apply_affine(dataset.transform, dataset.width / 2, dataset.height / 2)

    def to_pixels(xy: Floats) -> Floats:
        x, y = transformer.transform(*xy.T)
        if crs.is_geographic:
            x = np.unwrap(x, period=360)
            x -= 360 * np.round((x.mean() - centre[0]) / 360)
        return np.column_stack(_apply_affine(~dataset.transform, x, y))

    pixels = to_pixels(shapely.get_coordinates(shapely.segmentize(site_extent, site_extent.length / 64)))
    extent = shapely.box(0, 0, dataset.width, dataset.height)
    if not np.isfinite(pixels).all() or not shapely.Polygon(pixels).intersects(extent):
        if is_local_grid(crs):
            raise _NoOverlapError(
                f"{source} does not overlap the site: its centre is at {centre[0]:.0f}, {centre[1]:.0f}."
            )
        raster_lonlat = get_wgs84_transformer(crs).transform(*centre)
        site_lonlat = get_wgs84_transformer(site.crs).transform(0, 0)
        raise _NoOverlapError(
            f"{source} does not overlap the site: its centre is at longitude {raster_lonlat[0]:.3f}, "
            f"latitude {raster_lonlat[1]:.3f}, and the site's at {site_lonlat[0]:.3f}, {site_lonlat[1]:.3f}. "
            "Use one that covers it, or correct its CRS."
        )
    left, top = np.floor(pixels.min(axis=0)) - 2
    right, bottom = np.ceil(pixels.max(axis=0)) + 2
    return int(left), int(top), int(right), int(bottom)


def _read_cells(
    dataset: Any, left: int, top: int, right: int, bottom: int
) -> tuple[Cells, tuple[slice, slice]]:
    """Read a window that may exceed the bounds of `dataset`. Also return the slices within them."""
    cells = np.full((bottom - top, right - left), np.nan, np.float32)
    rows = max(top, 0), min(bottom, dataset.height)
    columns = max(left, 0), min(right, dataset.width)
    if rows[0] >= rows[1] or columns[0] >= columns[1]:
        return cells, (slice(0), slice(0))
    inside = slice(rows[0] - top, rows[1] - top), slice(columns[0] - left, columns[1] - left)
    values = dataset.read(1, window=(rows, columns), masked=True).astype(np.float64).filled(np.nan)
    with np.errstate(over="ignore"):
        cells[inside] = values * dataset.scales[0] + dataset.offsets[0]
    return cells, inside


def _apply_affine(transform: Affine, x: Any, y: Any) -> tuple[Any, Any]:
    a, b, c, d, e, f = transform[:6]
    return a * x + b * y + c, d * x + e * y + f


def _split_into_blocks(cells: NDArray[Any], size: int, padding: float) -> NDArray[Any]:
    """Reshape `cells` into square blocks of `size`, along axes 1 and 3."""
    padded = np.pad(cells, [(0, -side % size) for side in cells.shape], constant_values=padding)
    return padded.reshape(padded.shape[0] // size, size, padded.shape[1] // size, size)


def _count_sides(cells: Mask) -> int:
    return int(np.diff(cells, axis=0).sum() + np.diff(cells, axis=1).sum())


def _fill_nodata(values: NDArray[Any]) -> NDArray[Any]:
    missing = np.isnan(values)
    if not missing.any():
        return values
    nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
    return np.asarray(values[tuple(nearest)])
