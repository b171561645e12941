"""The road network model: edges from junction to junction, in local metres."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cdgeo.arrays import Floats, Geometries, Ints, Mask, as_complex
from cdgeo.network.noding import Segments, node_lines

TOLERANCE_M = 2.0
NODE_TOLERANCE_M = 0.02  # a point within this distance of an edge's end is at its node
MAX_CLOSURE_GAP_M = 10.0  # a closure blocks no road that is farther away
FLAG_COLUMNS = ("oneway", "separated", "new", "keep_open", "car_park")
TEXT_COLUMNS = {"name": "names", "class": "classes"}  # layer column -> array attribute


@dataclass(frozen=True)
class RoadNetwork:
    """Nodes, and the edges between them. Every array but `xy` has one value for each edge."""

    xy: Floats  # (n_nodes, 2)
    tail: Ints
    head: Ints
    lines: Geometries  # from tail to head, ending exactly on them
    oneway: Mask
    separated: Mask  # bridges and tunnels
    new: Mask
    keep_open: Mask
    car_park: Mask  # the aisles of car parks
    names: Geometries
    classes: Geometries

    def compute_degrees(self) -> Ints:
        """Return the number of edges at each node."""
        return np.bincount(np.r_[self.tail, self.head], minlength=len(self.xy))

    def is_off_grade(self) -> Mask:
        """Return a mask of the interior nodes of bridges and tunnels."""
        is_at_grade = np.isin(range(len(self.xy)), [self.tail[~self.separated], self.head[~self.separated]])
        return np.asarray(~is_at_grade & (self.compute_degrees() > 1))

    def to_frame(self) -> gpd.GeoDataFrame:
        """Return the edges as a layer that `build_road_network` reads."""
        fields = {column: getattr(self, array) for column, array in TEXT_COLUMNS.items()}
        fields |= {flag: getattr(self, flag) for flag in FLAG_COLUMNS}
        return gpd.GeoDataFrame(fields, geometry=self.lines)

    def split_at_points(self, points: Geometries) -> tuple[RoadNetwork, Ints]:
        """Return the network with a node at the projection of each of `points`, and those nodes."""
        edges = shapely.STRtree(self.lines).nearest(points)
        if (at_grade := np.flatnonzero(~self.separated)).size and self.separated[edges].any():
            at_grade_edges = at_grade[shapely.STRtree(self.lines[at_grade]).nearest(points)]
            is_on_road = shapely.dwithin(self.lines[at_grade_edges], points, NODE_TOLERANCE_M)
            edges = np.where(is_on_road, at_grade_edges, edges)
        along = shapely.line_locate_point(self.lines[edges], points)
        lines, source = self.lines.tolist(), list(range(len(self.lines)))
        for edge in np.unique(edges).tolist():
            lines[edge], *other_parts = _split_line(self.lines[edge], np.sort(along[edges == edge]))
            lines += other_parts
            source += [edge] * len(other_parts)
        fields = {name: getattr(self, name)[source] for name in (*FLAG_COLUMNS, *TEXT_COLUMNS.values())}
        network = _build_from_endpoints(np.array(lines, object), fields)
        projections = shapely.line_interpolate_point(self.lines[edges], along)
        return network, shapely.STRtree(shapely.points(network.xy)).nearest(projections)

    def find_edges_at(self, points: Geometries) -> Ints:
        """Return (point, edge) index pairs: each point's nearest edge, or all edges that meet there."""
        tree = shapely.STRtree(self.lines)
        gaps = shapely.distance(points, self.lines[tree.nearest(points)])
        max_gaps = np.minimum(gaps + NODE_TOLERANCE_M / 4, MAX_CLOSURE_GAP_M)
        return np.asarray(tree.query(points, "dwithin", max_gaps))


def build_road_network(roads: gpd.GeoDataFrame, *, tolerance_m: float = TOLERANCE_M) -> RoadNetwork:
    """Node the LineStrings in `roads`, which may have any of `TEXT_COLUMNS` and `FLAG_COLUMNS`.

    Lines connect at shared vertices, where one ends within `tolerance_m` of another, and where they cross,
    unless one is a bridge or a tunnel.
    """
    fields = pd.DataFrame(dict.fromkeys(TEXT_COLUMNS) | dict.fromkeys(FLAG_COLUMNS, False), roads.index)
    fields = fields.assign(**{name: roads[name] for name in fields if name in roads})
    flags = {flag: fields[flag].to_numpy(bool) for flag in FLAG_COLUMNS}
    texts = {array: fields[column].to_numpy(object, na_value=None) for column, array in TEXT_COLUMNS.items()}
    segments = node_lines(roads.geometry.to_numpy(), flags["oneway"], flags["separated"], tolerance_m)
    group = fields.groupby(list(TEXT_COLUMNS), dropna=False, sort=False).ngroup().to_numpy()
    for flag in FLAG_COLUMNS[1:]:
        group = 2 * group + flags[flag]
    lines, first = _merge_segments(segments, group[segments.row])
    row = segments.row[first]
    line_fields = {name: values[row] for name, values in (flags | texts).items()}
    return _build_from_endpoints(lines, line_fields | {"oneway": segments.oneway[first]})


