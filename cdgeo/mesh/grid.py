"""A grid clipped to the buildable area.

Grid lines are cut where they meet the area's outline or an existing road, and the outline joins the graph.
So no edge crosses an obstacle however thin, and no gap is lost however large the cell::

    o---o---o---o
    |   x-x-x   |      o  grid node
    o-x-+   +-x-o      x  cut
    |   x-x-x   |      +  vertex of the outline
    o---o---o---o
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from cdgeo.arrays import (
    Complexes,
    Floats,
    Geometries,
    Ints,
    Mask,
    as_complex,
    as_xy,
    expand_counts,
    extract_segments,
)
from cdgeo.mesh.buildable_area import extract_outline_segments

# Edge types: an interior edge of a clipped family, one of an unclipped family, or part of the outline.
CLIPPED_EDGE, UNCLIPPED_EDGE, OUTLINE_EDGE = range(3)


class LineFamily(NamedTuple):
    """Parallel grid lines. In cells, their nodes lie at i * `along` + j * `across`, for integer i and j."""

    along: tuple[float, float]
    across: tuple[float, float]
    clipped: bool = True  # if False, an edge that meets an outline is dropped entirely


class GridPattern(NamedTuple):
    """The line families that make up a grid."""

    families: tuple[LineFamily, ...]
    nodes_per_cell: int
    max_stretch: float  # maximum grid path over straight line: 1 / cos(widest angle / 2)


_AXES = (LineFamily((1, 0), (0, 1)), LineFamily((0, 1), (1, 0)))
_DIAGONALS = (LineFamily((1, 1), (1, 0)), LineFamily((1, -1), (1, 0)))
_KNIGHT_MOVES = (
    LineFamily((2, 1), (1, 0), clipped=False),
    LineFamily((1, 2), (0, 1), clipped=False),
    LineFamily((2, -1), (1, 0), clipped=False),
    LineFamily((-1, 2), (0, 1), clipped=False),
)
PATTERNS = {
    "square": GridPattern(_AXES, 1, 1.41422),
    "triangulated": GridPattern(
        (*_AXES, LineFamily((0.5, 0.5), (1, 0)), LineFamily((0.5, -0.5), (1, 0))), 2, 1.0824
    ),
    # Its edges cross, so it is used only to measure distances, not as a road graph.
    "sixteen-way": GridPattern((*_AXES, *_DIAGONALS, *_KNIGHT_MOVES), 1, 1.0275),
}


class ExistingRoads(NamedTuple):
    """Existing roads, as LineStrings that meet only at their endpoints."""

    lines: Geometries
    oneway: Mask  # open only in the direction drawn
    separated: Mask  # a bridge or tunnel, which no new road can join
    zone: Ints = np.empty(0, np.int64)  # see `optimization.closures.zones`; empty for none
    entry_distance_m: Floats = np.empty((0, 2))  # to each endpoint from the entry of its zone
    usable: Mask = np.empty(0, bool)  # False if it leaves the site, so routes avoid it; empty for all

    def select_roads(self, mask: Mask) -> ExistingRoads:
        """Return the roads selected by `mask`."""
        fields: list[Any] = [values[mask] for values in self]
        return ExistingRoads(*fields)


NO_ROADS = ExistingRoads(np.empty(0, object), np.empty(0, bool), np.empty(0, bool))


@dataclass(frozen=True)
class Grid:
    """Nodes and straight edges in local metres."""

    xy: Floats  # (n_nodes, 2)
    ends: Ints  # (n_edges, 2)
    road: Ints  # (n_edges,) the existing road that the edge follows, in the direction drawn, or -1
    edge_type: Ints  # (n_edges,) CLIPPED_EDGE, UNCLIPPED_EDGE or OUTLINE_EDGE

    def with_edges(self, ends: Ints, road: int = -1, edge_type: int = CLIPPED_EDGE) -> Grid:
        """Return a copy with more edges."""
        return replace(
            self,
            ends=np.concatenate([self.ends, ends]),
            road=np.concatenate([self.road, np.full(len(ends), road)]),
            edge_type=np.concatenate([self.edge_type, np.full(len(ends), edge_type)]),
        )


class _Cuts(NamedTuple):
    """Points on segments."""

    segment: Ints
    fraction: Floats  # position along the segment, from 0 to 1
    xy: Floats


class _Chains(NamedTuple):
    """Sequences of consecutive edges."""

    points: Complexes
    is_joined: Mask  # to the next point


def clip_grid(
    area: shapely.Geometry, cell_size_m: float, pattern: GridPattern, roads: ExistingRoads = NO_ROADS
) -> Grid:
    """Build a grid over the polygons `area`, connected to their outline and to `roads`."""
    outline = extract_outline_segments(area)
    road_segments, road = extract_segments(roads.lines)
    segments = np.concatenate([outline, road_segments])
    road = np.concatenate([np.full(len(outline), -1), road])
    at_grade = np.flatnonzero(~np.append(roads.separated, False)[road])

    # Irrational offsets keep grid lines off the round coordinates of drawn sites.
    origin = outline.min(axis=(0, 1)) - cell_size_m * np.array([np.sqrt(2) - 1, np.pi - 3])
    cuts = [_find_road_crossings(segments, len(outline), at_grade)]
    pieces, edge_type = [], []
    for family in pattern.families:
        family_cuts, chains = _clip_family(family, origin, cell_size_m, segments, len(outline), at_grade)
        if family.clipped:
            cuts.append(family_cuts)
        pieces.append(chains)
        edge_type.append(np.full(chains.is_joined.sum(), CLIPPED_EDGE if family.clipped else UNCLIPPED_EDGE))

    chained, parent = _split_segments(segments, _Cuts(*map(np.concatenate, zip(*cuts, strict=True))))
    xy, ends = _index_nodes(_Chains(*map(np.concatenate, zip(*pieces, chained, strict=True))))
    road = np.concatenate([np.full(len(ends) - len(parent), -1), road[parent]])
    edge_type.append(np.where(parent < len(outline), OUTLINE_EDGE, CLIPPED_EDGE))
    keep = ends[:, 0] != ends[:, 1]
    return Grid(xy, ends.compress(keep, axis=0), road[keep], np.concatenate(edge_type)[keep])


def _index_nodes(chains: _Chains) -> tuple[Floats, Ints]:
    """Assign an index to each distinct point. Return the node coordinates and each edge's endpoints."""
    codes, points = pd.factorize(chains.points)  # deduplicate before sorting
    points, inverse = np.unique(points, return_inverse=True)
    node, first = inverse[codes], np.flatnonzero(chains.is_joined)
    return as_xy(points), np.column_stack([node[first], node[first + 1]])


