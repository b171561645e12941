"""Elevation and cost rasters of a site, and the length, cost and grade of lines over them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import shapely
from contourpy import contour_generator
from scipy.ndimage import map_coordinates

from cdgeo.arrays import Floats, Geometries, expand_counts, extract_segments


class Raster(NamedTuple):
    """A grid in local metres: `values[row, column]` is at (x0, y0) + step_m * (column, row)."""

    x0: float
    y0: float
    step_m: float
    values: Floats  # at least 2 x 2, all finite

    def sample(self, xy: Floats) -> Floats:
        """Interpolate bilinearly at the (n, 2) points `xy`. Points outside take the nearest edge value."""
        indices = [(xy[:, 1] - self.y0) / self.step_m, (xy[:, 0] - self.x0) / self.step_m]
        return np.asarray(map_coordinates(self.values, indices, order=1, mode="nearest"))


class TerrainMetrics(NamedTuple):
    """The length, cost and grade of lines over the terrain, one value per line."""

    length: Floats  # metres along the slope
    cost: Floats  # length times the cost factor
    grade: Floats  # the steepest rise over run


@dataclass(frozen=True)
class Terrain:
    """A site's rasters in its local CRS. The default is flat and unblocked, with cost factor 1."""

    elevation: Raster | None = None  # metres
    factor: Raster | None = None  # positive multiplier on cost
    blocked: shapely.Geometry = field(default_factory=shapely.Polygon)  # masked and nodata areas

    @property
    def sample_step_m(self) -> float:
        """The maximum step, in metres, at which lines are sampled."""
        return min((r.step_m / 2 for r in (self.elevation, self.factor) if r), default=np.inf)

    def find_steep_areas(self, max_grade: float) -> shapely.Geometry:
        """Return the area whose slope, as rise over run, exceeds `max_grade`."""
        if self.elevation is None:
            return shapely.Polygon()
        x0, y0, step, heights = self.elevation
        # The slope of each cell, padded with zeros so that every contour closes.
        east, north = np.diff(heights, axis=1), np.diff(heights, axis=0)
        slope = np.pad(np.hypot(east[1:] + east[:-1], north[:, 1:] + north[:, :-1]) / (2 * step), 1)
        x = x0 + step * (np.arange(slope.shape[1]) - 0.5)
        y = y0 + step * (np.arange(slope.shape[0]) - 0.5)
        rings = contour_generator(x, y, slope, line_type="Separate").lines(max_grade)
        outlines = shapely.MultiLineString([ring for ring in rings if len(ring) > 3])
        return shapely.build_area(shapely.node(outlines))

    def measure_segments(self, a: Floats, b: Floats) -> TerrainMetrics:
        """Measure the straight segments from the (n, 2) points `a` to the points `b`."""
        plan_length = np.hypot(*(b - a).T)
        if not len(a) or np.isinf(self.sample_step_m):
            return TerrainMetrics(plan_length, plan_length.copy(), np.zeros(len(a)))
        step_counts = np.maximum(np.ceil(plan_length / self.sample_step_m), 1).astype(np.int64)
        segment, index = expand_counts(step_counts)
        first = np.flatnonzero(index == 0)
        step = ((b - a) / step_counts[:, None])[segment]
        xy = a[segment] + step * index[:, None]
        run = np.hypot(*step.T)
        rise = self.elevation.sample(xy + step) - self.elevation.sample(xy) if self.elevation else 0 * run
        length = np.hypot(run, rise)
        cost = length * self.factor.sample(xy + step / 2) if self.factor else length
        grade = np.abs(rise) / np.maximum(run, 1e-9)
        return TerrainMetrics(
            np.add.reduceat(length, first), np.add.reduceat(cost, first), np.maximum.reduceat(grade, first)
        )

    def measure_lines(self, lines: Geometries) -> TerrainMetrics:
        """Measure `lines`, which are LineStrings in local metres."""
        segments, line = extract_segments(lines)
        parts = self.measure_segments(segments[:, 0], segments[:, 1])
        totals = TerrainMetrics(*np.zeros((3, len(lines))))
        np.add.at(totals.length, line, parts.length)
        np.add.at(totals.cost, line, parts.cost)
        np.maximum.at(totals.grade, line, parts.grade)
        return totals
