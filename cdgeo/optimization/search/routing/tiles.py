"""Each node's distance to the nearest keep-out buffer, computed lazily.

A buffer is a list of capsules: the area within a radius of a segment. Most searches visit a small part of
the graph, so the distances are computed per tile, when a search first enters the tile.
"""

import math
from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Ints, Mask, Records, make_record_dtype
from cdgeo.jit import int64, routine
from cdgeo.jit.references import pass_by_reference
from cdgeo.mesh.plane import clamp, dot, find_point_range, find_row_range, is_sorted_box_separated, norm
from cdgeo.optimization.search.geometry.tree import Vertex
from cdgeo.optimization.search.routing.graph import TILE_CELLS, RoutingGraph

JOIN, AVOID = int64(0), int64(1)  # the roads that a path may join, and everything else
# The nearest point of a buffered feature: its distance and offset, its piece and the position along that.
NEAREST = make_record_dtype(distance=float, offset=complex, piece=int, along=float)
CAPSULE = make_record_dtype(
    low=complex,  # corners of its bounding box
    high=complex,
    a=complex,
    b=complex,
    radius=float,
    scale=float,  # multiplier of its distances
    side=int,  # JOIN or AVOID
    piece=int,  # the buffered piece of road, if any
    along=float,  # metres into that piece at which it begins
)


@pass_by_reference
class KeepOutBuffers(NamedTuple):
    """The keep-out buffers of one search."""

    capsules: Records  # CAPSULE
    capsule_count: Ints  # (1,) the number of capsules in use
    is_marked: Mask  # per tile
    nearest: Records  # (n_nodes, 2) NEAREST, for JOIN and AVOID; valid in the marked tiles


def allocate_buffers(graph: RoutingGraph, capacity: int) -> KeepOutBuffers:
    """Return empty buffers for up to `capacity` capsules."""
    is_marked, nearest = np.zeros(graph.tiles.max() + 1, bool), np.empty((len(graph.nodes), 2), NEAREST)
    return KeepOutBuffers(np.empty(capacity, CAPSULE), np.zeros(1, np.int64), is_marked, nearest)


@routine
def clear_buffers(buffers: KeepOutBuffers) -> None:
    buffers.capsule_count[0] = 0
    for tile in range(len(buffers.is_marked)):
        buffers.is_marked[tile] = False


@routine
def add_capsule(
    buffers: KeepOutBuffers, side: int, a: complex, b: complex, radius_m: float, scale: float
) -> Vertex:
    """Add the area within `radius_m` of the segment from `a` to `b`, and return its record."""
    capsule = buffers.capsules[buffers.capsule_count[0]]
    buffers.capsule_count[0] += 1
    capsule.low = complex(min(a.real, b.real) - radius_m, min(a.imag, b.imag) - radius_m)
    capsule.high = complex(max(a.real, b.real) + radius_m, max(a.imag, b.imag) + radius_m)
    capsule.a, capsule.b, capsule.radius, capsule.scale = a, b, radius_m, scale
    capsule.side, capsule.piece, capsule.along = side, -1, 0.0
    return capsule


@routine
def mark_tile(graph: RoutingGraph, buffers: KeepOutBuffers, tile: int) -> None:
    """Set `buffers.nearest` for the nodes of `tile`."""
    buffers.is_marked[tile] = True
    grid = graph.grid
    tile_columns = (grid.column_count + TILE_CELLS - 1) // TILE_CELLS
    bottom, left = tile // tile_columns * TILE_CELLS, tile % tile_columns * TILE_CELLS
    top, right = min(bottom + TILE_CELLS, grid.row_count), min(left + TILE_CELLS, grid.column_count)
    for row in range(bottom, top):
        cell = row * grid.column_count
        for node in range(grid.offsets[cell + left], grid.offsets[cell + right]):
            buffers.nearest[node, JOIN].distance = buffers.nearest[node, AVOID].distance = math.inf
    low = grid.origin + complex(left, bottom) * grid.cell_size_m
    high = grid.origin + complex(right, top) * grid.cell_size_m
    for i in range(buffers.capsule_count[0]):
        capsule = buffers.capsules[i]
        if not is_sorted_box_separated(low, high, capsule.low, capsule.high, 0.0):
            first_row, last_row = find_row_range(grid, capsule.a, capsule.b, capsule.radius)
            for row in range(max(first_row, bottom), min(last_row, top)):
                first, last = find_point_range(grid, capsule.a, capsule.b, capsule.radius, row)
                cell = row * grid.column_count
                first, last = max(first, grid.offsets[cell + left]), min(last, grid.offsets[cell + right])
                _mark_nodes(graph, buffers, capsule, first, last)


@routine
def _mark_nodes(graph: RoutingGraph, buffers: KeepOutBuffers, capsule: Vertex, first: int, last: int) -> None:
    a, length, scale, side = capsule.a, norm(capsule.b - capsule.a), capsule.scale, capsule.side
    heading = (capsule.b - a) * (1 / length) if length else 1 + 0j
    max_distance = capsule.radius * scale
    for node in range(first, last):
        offset, nearest = graph.nodes[node] - a, buffers.nearest[node, side]
        foot = clamp(dot(offset, heading), 0.0, length)
        perpendicular = offset - complex(heading.real * foot, heading.imag * foot)
        if dot(perpendicular, perpendicular) * scale**2 < min(max_distance, nearest.distance) ** 2:
            nearest.distance, nearest.offset = scale * norm(perpendicular), perpendicular
            nearest.piece, nearest.along = capsule.piece, capsule.along + foot
