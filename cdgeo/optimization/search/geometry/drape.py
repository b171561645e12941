"""Drape a road on the terrain to compute its length along the slope, its cost and its grade."""

import math
from typing import NamedTuple

import numpy as np
import shapely

from cdgeo.arrays import Floats, Ints
from cdgeo.jit import inline, routine
from cdgeo.jit.references import pass_by_reference
from cdgeo.mesh.build import CostSurface
from cdgeo.mesh.plane import clamp, norm
from cdgeo.optimization.search.params import PARAMS
from cdgeo.site.terrain.model import Raster

BORDER_CELLS = 3  # padding of the raster of existing roads, so that its border is 0
ZONE_MARGIN_CELLS = 2.5  # one cell of zone dilation, and half a diagonal for each of two roundings
MAX_SKIP_CELLS = 255  # the maximum of a uint8


@pass_by_reference
class Rasters(NamedTuple):
    """The rasters that the kernels sample along a road."""

    elevation: Raster
    factor: Raster
    road_proximity: Raster  # at least 1 within the separation of an existing road
    zones: Raster  # the zone of the existing road at each cell, if it has one
    entry_distance: Floats  # on the same cells: metres within the zone from a start, or from outside
    skip_cells: Ints  # on the same cells: how many can be skipped without missing a zone
    stride_m: float  # distance between samples; infinite on flat terrain of cost factor 1
    max_grade: float
    reuse_cost: float  # per metre of existing road


def build_rasters(
    cost_surface: CostSurface, width_m: float, separation_m: float, max_grade: float
) -> Rasters:
    """Convert the terrain and the existing roads of `cost_surface` to rasters for the kernels."""
    terrain, stride = cost_surface.terrain, cost_surface.terrain.sample_step_m
    road_proximity, zones, skip_cells = None, np.zeros((2, 1, 1)), np.zeros((1, 1), np.uint8)
    if len(cost_surface.roads.lines):
        road_proximity, zones, skip_cells = _rasterize_existing_roads(cost_surface, width_m, separation_m)
        stride = stride if math.isfinite(stride) else 2 * road_proximity.step_m
    elevation, factor = _cast_raster(terrain.elevation, 0.0), _cast_raster(terrain.factor, 1.0)
    proximity_raster = _cast_raster(road_proximity, 0.0)
    zone, entry_distance = proximity_raster._replace(values=zones[0]), zones[1]
    stride, max_grade, reuse_cost = float(stride), float(max_grade), float(cost_surface.reuse_cost)
    return Rasters(
        elevation, factor, proximity_raster, zone, entry_distance, skip_cells, stride, max_grade, reuse_cost
    )


def _rasterize_existing_roads(
    cost_surface: CostSurface, width_m: float, separation_m: float
) -> tuple[Raster, Floats, Ints]:
    """Return `road_proximity` and, on the same cells, `zones` with `entry_distance`, and `skip_cells`."""
    from scipy.ndimage import distance_transform_edt

    rules, lines = PARAMS.rules, cost_surface.roads.lines
    low, high = shapely.total_bounds(lines).reshape(2, 2)
    step = max(
        min(separation_m / rules.cells_per_separation, width_m),
        2.0,
        (high - low).max() / rules.max_raster_cells,
    )
    low, high = low - separation_m - BORDER_CELLS * step, high + separation_m + BORDER_CELLS * step

    def rasterize_points(xy: Floats, values: Floats | Ints | int) -> Floats:
        column, row = np.rint((xy - low) / step).astype(np.int64).T
        cells = np.zeros(np.ceil((high - low) / step).astype(np.int64)[::-1] + 1)
        cells[row, column] = values
        return cells

    def compute_coverage(cells: Floats, distance_m: float) -> Floats:
        """Return 1 where the distance `cells` is within `distance_m`, falling to 0 one cell beyond."""
        return np.asarray(np.clip(distance_m / step + 1 - cells, 0, 1))

    on_road, line = shapely.get_coordinates(shapely.segmentize(lines, step / 2), return_index=True)
    cells = distance_transform_edt(rasterize_points(on_road, 1) == 0)
    values = compute_coverage(cells, separation_m + step / 2)
    values += PARAMS.penalties.on_road_factor * compute_coverage(cells, width_m / 2)
    roads, zones = cost_surface.roads, np.zeros((2, 1, 1))
    if roads.zone.any():
        xy, line = on_road[roads.zone[line] != 0], line[roads.zone[line] != 0]
        along = shapely.line_locate_point(lines[line], shapely.points(xy))
        back = np.where(roads.oneway[line], np.inf, shapely.length(lines[line]) - along)
        entry_distance = (roads.entry_distance_m[line] + np.column_stack([along, back])).min(axis=1)
        zones = np.stack([rasterize_points(xy, roads.zone[line]), rasterize_points(xy, entry_distance)])
        zones = np.where(zones[0] != 0, zones, np.roll(zones, 1, axis=2))  # dilate, to leave no gaps
    skip_cells = np.clip(cells - ZONE_MARGIN_CELLS, 0, MAX_SKIP_CELLS).astype(np.uint8)
    return Raster(low[0], low[1], step, values), zones, skip_cells


