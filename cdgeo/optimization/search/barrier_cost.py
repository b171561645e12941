"""Estimate the barrier line length that a layout requires, so that the search can include its cost.

A line is required wherever a vehicle could cross from another road to a target, or to the end of its road,
in less than the goal time. So the estimate casts rays outward from points along both. A point is shielded
if a ray hits an obstacle first, and exposed if it hits another road. `barrier_lines` places the real lines.
"""

import math
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from cdgeo.arrays import Complexes, Geometries, Ints, as_complex
from cdgeo.jit import lean_kernel, routine
from cdgeo.jit.references import pass_by_reference
from cdgeo.mesh.plane import POINT_TOLERANCE_M, compute_box_distance, norm
from cdgeo.optimization.barrier_lines.constraints import EXISTING_ROAD_CLEARANCE_M
from cdgeo.optimization.search.exposure import interpolate_route
from cdgeo.optimization.search.geometry.alignment import interpolate_from_end
from cdgeo.optimization.search.geometry.outlines import Outlines, compute_outline_distance
from cdgeo.optimization.search.geometry.tree import START, TARGET, Vertices

OPEN, OBSTACLE, ROAD = 0, -1, -2  # a cell of a dedicated approach holds its target's slot
MAX_CELLS = 400  # per side, which keeps an estimate to 0.1 ms
MIN_CELL_M = 2.0  # a vehicle's width
SAMPLES_PER_CELL = 4  # along an outline, so that a ray seldom passes through a corner
RING_POINTS = 16  # around each target; fewer miss a road that passes one corner
RING_OFFSET_CELLS = 1.5  # from its wall, so that the points lie in open cells
ROAD_POINTS = 12  # along the relevant part of its road
MIN_WALL_CLEARANCE_M = 4.5  # from a road of default width to its own wall; no line fits in less
FINAL_APPROACH_M = 25.0  # exempt from that clearance, as a vehicle this near the door has almost arrived
UNSHIELDABLE_PENALTY = 3.0  # times the goal, per road that no line can shield; exceeds any detour's cost
RAY_ROTATIONS = tuple(complex(np.exp(1j * angle)) for angle in np.radians([-40, 0, 40]))  # around the normal


@pass_by_reference
class ShieldingRaster(NamedTuple):
    """A raster of a site's obstacles and existing roads, and a ring of points around each target."""

    origin: complex
    cell_m: float
    cells: NDArray[np.int16]
    rings: Complexes  # (n_targets, RING_POINTS), anticlockwise


class ShieldingData(NamedTuple):
    """A site's raster, and points on the road sections that are too near a target for a barrier line."""

    raster: ShieldingRaster
    point_cells: tuple[Ints, Ints]  # each point's row and column in the raster
    point_target: Ints
    point_section: Ints


class BarrierCostModel(NamedTuple):
    """The goal that barrier lines must secure, and their cost."""

    goal: float  # an off-road score
    speed_ratio: float
    cost_ratio: float  # metres of road per estimated metre of barrier line


def build_shielding_data(
    boundary: shapely.Geometry, obstacles: Geometries, roads: Geometries, targets: Geometries
) -> ShieldingData:
    """Rasterize the outlines of `boundary`, `obstacles` and `targets`, and the at-grade `roads`."""
    west, south, east, north = boundary.bounds
    cell_m = max(max(east - west, north - south) / MAX_CELLS, MIN_CELL_M)
    origin = complex(west - cell_m, south - cell_m)
    cells = np.zeros((int((north - south) / cell_m) + 3, int((east - west) / cell_m) + 3), np.int16)

    def find_cells(shapes: Geometries) -> tuple[tuple[Ints, Ints], Ints]:
        xy, shape = shapely.get_coordinates(
            shapely.segmentize(shapes, cell_m / SAMPLES_PER_CELL), return_index=True
        )
        grid_point = (as_complex(xy) - origin) / cell_m
        row, column = grid_point.imag.clip(0, cells.shape[0] - 1), grid_point.real.clip(0, cells.shape[1] - 1)
        return (row.astype(np.int64), column.astype(np.int64)), shape

    cells[find_cells(np.array([boundary, *obstacles, *targets]))[0]] = OBSTACLE
    cells[find_cells(roads)[0]] = ROAD
    near = shapely.intersection(
        shapely.MultiLineString(list(roads)), shapely.buffer(targets, EXISTING_ROAD_CLEARANCE_M)
    )
    sections, target = shapely.get_parts(shapely.line_merge(near), return_index=True)
    section_cells, section = find_cells(sections)
    rings = _sample_target_rings(targets, RING_OFFSET_CELLS * cell_m)
    raster = ShieldingRaster(origin, float(cell_m), cells, rings)
    return ShieldingData(raster, section_cells, target[section], section)


def estimate_barrier_cost(
    shielding: ShieldingData, outlines: Outlines, vertices: Vertices, barrier_model: BarrierCostModel | None
) -> tuple[float, int]:
    """Return the estimated cost of a layout's barrier lines, and the number of unshieldable roads."""
    raster, point_cells, point_target, point_section = shielding
    marked = raster._replace(cells=raster.cells.copy())
    unshieldable_count = _rasterize_roads(marked, outlines, vertices)
    if len(point_section):  # such a section is harmless only on its target's own road
        slots = np.flatnonzero(vertices["kind"] == TARGET)
        own_points = np.bincount(point_section, marked.cells[point_cells] == slots[point_target])
        unshieldable_count += int((own_points == 0).sum())
    if barrier_model is None:
        return 0.0, unshieldable_count
    goal, speed_ratio, cost_ratio = barrier_model
    length_m = _sum_exposed_length(marked, vertices, float(goal), float(speed_ratio))
    return cost_ratio * length_m + UNSHIELDABLE_PENALTY * goal * unshieldable_count, unshieldable_count


