"""Plane geometry for the kernels. Points and vectors are complex numbers, in local metres."""

import math
from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Complexes, Ints, as_xy
from cdgeo.jit import inline, routine
from cdgeo.jit.references import pass_by_reference

POINT_TOLERANCE_M = 1e-3
DIVISION_EPSILON = 1e-300  # added to a divisor that may be 0


@pass_by_reference
class GridIndex(NamedTuple):
    """A square grid over sorted points. Cell c = row * column_count + column is offsets[c]:offsets[c + 1]."""

    origin: complex
    cell_size_m: float
    cells_per_metre: float  # 1 / cell_size_m, to avoid divisions
    column_count: int
    row_count: int
    offsets: Ints


def build_grid_index(points: Complexes, cell_size_m: float) -> tuple[GridIndex, Ints]:
    """Return a grid index of `points`, and the permutation that sorts them by cell."""
    origin = complex(points.real.min(), points.imag.min())
    column, row = (as_xy(points - origin) // cell_size_m).astype(np.int64).T
    column_count, row_count = int(column.max()) + 1, int(row.max()) + 1
    order = np.argsort(row * column_count + column, kind="stable")
    offsets = np.searchsorted((row * column_count + column)[order], np.arange(row_count * column_count + 1))
    grid = GridIndex(origin, float(cell_size_m), 1 / float(cell_size_m), column_count, row_count, offsets)
    return grid, order


@routine
def find_row_range(grid_index: GridIndex, a: complex, b: complex, radius_m: float) -> tuple[int, int]:
    """Return the range of rows within `radius_m` of the segment from `a` to `b`."""
    low = (min(a.imag, b.imag) - radius_m - grid_index.origin.imag) * grid_index.cells_per_metre
    high = (max(a.imag, b.imag) + radius_m - grid_index.origin.imag) * grid_index.cells_per_metre
    return max(int(low), 0), min(int(high) + 1, grid_index.row_count)


@inline
def find_point_range(
    grid_index: GridIndex, a: complex, b: complex, radius_m: float, row: int
) -> tuple[int, int]:
    """Return an index range that contains all points of `row` within `radius_m` of the segment."""
    left, right = a.real, b.real
    inverse_dy = 1 / (b.imag - a.imag + DIVISION_EPSILON)  # one division for all rows, once inlined
    if abs(b.imag - a.imag) > grid_index.cell_size_m:
        bottom = grid_index.origin.imag + row * grid_index.cell_size_m - radius_m - a.imag
        top = bottom + grid_index.cell_size_m + 2 * radius_m
        left = a.real + (b.real - a.real) * clamp(bottom * inverse_dy, 0.0, 1.0)
        right = a.real + (b.real - a.real) * clamp(top * inverse_dy, 0.0, 1.0)
    west = (min(left, right) - radius_m - grid_index.origin.real) * grid_index.cells_per_metre
    east = (max(left, right) + radius_m - grid_index.origin.real) * grid_index.cells_per_metre
    low, high = max(int(west), 0), min(int(east) + 1, grid_index.column_count)
    if low >= high:
        return 0, 0
    row_start = row * grid_index.column_count
    return grid_index.offsets[row_start + low], grid_index.offsets[row_start + high]


@routine
def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@routine
def dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag


@routine
def cross(a: complex, b: complex) -> float:
    return a.real * b.imag - a.imag * b.real


@routine
def norm(a: complex) -> float:
    """Return abs(a), several times faster."""
    return math.sqrt(dot(a, a))


@routine
def project_onto_segment(point: complex, a: complex, b: complex) -> float:
    """Return the fraction, from 0 to 1, along the segment of its nearest point to `point`."""
    return clamp(dot(point - a, b - a) / (dot(b - a, b - a) + DIVISION_EPSILON), 0.0, 1.0)


@routine
def compute_point_distance(point: complex, a: complex, b: complex) -> float:
    """Return the distance from a point to a segment."""
    return math.sqrt(_compute_squared_distance(point, a, b))


@routine
def _compute_squared_distance(point: complex, a: complex, b: complex) -> float:
    if dot(point - a, b - a) <= 0:
        return dot(point - a, point - a)
    if dot(point - b, b - a) >= 0:
        return dot(point - b, point - b)
    return cross(point - a, b - a) ** 2 / dot(b - a, b - a)


@routine
def is_crossing(a: complex, b: complex, c: complex, d: complex) -> bool:
    return cross(b - a, c - a) * cross(b - a, d - a) < 0 and cross(d - c, a - c) * cross(d - c, b - c) < 0


@routine
def compute_segment_distance(a: complex, b: complex, c: complex, d: complex) -> float:
    """Return the distance between two segments, or minus the penetration depth if they cross."""
    distance = math.sqrt(
        min(
            _compute_squared_distance(a, c, d),
            _compute_squared_distance(b, c, d),
            _compute_squared_distance(c, a, b),
            _compute_squared_distance(d, a, b),
        )
    )
    return -distance if is_crossing(a, b, c, d) else distance


@routine
def is_box_separated(a: complex, b: complex, c: complex, d: complex, radius_m: float) -> bool:
    """Return whether the boxes with corners a, b and c, d are over `radius_m` apart on either axis."""
    return (
        min(a.real, b.real) > max(c.real, d.real) + radius_m
        or min(c.real, d.real) > max(a.real, b.real) + radius_m
        or min(a.imag, b.imag) > max(c.imag, d.imag) + radius_m
        or min(c.imag, d.imag) > max(a.imag, b.imag) + radius_m
    )


@routine
def is_sorted_box_separated(
    low: complex, high: complex, other_low: complex, other_high: complex, radius_m: float
) -> bool:
    """Return `is_box_separated` for boxes with sorted corners, which is faster."""
    east, north = other_low.real - high.real, other_low.imag - high.imag
    west, south = low.real - other_high.real, low.imag - other_high.imag
    return (east > radius_m) | (north > radius_m) | (west > radius_m) | (south > radius_m)


@routine
def compute_box_distance(point: complex, low: complex, high: complex) -> float:
    """Return the distance from a point to a box."""
    nearest = complex(clamp(point.real, low.real, high.real), clamp(point.imag, low.imag, high.imag))
    return norm(point - nearest)


@routine
def is_off_line(a: complex, heading: complex, c: complex, d: complex, radius_m: float) -> bool:
    """Return whether c and d are over `radius_m` to one side of the line from a along unit `heading`."""
    first, second = cross(heading, c - a), cross(heading, d - a)
    return ((first > radius_m) & (second > radius_m)) | ((first < -radius_m) & (second < -radius_m))


@routine
def is_beyond_segment(
    a: complex, heading: complex, length: float, c: complex, d: complex, radius_m: float
) -> bool:
    """Return whether c and d are over `radius_m` beyond one side or end of a segment."""
    first, second = dot(heading, c - a), dot(heading, d - a)
    past_end = (min(first, second) > length + radius_m) | (max(first, second) < -radius_m)
    return past_end | is_off_line(a, heading, c, d, radius_m)
