"""Outputs derived from a DEM: contours and the elevation profiles of roads."""

import math

import geopandas as gpd
import numpy as np
import shapely
from contourpy import contour_generator

from cdgeo.arrays import Floats
from cdgeo.site.terrain.model import Raster

MAX_CONTOUR_LEVELS = 16  # more contours would hide the roads
MAX_RASTER_SIZE_PX = 300  # along the DEM's longer side; the figure cannot resolve finer relief
MIN_ELEVATION_RANGE_M = 1.0  # terrain with a smaller range is flat, and its contours would be noise
PROFILE_TOLERANCE_M = 0.02  # maximum deviation of a simplified profile from the DEM


def generate_contours(elevation: Raster, boundary: shapely.Geometry) -> gpd.GeoDataFrame:
    """Return the contours within `boundary`, with their `height_m` and the `interval_m` between them."""
    stride = math.ceil(min(max(elevation.values.shape) / MAX_RASTER_SIZE_PX, min(elevation.values.shape) - 1))
    heights, step_m = elevation.values[::stride, ::stride], stride * elevation.step_m
    x = elevation.x0 + step_m * np.arange(heights.shape[1])
    y = elevation.y0 + step_m * np.arange(heights.shape[0])
    inside = heights[shapely.contains_xy(boundary, x, y[:, None])]
    min_height_m, max_height_m = (inside.min(), inside.max()) if inside.size else (0.0, 0.0)
    min_interval_m = max(max_height_m - min_height_m, MIN_ELEVATION_RANGE_M) / MAX_CONTOUR_LEVELS
    round_intervals = 10.0 ** math.floor(math.log10(min_interval_m)) * np.array([1, 2, 5, 10])
    interval_m = round_intervals[round_intervals >= min_interval_m][0]
    levels = interval_m * np.arange(math.floor(min_height_m / interval_m) + 1, max_height_m / interval_m)
    levels = levels if max_height_m - min_height_m >= MIN_ELEVATION_RANGE_M else levels[:0]
    generator = contour_generator(x, y, heights, line_type="Separate")
    lines = [shapely.MultiLineString(list(generator.lines(level))).simplify(step_m / 8) for level in levels]
    clipped = list(shapely.intersection(lines, boundary))
    frame = gpd.GeoDataFrame({"height_m": levels, "interval_m": interval_m}, geometry=clipped)
    frame = frame.explode(ignore_index=True)
    return frame[frame.length > 2 * step_m]


def sample_elevation_profile(elevation: Raster, line: shapely.LineString) -> Floats:
    """Return rows of (fraction of the length of `line`, elevation in metres)."""
    stations = np.linspace(0, line.length, math.ceil(2 * line.length / elevation.step_m) + 2)
    heights = elevation.sample(shapely.get_coordinates(shapely.line_interpolate_point(line, stations)))
    profile = shapely.simplify(shapely.linestrings(stations, heights), PROFILE_TOLERANCE_M)
    return np.asarray(shapely.get_coordinates(profile) / (line.length, 1))
