"""A spatial index of boundary and obstacle edges, for fast clearance tests."""

import math
from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Records, as_complex, expand_counts, make_record_dtype
from cdgeo.jit import routine
from cdgeo.jit.references import pass_by_reference
from cdgeo.mesh.buildable_area import INSET_M, BuildableArea, extract_outline_segments
from cdgeo.mesh.plane import (
    DIVISION_EPSILON,
    GridIndex,
    build_grid_index,
    compute_segment_distance,
    cross,
    find_point_range,
    find_row_range,
    is_beyond_segment,
    norm,
)

CELLS_PER_SIDE_RANGE = 30, 1000  # minimum and maximum: few segments per cell, in little memory
OBSTACLE_SEGMENT = make_record_dtype(a=complex, b=complex, clearance=float, is_boundary=bool)


@pass_by_reference
class ObstacleIndex(NamedTuple):
    """Boundary and obstacle edges, split into segments no longer than a grid cell."""

    segments: Records  # OBSTACLE_SEGMENT, sorted by the cell of their midpoint
    grid_index: GridIndex
    half_width_m: float


def build_obstacle_index(buildable_area: BuildableArea) -> ObstacleIndex:
    """Index the edges of `buildable_area` from which a centre line needs clearance."""
    boundary = as_complex(extract_outline_segments(buildable_area.boundary))
    blocked = as_complex(extract_outline_segments(buildable_area.blocked))
    a, b = np.concatenate([boundary, blocked]).T
    half_width_m = buildable_area.road_width_m / 2 + INSET_M / 2
    clearance = np.repeat([INSET_M / 2, half_width_m], [len(boundary), len(blocked)])
    west, south, east, north = buildable_area.boundary.bounds
    side_m = math.sqrt((east - west) * (north - south))
    cells_per_side = float(np.clip(2 * math.sqrt(len(a)), *CELLS_PER_SIDE_RANGE))
    cell_size_m = max(side_m / cells_per_side, buildable_area.road_width_m)

    segment_counts = np.maximum(np.ceil(abs(b - a) / cell_size_m), 1).astype(np.int64)
    edge, rank = expand_counts(segment_counts)
    step = ((b - a) / segment_counts)[edge]
    segments = np.empty(len(edge), OBSTACLE_SEGMENT)
    segments["a"] = a[edge] + step * rank
    segments["b"], segments["clearance"] = segments["a"] + step, clearance[edge]
    segments["is_boundary"] = edge < len(boundary)
    midpoints, pad = segments["a"] + step / 2, 2 * cell_size_m
    inside = abs(midpoints.real - (west + east) / 2) < (east - west) / 2 + pad
    inside &= abs(midpoints.imag - (south + north) / 2) < (north - south) / 2 + pad
    grid_index, order = build_grid_index(midpoints[inside], cell_size_m)
    return ObstacleIndex(segments[inside][order], grid_index, half_width_m)


@routine
def compute_clearance_violation(
    obstacle_index: ObstacleIndex, a: complex, b: complex, margin_m: float
) -> float:
    """Return the maximum clearance violation in metres of the segment `a`-`b`, with an extra `margin_m`."""
    radius_m, length, max_violation_m = obstacle_index.half_width_m + margin_m, norm(b - a), 0.0
    heading = (b - a) * (1 / (length + DIVISION_EPSILON))
    search_radius_m = radius_m + obstacle_index.grid_index.cell_size_m / 2
    low, high = find_row_range(obstacle_index.grid_index, a, b, search_radius_m)
    for row in range(low, high):
        first, last = find_point_range(obstacle_index.grid_index, a, b, search_radius_m, row)
        for i in range(first, last):
            segment = obstacle_index.segments[i]
            if not is_beyond_segment(a, heading, length, segment.a, segment.b, radius_m):
                distance_m = compute_segment_distance(a, b, segment.a, segment.b)
                max_violation_m = max(max_violation_m, segment.clearance + margin_m - distance_m)
    return max_violation_m


@routine
def is_inside_boundary(obstacle_index: ObstacleIndex, point: complex) -> bool:
    """Return whether `point` is inside the boundary, by casting a ray to the west."""
    west, inside = complex(obstacle_index.grid_index.origin.real, point.imag), False
    search_radius_m = obstacle_index.grid_index.cell_size_m
    low, high = find_row_range(obstacle_index.grid_index, west, point, search_radius_m)
    for row in range(low, high):
        first, last = find_point_range(obstacle_index.grid_index, west, point, search_radius_m, row)
        for i in range(first, last):
            segment = obstacle_index.segments[i]
            rises = segment.b.imag > point.imag
            if segment.is_boundary and rises != (segment.a.imag > point.imag):
                inside ^= rises != (cross(segment.b - segment.a, point - segment.a) > 0)
    return inside
