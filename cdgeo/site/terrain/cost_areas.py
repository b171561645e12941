"""Rasterize high-cost areas into a raster of cost factors."""

import geopandas as gpd
import numpy as np
import shapely

from cdgeo.site.terrain.model import Raster

MIN_STEP_M = 3.0  # half a road's width; the search samples every half step, so finer is slower
MAX_CELLS_PER_SIDE = 1500  # bounds the memory use
SUBSAMPLES = 4  # per cell side. Cells average them, so a crossing's cost follows its true length.


def apply_cost_areas(
    factor: Raster | None, costly: gpd.GeoDataFrame, boundary: gpd.GeoDataFrame
) -> Raster | None:
    """Multiply the raster `factor` (1 if None) by the maximum factor of the `costly` polygons per cell."""
    if costly.empty:
        return factor
    low, high = boundary.total_bounds.reshape(2, 2)
    step = factor.step_m if factor else np.inf
    step = min(step, max(MIN_STEP_M, (high - low).max() / MAX_CELLS_PER_SIDE))
    n_columns, n_rows = np.ceil((high - low) / step).astype(int) + 3
    x0, y0 = low - step
    x = x0 + step * ((np.arange(SUBSAMPLES * n_columns) + 0.5) / SUBSAMPLES - 0.5)
    y = y0 + step * ((np.arange(SUBSAMPLES * n_rows) + 0.5) / SUBSAMPLES - 0.5)
    samples = np.ones((len(y), len(x)), np.float32)
    for area in costly.sort_values("factor").itertuples():
        west, south, east, north = area.geometry.bounds
        columns = slice(*np.searchsorted(x, [west, east]))
        rows = slice(*np.searchsorted(y, [south, north]))
        samples[rows, columns][shapely.contains_xy(area.geometry, x[columns], y[rows, None])] = area.factor
    values = samples.reshape(n_rows, SUBSAMPLES, n_columns, SUBSAMPLES).mean(axis=(1, 3), dtype=float)
    if factor:
        centres = np.stack(np.meshgrid(x0 + step * np.arange(n_columns), y0 + step * np.arange(n_rows)), -1)
        values *= factor.sample(centres.reshape(-1, 2)).reshape(values.shape)
    return Raster(float(x0), float(y0), float(step), values)
