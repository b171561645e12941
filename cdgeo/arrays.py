"""Array type aliases, and array utilities that several packages share."""

import copy
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

Floats = NDArray[np.float64]
Ints = NDArray[Any]  # of any width
Mask = NDArray[np.bool_]
Complexes = NDArray[np.complex128]  # points or vectors in the plane
Geometries = NDArray[np.object_]
Records = NDArray[Any]  # with a dtype from `make_record_dtype`

ROUNDING_TOLERANCE = 1e-6  # metres, degrees or a fraction; a smaller difference is rounding error


def make_record_dtype(**fields: type) -> np.dtype[Any]:
    """Return a structured dtype whose fields read as attributes, in kernels and in plain Python."""
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


def as_complex(xy: Floats) -> Complexes:
    """Convert (..., 2) coordinates to complex numbers."""
    return np.asarray(xy[..., 0] + 1j * xy[..., 1])


def as_xy(points: Complexes) -> Floats:
    """Convert complex `points` to (..., 2) coordinates."""
    return np.stack([points.real, points.imag], axis=-1)


def expand_counts(counts: Ints) -> tuple[Ints, Ints]:
    """Repeat each index i `counts[i]` times. Return the indices, and each one's offset in its group."""
    item = np.repeat(np.arange(len(counts)), counts)
    return item, np.arange(len(item)) - (np.cumsum(counts) - counts)[item]


def extract_segments(lines: Geometries) -> tuple[Floats, Ints]:
    """Return the (n, 2, 2) straight segments of `lines`, and the line index of each."""
    xy, line_index = shapely.get_coordinates(lines, return_index=True)
    segment_starts = np.flatnonzero(line_index[:-1] == line_index[1:])
    return np.stack([xy[segment_starts], xy[segment_starts + 1]], axis=1), line_index[segment_starts]


def find_points_within(geometry: shapely.Geometry, xy: Floats, max_distance: float) -> Ints:
    """Return the indices of the (n, 2) points `xy` within `max_distance` of `geometry`."""
    (west, south, east, north), (x, y) = geometry.bounds, xy.T
    candidates = np.flatnonzero(
        (x >= west - max_distance)
        & (x <= east + max_distance)
        & (y >= south - max_distance)
        & (y <= north + max_distance)
    )
    shapely.prepare(prepared := copy.copy(geometry))  # threads must not share a prepared geometry
    return np.asarray(candidates[shapely.dwithin(prepared, shapely.points(xy[candidates]), max_distance)])


def find_pairs_within(xy: Floats, max_distance: float) -> Ints:
    """Return the (n, 2) index pairs (i, j) of points within `max_distance`, with i < j, sorted by i."""
    points = shapely.points(xy)  # scipy's KDTree is faster, but takes 0.1 s to load
    first, second = shapely.STRtree(points).query(points, "dwithin", max_distance)
    return np.asarray(np.column_stack([first, second])[first < second])


def build_adjacency_matrix(n_nodes: int, tail: Ints, head: Ints, weight: Floats) -> csr_array:
    """Return arcs as a matrix for scipy's graph searches. Parallel arcs and zero weights are kept."""
    indices = tail.astype(np.int32), np.arange(len(tail), dtype=np.int32)
    by_tail = csr_array((weight, indices), (n_nodes, len(tail)))  # a counting sort
    heads = head.astype(np.int32).take(by_tail.indices)
    return csr_array((by_tail.data, heads, by_tail.indptr), (n_nodes,) * 2)


def label_components(n_nodes: int, tail: Ints, head: Ints) -> Ints:
    """Return the connected-component label of each node of an undirected graph."""
    matrix = build_adjacency_matrix(n_nodes, tail, head, np.ones(len(tail)))
    return np.asarray(connected_components(matrix, directed=False)[1], np.int64)


def trace_predecessors(predecessors: Ints, node: int) -> list[int]:
    """Return `node` and its chain of `predecessors`, which ends at a negative entry."""
    path = [node]
    while (node := int(predecessors[node])) >= 0:
        path.append(node)
    return path