def _list_integers(low: Floats, high: Floats) -> tuple[Ints, Floats]:
    """List the integers in each interval (`low`, `high`], each with its interval's index."""
    interval, rank = expand_counts((np.floor(high) - np.floor(low)).astype(np.int64))
    return interval, np.floor(low)[interval] + 1 + rank


def _clip_family(
    family: LineFamily, origin: Floats, cell_size_m: float, segments: Floats, n_outline: int, at_grade: Ints
) -> tuple[_Cuts, _Chains]:
    """Return where the lines of `family` cut `segments`, and its edges inside the buildable area."""
    basis = np.array([family.along, family.across], dtype=float)
    in_cells = (segments.take(at_grade, axis=0).reshape(-1, 2) - origin) / cell_size_m
    step, level = (in_cells @ np.linalg.inv(basis)).T.reshape(2, -1, 2)
    hit, line = _list_integers(np.minimum(*level.T), np.maximum(*level.T))
    fraction = (line - level[hit, 0]) / (level[hit, 1] - level[hit, 0])
    position = step[hit, 0] + fraction * (step[hit, 1] - step[hit, 0])
    segment = at_grade[hit]
    begin, end = segments.take(segment, axis=0).swapaxes(0, 1)
    cuts = _Cuts(segment, fraction, begin + fraction[:, None] * (end - begin))

    # Along a line, outline crossings alternately enter and leave the area.
    border = np.flatnonzero(segment < n_outline)
    enter, leave = border[np.lexsort((position[border], line[border]))].reshape(-1, 2).T
    span, node_position = _list_integers(position[enter], position[leave])
    node_line = line[enter][span]
    node_xy = origin + cell_size_m * (np.column_stack([node_position, node_line]) @ basis)

    toggles = np.concatenate([segment < n_outline, np.zeros(len(span), bool)])
    # Complex numbers sort by real part first. In a tie, the stable sort keeps outline cuts first.
    order = np.argsort(np.concatenate([line + 1j * position, node_line + 1j * node_position]), kind="stable")
    keep = np.logical_xor.accumulate(toggles[order])[:-1]
    if not family.clipped:
        keep &= (order[:-1] >= len(hit)) & (order[1:] >= len(hit))
    return cuts, _build_chains(np.concatenate([cuts.xy, node_xy]), order, keep)