def build_exact_network(lines: Geometries) -> RoadNetwork:
    """Return a network of new two-way `lines` that connect only at identical endpoints."""
    flags = {flag: np.full(len(lines), flag == "new") for flag in FLAG_COLUMNS}
    texts = {array: np.full(len(lines), None) for array in TEXT_COLUMNS.values()}
    return _build_from_endpoints(np.asarray(lines, object), flags | texts)


def get_line_endpoints(lines: Geometries) -> tuple[Floats, Floats]:
    """Return the first and the last points of `lines`, as two (n, 2) arrays."""
    xy, vertex_counts = shapely.get_coordinates(lines), shapely.get_num_coordinates(lines)
    return xy[vertex_counts.cumsum() - vertex_counts], xy[vertex_counts.cumsum() - 1]


def is_coincident(geometries: Geometries, others: Geometries) -> Mask:
    """Return a mask of the `geometries` that lie on `others`. A line is tested at its midpoint."""
    is_line = shapely.get_dimensions(geometries) == 1
    midpoints = geometries.copy()
    midpoints[is_line] = shapely.line_interpolate_point(geometries[is_line], 0.5, normalized=True)
    matches = shapely.STRtree(others).query(midpoints, "dwithin", NODE_TOLERANCE_M / 4)[0]
    return np.isin(np.arange(len(geometries)), matches)


def _build_from_endpoints(lines: Geometries, fields: dict[str, Any]) -> RoadNetwork:
    ends = np.concatenate(get_line_endpoints(lines))
    _, first, node = np.unique(as_complex(ends), return_index=True, return_inverse=True)
    return RoadNetwork(ends[first], node[: len(lines)], node[len(lines) :], lines, **fields)


def _split_line(line: shapely.LineString, distances: Floats) -> list[shapely.LineString]:
    """Split `line` at ascending `distances` along it. Adjacent parts share their endpoint exactly."""
    xy = shapely.get_coordinates(line)
    along = np.r_[0, np.cumsum(np.hypot(*np.diff(xy, axis=0).T))]
    cuts = [0.0]
    for distance in distances.tolist():
        if cuts[-1] + NODE_TOLERANCE_M < distance < along[-1] - NODE_TOLERANCE_M:
            vertex = along[np.abs(along - distance).argmin()]
            cuts.append(vertex if abs(vertex - distance) < NODE_TOLERANCE_M / 4 else distance)
    breakpoints = np.union1d(along, cuts)
    points = np.c_[np.interp(breakpoints, along, xy[:, 0]), np.interp(breakpoints, along, xy[:, 1])]
    bounds = [*np.searchsorted(breakpoints, cuts), len(breakpoints) - 1]
    return [shapely.LineString(points[first : last + 1]) for first, last in pairwise(bounds)]


def _merge_segments(segments: Segments, group: Ints) -> tuple[Geometries, list[int]]:
    """Merge chains of segments of one `group`. Return the lines, and a same-direction segment of each."""
    # End 2s is the tail of segment s, and end 2s + 1 its head.
    vertex = np.c_[segments.tail, segments.head].ravel()
    order = np.argsort(vertex, kind="stable")
    a, b = order[segments.compute_degrees()[vertex[order]] == 2].reshape(-1, 2).T
    oneway = segments.oneway
    can_merge = (group[a // 2] == group[b // 2]) & (oneway[a // 2] == oneway[b // 2])
    can_merge &= ~oneway[a // 2] | (a % 2 != b % 2)
    partner = np.full(len(vertex), -1)
    partner[a[can_merge]], partner[b[can_merge]] = b[can_merge], a[can_merge]

    partners, visited = partner.tolist(), [False] * len(group)

    def follow_chain(end: int) -> list[int]:
        ends = [end]
        while (joined := partners[ends[-1]]) >= 0 and not visited[joined // 2]:
            visited[joined // 2] = True
            ends.append(joined ^ 1)
        return ends

    chains, first = [], []
    for segment in range(len(group)):
        if not visited[segment]:
            visited[segment] = True
            forward_ends = follow_chain(2 * segment + 1)
            chains.append(follow_chain(2 * segment)[::-1] + forward_ends)
            first.append(segment)
    line = np.repeat(np.arange(len(chains)), [len(chain) for chain in chains])
    xy = segments.xy[vertex[[end for chain in chains for end in chain]]]
    return shapely.linestrings(xy, indices=line) if chains else np.empty(0, object), first