def _cast_raster(raster: Raster | None, fill: float) -> Raster:
    """Return `raster` with the exact types that the kernels are compiled for, or `fill` if it is None."""
    x0, y0, step, values = raster or (0.0, 0.0, 1.0, np.full((1, 1), fill))
    return Raster(float(x0), float(y0), float(step), np.array(values, dtype=float, order="C"))


@routine
def drape_segment(rasters: Rasters, a: complex, b: complex) -> tuple[float, float, float, float]:
    """Return a segment's length, cost, rise beyond the grade limit, and length near existing roads.

    It is sampled exactly as in `Terrain`, so the values equal the reported ones.
    """
    interval_count = max(math.ceil(norm(b - a) / rasters.stride_m), 1)
    step, run = (b - a) * (1 / interval_count), norm(b - a) / interval_count
    length = cost = excess = road_proximity = 0.0
    height = _sample_raster(rasters.elevation, a)
    for i in range(interval_count):
        rise = _sample_raster(rasters.elevation, a + step * (i + 1)) - height
        height += rise
        slope_length = math.sqrt(run * run + rise * rise) if rise else run
        middle = a + step * (i + 0.5)
        length += slope_length
        cost += slope_length * _sample_raster(rasters.factor, middle)
        road_proximity += run * _sample_raster(rasters.road_proximity, middle)
        if abs(rise) > rasters.max_grade * run:
            excess += abs(rise) - rasters.max_grade * run
    return length, cost, excess, road_proximity


@routine
def find_last_zone(rasters: Rasters, a: complex, b: complex) -> tuple[int, float, float]:
    """Return the last zone on the segment or 0, the metres after it, and `entry_distance` at its exit."""
    zones, interval_count = rasters.zones, max(math.ceil(2 * norm(b - a) / rasters.zones.step_m), 1)
    rows, columns = zones.values.shape
    end = (b - complex(zones.x0, zones.y0)) * (1 / zones.step_m)
    backward_step = (a - b) * (1 / zones.step_m / interval_count)
    i = 0
    while i <= interval_count and rows > 1:
        row = int(end.imag + i * backward_step.imag + 0.5)
        column = int(end.real + i * backward_step.real + 0.5)
        if 0 <= row < rows and 0 <= column < columns:
            if not rasters.skip_cells[row, column] and zones.values[row, column]:
                length_after = norm(b - a) * i / interval_count
                return int(zones.values[row, column]), length_after, rasters.entry_distance[row, column]
            i += 2 * int(rasters.skip_cells[row, column])
        i += 1
    return 0, norm(b - a), math.inf


@inline
def is_in_shared_zone(rasters: Rasters, point: complex) -> bool:
    """Return whether `point` is in a zone with other traffic: one with a place or an entry point."""
    zones = rasters.zones
    rows, columns = zones.values.shape
    row = int((point.imag - zones.y0) / zones.step_m + 0.5)
    column = int((point.real - zones.x0) / zones.step_m + 0.5)
    if rows == 1 or not (0 <= row < rows and 0 <= column < columns):
        return False
    zone = zones.values[row, column]
    return bool(zone < 0 or (zone > 0 and rasters.entry_distance[row, column] < math.inf))


@inline
def _sample_raster(raster: Raster, point: complex) -> float:
    rows, columns = raster.values.shape
    if rows == 1:
        return float(raster.values[0, 0])
    x = clamp((point.real - raster.x0) / raster.step_m, 0.0, columns - 1.0)
    y = clamp((point.imag - raster.y0) / raster.step_m, 0.0, rows - 1.0)
    column, row = min(int(x), columns - 2), min(int(y), rows - 2)
    x, y, z = x - column, y - row, raster.values
    below = z[row, column] + x * (z[row, column + 1] - z[row, column])
    above = z[row + 1, column] + x * (z[row + 1, column + 1] - z[row + 1, column])
    return float(below + y * (above - below))