def _sample_target_rings(targets: Geometries, offset_m: float) -> Complexes:
    rings = shapely.get_exterior_ring(
        shapely.orient_polygons(shapely.convex_hull(shapely.buffer(targets, offset_m)))
    )
    points = shapely.line_interpolate_point(
        rings[:, None], np.arange(RING_POINTS) / RING_POINTS, normalized=True
    )
    return as_complex(shapely.get_coordinates(points)).reshape(points.shape)


@lean_kernel
def _rasterize_roads(raster: ShieldingRaster, outlines: Outlines, vertices: Vertices) -> int:
    """Mark the roads on `raster`. Count the dedicated approaches that run too near their target's wall."""
    stride, row, near_wall_count = raster.cell_m / 2, 0, 0
    for piece in vertices:
        for i in range(int(piece.plan_length / stride) + 1 if piece.kind > START else 0):
            raster.cells[_locate_cell(raster, interpolate_from_end(piece, i * stride))] = ROAD
    for target in vertices:
        if target.kind == TARGET:
            is_near_wall = False
            for i in range(int(target.warning_distance_m / stride)):
                point = interpolate_route(vertices, target.slot, i * stride)
                _mark_dedicated_cells(raster, point, target.slot)
                is_near_wall |= i * stride > FINAL_APPROACH_M and _is_near_wall(outlines, row, point)
            row, near_wall_count = row + 1, near_wall_count + is_near_wall
    return near_wall_count


@routine
def _is_near_wall(outlines: Outlines, row: int, point: complex) -> bool:
    outline = outlines.targets[row]
    is_near = compute_box_distance(point, outline.low, outline.high) < MIN_WALL_CLEARANCE_M
    return bool(is_near and compute_outline_distance(outlines, outline, point) < MIN_WALL_CLEARANCE_M)


@lean_kernel
def _sum_exposed_length(
    raster: ShieldingRaster, vertices: Vertices, goal: float, speed_ratio: float
) -> float:
    """Sum the exposed metres around the targets and along their roads, which `raster` must contain."""
    length_m, row = 0.0, 0
    for target in vertices:
        if target.kind == TARGET:
            target_goal = goal * target.target_weight
            length_m += _measure_target_exposure(raster, row, target.slot, target_goal / speed_ratio)
            length_m += _measure_road_exposure(raster, vertices, target.slot, target_goal, speed_ratio)
            row += 1
    return length_m


@routine
def _measure_target_exposure(raster: ShieldingRaster, row: int, slot: int, max_distance_m: float) -> float:
    length_m = 0.0
    for i in range(RING_POINTS):
        tangent = (raster.rings[row, (i + 1) % RING_POINTS] - raster.rings[row, i - 1]) / 2
        exposed_fraction = _cast_rays(raster, raster.rings[row, i], -1j * tangent, max_distance_m, slot)
        length_m += norm(tangent) * exposed_fraction
    return length_m


@routine
def _measure_road_exposure(
    raster: ShieldingRaster, vertices: Vertices, slot: int, goal: float, speed_ratio: float
) -> float:
    length_m, stride = 0.0, min(goal, vertices[slot].warning_distance_m) / ROAD_POINTS
    for i in range(ROAD_POINTS):
        distance_m = (i + 0.5) * stride
        point = interpolate_route(vertices, slot, distance_m)
        tangent = interpolate_route(vertices, slot, distance_m - stride / 2) - point
        max_distance_m = (goal - distance_m) / speed_ratio
        for side in (1j, -1j):
            length_m += stride * _cast_rays(raster, point, side * tangent, max_distance_m, slot)
    return length_m


@routine
def _cast_rays(
    raster: ShieldingRaster, point: complex, outward: complex, max_distance_m: float, slot: int
) -> float:
    """Return the fraction of rays from `point` that hit another road first, within `max_distance_m`."""
    hit_count, stride = 0, raster.cell_m / 2
    for rotation in RAY_ROTATIONS:
        step = stride * rotation * outward / max(norm(outward), POINT_TOLERANCE_M)
        for i in range(1, int(max_distance_m / stride)):
            cell = raster.cells[_locate_cell(raster, point + i * step)]
            if cell != OPEN and cell != slot:
                hit_count += cell != OBSTACLE
                break
    return hit_count / len(RAY_ROTATIONS)


@routine
def _mark_dedicated_cells(raster: ShieldingRaster, point: complex, slot: int) -> None:
    """Assign the road cells around `point` to `slot`, as an existing road may lie in an adjacent cell."""
    for east in (-1, 0, 1):
        for north in (-1, 0, 1):
            cell = _locate_cell(raster, point + complex(east, north) * raster.cell_m)
            if raster.cells[cell] == ROAD:
                raster.cells[cell] = slot


@routine
def _locate_cell(raster: ShieldingRaster, point: complex) -> tuple[int, int]:
    """Return the row and column of the cell that contains `point`, or else of the nearest cell."""
    (rows, columns), grid_point = raster.cells.shape, (point - raster.origin) * (1 / raster.cell_m)
    row, column = math.floor(grid_point.imag), math.floor(grid_point.real)
    return min(max(row, 0), rows - 1), min(max(column, 0), columns - 1)
