"""Find pairs of road points with a small Euclidean distance and a large network distance."""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.sparse.csgraph import dijkstra

from cdgeo.arrays import Floats, Geometries, Ints, as_complex, build_adjacency_matrix, find_pairs_within

NETWORK_DISTANCE_RATIO = 4.0  # maximum network distance, in separations, of points within the separation
MAX_SAMPLES = 20_000
SOURCE_BATCH_SIZE = 256  # bounds the memory of the shortest-path search


class ClosePairs(NamedTuple):
    """Pairs of points on roads."""

    xy: Floats  # (n, 2, 2)
    line: Ints  # (n, 2), the line that each point is on


def find_close_pairs(lines: Geometries, max_gap_m: float, min_route_m: float, step_m: float) -> ClosePairs:
    """Return pairs of points, sampled every `step_m`, within `max_gap_m` but over `min_route_m` by road.

    Lines connect where they share a vertex. A point that several lines share is listed for each.
    """
    step_m = max(step_m, shapely.length(lines).sum() / MAX_SAMPLES)
    xy, line = shapely.get_coordinates(shapely.segmentize(lines, step_m), return_index=True)
    node = np.unique(as_complex(xy), return_inverse=True)[1].astype(np.int32)
    inner = np.flatnonzero(line[:-1] == line[1:])
    length = np.hypot(*(xy[inner + 1] - xy[inner]).T)
    roads = build_adjacency_matrix(len(xy), node[inner], node[inner + 1], length)

    pairs = find_pairs_within(xy, max_gap_m)
    is_far = np.zeros(len(pairs), bool)
    for first in range(0, len(xy), SOURCE_BATCH_SIZE):
        batch = slice(*np.searchsorted(pairs[:, 0], [first, first + SOURCE_BATCH_SIZE]))
        sources = node[first : first + SOURCE_BATCH_SIZE]
        distance = dijkstra(roads, directed=False, indices=sources, limit=min_route_m)
        is_far[batch] = np.isinf(distance[pairs[batch, 0] - first, node[pairs[batch, 1]]])
    return ClosePairs(xy[pairs[is_far]], line[pairs[is_far]])
