"""An upper bound from the shared road length that a layout needs even without obstacles."""

import math

import numpy as np
import shapely
from shapely.ops import substring

from cdgeo.arrays import Floats, Geometries
from cdgeo.graph.bounds.dreyfus_wagner import compute_target_limit
from cdgeo.graph.bounds.upper_bound import compute_upper_bound
from cdgeo.graph.core.problem import make_problem

GRID_NODE_COUNT = 6000  # four times as many would tighten the bound by about 1%
MIN_ASPECT_RATIO = 0.1  # grid width over length, so that collinear terminals get a valid cell size
MOVES = (1, 0), (0, 1), (1, 1), (1, -1), (2, 1), (2, -1), (1, 2), (1, -2)
MAX_STRETCH = 1 / math.cos(math.atan(1 / 2) / 2)  # maximum length of a path of MOVES over the straight line
# Maximum mean increase, in cells, of a segment's length when its endpoints are rounded to nodes.
SHARED_GROWTH = 1 / math.sqrt(8)
# Larger, because a dedicated approach that rounding shortens is still padded to its required length.
DEDICATED_GROWTH = (SHARED_GROWTH + 1 / math.sqrt(2)) / 2
RELATIVE_TOLERANCE = 0.004  # small relative to the rounding allowance; it halves the run time


def compute_trunk_bound(
    starts: Floats, doors: Geometries, target_weights: Floats, max_length_m: float, initial_bound: float
) -> float:
    """Return an upper bound, at most `initial_bound`, for trees of `max_length_m` from `starts` to `doors`.

    It is the graph upper bound on an obstacle-free grid. Every such tree has a counterpart on that grid that
    is no longer, apart from the rounding of its forks and terminals to nodes.
    """
    if _compute_greedy_length(starts, doors, initial_bound * target_weights) <= max_length_m:
        return initial_bound  # the grid cannot tighten this bound
    ends = np.append(doors, shapely.multipoints(starts))
    low, high = shapely.total_bounds(ends).reshape(2, 2)
    size = np.maximum(high - low, MIN_ASPECT_RATIO * (high - low).max())
    cell = math.sqrt(size.prod() / GRID_NODE_COUNT)
    columns, rows = np.ceil((high - low) / cell).astype(int) + 3
    node_ids = np.arange(columns * rows).reshape(columns, rows)
    nodes = low + cell * (np.argwhere(node_ids >= 0) - 1)

    tail, head, weight = [], [], []
    for east, north in MOVES:
        up, down = max(north, 0), max(-north, 0)
        tail.append(node_ids[: columns - east, down : rows - up].ravel())
        head.append(node_ids[east:, up : rows - down].ravel())
        weight.append(np.full(len(tail[-1]), cell * math.hypot(east, north) / MAX_STRETCH))
    # Each terminal is an extra node, with zero-cost edges to the nodes of every cell that it intersects.
    four_cells = shapely.box(*(nodes - cell).T, *(nodes + cell).T)
    end, near = shapely.STRtree(four_cells).query(ends, "intersects")
    is_start, terminal_nodes = end == len(doors), node_ids.size + end
    tails = np.concatenate([*tail, np.where(is_start, terminal_nodes, near)])
    heads = np.concatenate([*head, np.where(is_start, near, terminal_nodes)])
    weights = np.concatenate([*weight, np.zeros(len(end))])
    is_two_way = np.arange(len(tails)) < sum(map(len, tail))
    targets = node_ids.size + np.arange(len(doors))
    start = node_ids.size + len(doors)  # the last node
    edges = tails, heads, weights, weights
    problem = make_problem(
        start + 1, *edges, [start], targets, is_two_way=is_two_way, target_weights=target_weights
    )
    counted_targets = min(len(doors), compute_target_limit(problem))
    growth = cell * (counted_targets * DEDICATED_GROWTH + (counted_targets - 1) * SHARED_GROWTH)
    grid_bound = compute_upper_bound(problem, max_length_m + growth, initial_bound, RELATIVE_TOLERANCE)
    return min(initial_bound, grid_bound)


def _compute_greedy_length(starts: Floats, doors: Geometries, approach_lengths: Floats) -> float:
    """Return the length of a greedy straight-line tree, with approaches padded to `approach_lengths`."""
    trunk, total = shapely.multipoints(starts), approach_lengths.sum()
    for target in np.argsort(approach_lengths - shapely.distance(trunk, doors)):  # longest trunk first
        link = shapely.shortest_line(trunk, doors[target])
        if (shared := link.length - approach_lengths[target]) > 0:
            trunk, total = trunk.union(substring(link, 0, shared)), total + shared
    return float(total)