def _build_chains(xy: Floats, order: Ints, is_joined: Mask) -> _Chains:
    """Sort `xy` by `order`, and drop each point that is joined to neither neighbour."""
    is_joined = np.append(is_joined, False)[: len(order)]
    is_used = is_joined | np.roll(is_joined, 1)
    return _Chains(as_complex(xy)[order[is_used]], is_joined[is_used])


def _find_road_crossings(segments: Floats, n_outline: int, at_grade: Ints) -> _Cuts:
    """Return where existing roads cross the outline, as cuts of both."""
    roads = at_grade[at_grade >= n_outline]
    outline = shapely.linestrings(segments[: n_outline if len(roads) else 0])
    lines = shapely.linestrings(segments[roads])
    road, edge = shapely.STRtree(outline).query(lines, predicate="intersects")  # much faster than "crosses"
    along, across = (as_complex(np.diff(segments[rows], axis=1)[:, 0]) for rows in (roads[road], edge))
    is_parallel = (along.conj() * across).imag == 0  # after rounding; GEOS may still report a crossing
    is_crossing = shapely.crosses(lines[road], outline[edge]) & ~is_parallel
    road, edge = road[is_crossing], edge[is_crossing]
    along, across = along[is_crossing], across[is_crossing]
    begin = as_complex(segments[roads[road], 0])
    offset, cross = as_complex(segments[edge, 0]) - begin, (along.conj() * across).imag
    road_fraction, edge_fraction = (offset.conj() * across).imag / cross, (offset.conj() * along).imag / cross
    xy = as_xy(begin + road_fraction * along)
    return _Cuts(np.append(roads[road], edge), np.append(road_fraction, edge_fraction), np.vstack([xy, xy]))


def _split_segments(segments: Floats, cuts: _Cuts) -> tuple[_Chains, Ints]:
    """Return the pieces between cuts, and the segment that each comes from."""
    indices = np.arange(len(segments))
    segment = np.concatenate([indices, cuts.segment, indices])
    fraction = np.concatenate([np.full(len(indices), -1), cuts.fraction, np.full(len(indices), 2)])
    order = np.argsort(segment + 1j * fraction, kind="stable")
    segment, xy = segment[order], np.concatenate([segments[:, 0], cuts.xy, segments[:, 1]])
    is_joined = segment[:-1] == segment[1:]
    return _build_chains(xy, order, is_joined), segment[:-1][is_joined]


def insert_points(
    grid: Grid, points: Floats, area: shapely.Geometry, cell_size_m: float
) -> tuple[Grid, Ints]:
    """Connect each of `points` to the nodes visible without crossing an edge. Return its node too."""
    shapely.prepare(area)
    nodes = []
    for point in points:
        grid, node = _insert_point(grid, point, area, cell_size_m)
        nodes.append(node)
    return grid, np.array(nodes, dtype=np.int64)


def _insert_point(grid: Grid, point: Floats, area: shapely.Geometry, cell_size_m: float) -> tuple[Grid, int]:
    distance = np.maximum(np.abs(grid.xy[:, 0] - point[0]), np.abs(grid.xy[:, 1] - point[1]))
    if distance.min() < 1e-3:
        return grid, int(distance.argmin())
    node, near = len(grid.xy), distance < 1.5 * cell_size_m
    has_near_end = near[grid.ends[:, 0]] | near[grid.ends[:, 1]]
    local = np.flatnonzero(has_near_end & (grid.edge_type != UNCLIPPED_EDGE))
    local_edges = shapely.linestrings(grid.xy[grid.ends[local]])
    grid = replace(grid, xy=np.vstack([grid.xy, point]))

    neighbors = np.flatnonzero(near)
    contains_point = shapely.dwithin(local_edges, shapely.Point(point), 1e-4)
    for edge in local[contains_point]:
        ends = grid.ends.copy()
        far_half = np.array([[node, ends[edge, 1]]])
        ends[edge, 1] = node
        neighbors = np.setdiff1d(neighbors, grid.ends[edge])
        grid = replace(grid, ends=ends).with_edges(far_half, int(grid.road[edge]), int(grid.edge_type[edge]))

    offsets = grid.xy[neighbors] - point
    link_ends = point + 0.9999 * offsets
    links = shapely.linestrings(np.stack([np.broadcast_to(point, offsets.shape), link_ends], axis=1))
    crossing = shapely.STRtree(local_edges[~contains_point]).query(links, predicate="intersects")[0]
    is_visible = shapely.contains_xy(area, *(point + offsets / 2).T)
    is_visible[crossing] = False
    return grid.with_edges(np.column_stack([np.full(is_visible.sum(), node), neighbors[is_visible]])), node
