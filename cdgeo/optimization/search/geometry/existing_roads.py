"""A spatial index of a site's existing roads, used or not, for the junction rules."""

import math
from typing import NamedTuple

import numpy as np
import shapely
from scipy.sparse.csgraph import dijkstra

from cdgeo.arrays import (
    Complexes,
    Records,
    as_complex,
    build_adjacency_matrix,
    extract_segments,
    make_record_dtype,
)
from cdgeo.jit import routine
from cdgeo.jit.references import pass_by_reference
from cdgeo.mesh.grid import ExistingRoads
from cdgeo.mesh.plane import (
    POINT_TOLERANCE_M,
    GridIndex,
    build_grid_index,
    compute_point_distance,
    find_point_range,
    find_row_range,
    norm,
)
from cdgeo.network.model import TOLERANCE_M
from cdgeo.optimization.search.geometry.tree import Vertex

ON_LINE_TOLERANCE_M = 1e-5  # well within the noding tolerance
END_CLEARANCE_M = 0.1  # from a corner or an endpoint, so that the road beyond has a heading
MIN_UNSNAPPED_M = 1.05 * TOLERANCE_M  # noding would snap a smaller distance
EXISTING_SEGMENT = make_record_dtype(
    a=complex,
    b=complex,
    a_to_junction=float,  # metres by road to the nearest junction or start
    b_to_junction=float,
    separated=bool,
)


@pass_by_reference
class ExistingSegmentIndex(NamedTuple):
    """Segments no longer than a grid cell, sorted by the cell of their midpoint."""

    segments: Records  # EXISTING_SEGMENT
    grid: GridIndex


def index_existing_roads(roads: ExistingRoads, starts: Complexes, cell_m: float) -> ExistingSegmentIndex:
    """Split `roads` into indexed segments, each with its distance to the nearest junction."""
    if not len(roads.lines):
        return ExistingSegmentIndex(np.empty(0, EXISTING_SEGMENT), build_grid_index(starts[:1], cell_m)[0])
    xy, line = extract_segments(shapely.segmentize(roads.lines, cell_m))
    ends = as_complex(xy)
    points, node = np.unique(ends, return_inverse=True)
    node = node.reshape(-1, 2)
    is_start = abs(points[:, None] - starts).min(axis=1) < POINT_TOLERANCE_M
    is_junction = (np.bincount(node.ravel()) > 2) | is_start
    junction_distance = np.full(len(points), np.inf)
    if is_junction.any():
        matrix = build_adjacency_matrix(len(points), node[:, 0], node[:, 1], np.abs(ends[:, 1] - ends[:, 0]))
        junctions = np.flatnonzero(is_junction)
        junction_distance = dijkstra(matrix, directed=False, indices=junctions, min_only=True)
    segments = np.empty(len(ends), EXISTING_SEGMENT)
    segments["a"], segments["b"] = ends.T
    segments["a_to_junction"], segments["b_to_junction"] = junction_distance[node].T
    segments["separated"] = roads.separated[line]
    grid, order = build_grid_index(ends.mean(axis=1), cell_m)
    return ExistingSegmentIndex(segments[order], grid)


@routine
def compute_junction_distance(segment: Vertex, point: complex) -> float:
    """Return the road distance from `point` on `segment` to the nearest junction."""
    return float(
        min(segment.a_to_junction + norm(point - segment.a), segment.b_to_junction + norm(point - segment.b))
    )


@routine
def is_on_existing_segment(existing: ExistingSegmentIndex, a: complex, b: complex) -> bool:
    """Return whether `a` and `b` lie on one at-grade existing segment, with `b` clear of its endpoints."""
    if not len(existing.segments):
        return False
    low, high = find_row_range(existing.grid, a, a, existing.grid.cell_size_m)
    for row in range(low, high):
        first, last = find_point_range(existing.grid, a, a, existing.grid.cell_size_m, row)
        for segment in existing.segments[first:last]:
            distance = max(
                compute_point_distance(a, segment.a, segment.b),
                compute_point_distance(b, segment.a, segment.b),
            )
            is_on_segment = distance < ON_LINE_TOLERANCE_M and not segment.separated
            if is_on_segment and min(norm(b - segment.a), norm(b - segment.b)) > END_CLEARANCE_M:
                return True
    return False


@routine
def compute_parallel_overlap(
    existing: ExistingSegmentIndex, a: complex, b: complex, clearance_m: float, parallel_sine: float
) -> float:
    """Return how far the segment intrudes within `clearance_m` of a parallel existing road."""
    if not len(existing.segments):
        return 0.0
    max_overlap = 0.0
    low, high = find_row_range(existing.grid, a, b, clearance_m + existing.grid.cell_size_m / 2)
    for row in range(low, high):
        first, last = find_point_range(existing.grid, a, b, clearance_m + existing.grid.cell_size_m / 2, row)
        for segment in existing.segments[first:last]:
            # In coordinates where the existing segment runs from 0 to 1.
            p, q = (a - segment.a) / (segment.b - segment.a), (b - segment.a) / (segment.b - segment.a)
            begin, end = max(min(p.real, q.real), 0.0), min(max(p.real, q.real), 1.0)
            length = norm(segment.b - segment.a)
            if (end - begin) * length > 1 and abs(q.imag - p.imag) < parallel_sine * norm(q - p):
                middle = p.imag + (q.imag - p.imag) * ((begin + end) / 2 - p.real) / (q.real - p.real)
                max_overlap = max(max_overlap, clearance_m - abs(middle) * length)
    return max_overlap


@routine
def compute_snap_violation(existing: ExistingSegmentIndex, point: complex) -> float:
    """Return how far `point` must move to be on an existing road, or beyond the noding tolerance."""
    if not len(existing.segments):
        return 0.0
    distance, search_radius = math.inf, MIN_UNSNAPPED_M + existing.grid.cell_size_m / 2
    low, high = find_row_range(existing.grid, point, point, search_radius)
    for row in range(low, high):
        first, last = find_point_range(existing.grid, point, point, search_radius, row)
        for segment in existing.segments[first:last]:
            distance = min(distance, compute_point_distance(point, segment.a, segment.b))
    return 0.0 if distance < POINT_TOLERANCE_M else max(MIN_UNSNAPPED_M - distance, 0.0)
