"""Where a vehicle can drive: the off-road area, and the roads split into short segments."""

from typing import NamedTuple

import numpy as np
import shapely

from cdgeo.arrays import Floats, Geometries, Ints, Mask, as_complex, build_adjacency_matrix, extract_segments
from cdgeo.graph.core.two_way import find_reachable_nodes
from cdgeo.mesh.buildable_area import buffer_obstacles
from cdgeo.model.vehicle import VEHICLE_HALF_WIDTH_M
from cdgeo.network.measured import MeasuredNetwork
from cdgeo.network.model import TOLERANCE_M
from cdgeo.network.snapped_network import GAP_WARNING_M, SnappedNetwork
from cdgeo.network.snapping import get_snap_points
from cdgeo.site import Site
from cdgeo.site.terrain.model import Terrain

MAX_DRIVABLE_SLOPE = 0.5  # rise over run
TANGENT_STEP_M = 0.05  # a road's direction at a closure is a central difference with this step


class RoadSegments(NamedTuple):
    """Straight road segments, excluding the parts that closures block."""

    xy: Floats  # (n_nodes, 2)
    tail: Ints
    head: Ints
    edge: Ints  # of the network
    lines: Geometries
    oneway: Mask
    separated: Mask

    @property
    def is_off_grade(self) -> Mask:
        """Whether each node is an interior node of a bridge or a tunnel."""
        ends, node_count = np.append(self.tail, self.head), len(self.xy)
        is_at_grade = np.bincount(ends, np.tile(~self.separated, 2), node_count) > 0
        return np.asarray(~is_at_grade & (np.bincount(ends, minlength=node_count) > 1))

    def find_reachable_nodes(self, starts: Floats, allowed: Mask) -> Mask:
        """Return a mask of the nodes that are reachable from `starts` on the `allowed` segments."""
        is_reversible, source = allowed & ~self.oneway, len(self.xy)
        start_nodes = np.flatnonzero(np.isin(as_complex(self.xy), as_complex(starts)))
        source_tails = np.full(len(start_nodes), source)
        tail = np.concatenate([self.tail[allowed], self.head[is_reversible], source_tails])
        head = np.concatenate([self.head[allowed], self.tail[is_reversible], start_nodes])
        matrix = build_adjacency_matrix(source + 1, tail, head, np.ones(len(tail)))
        return find_reachable_nodes(matrix, source)[:-1]


def build_closure_lines(
    measured: MeasuredNetwork, closure_points: Geometries, road_width_m: float
) -> tuple[Ints, Geometries]:
    """Return the closed edges, and for each the line across the road that its closure blocks."""
    roads = measured.snapped.network
    closure, edge = roads.find_edges_at(closure_points)
    closure, edge = (rows[measured.snapped.closed[edge]] for rows in (closure, edge))
    lines = roads.lines[edge]
    along = shapely.line_locate_point(lines, closure_points[closure])
    positions = (np.maximum(along + step, 0) for step in (-TANGENT_STEP_M, 0, TANGENT_STEP_M))
    samples = (shapely.line_interpolate_point(lines, position) for position in positions)
    before, at, after = (as_complex(shapely.get_coordinates(points)) for points in samples)
    half_span = 1j * road_width_m / 2 * np.exp(1j * np.angle(after - before))
    ends = np.stack([at - half_span, at + half_span], axis=1)
    return edge, np.asarray(shapely.linestrings(ends.real, ends.imag))


def compute_drivable_area(
    site: Site, terrain: Terrain, closure_buffers: Geometries, extent: shapely.Geometry
) -> shapely.Geometry:
    """Return the area within `extent` that a vehicle's centre can occupy."""
    obstacles = site.exclusions.geometry[~site.exclusions["drivable"]]
    obstacle_parts = shapely.get_parts([*obstacles, *site.targets.geometry[site.targets.area > 0]])
    is_near = shapely.dwithin(obstacle_parts, extent, VEHICLE_HALF_WIDTH_M)
    near = shapely.geometrycollections(obstacle_parts[is_near])
    blocked = [
        buffer_obstacles(near, VEHICLE_HALF_WIDTH_M, quad_segs=2),
        *closure_buffers,
        terrain.find_steep_areas(MAX_DRIVABLE_SLOPE),
    ]
    return site.boundary.union_all().intersection(extent).difference(shapely.union_all(blocked))


def build_road_segments(
    measured: MeasuredNetwork, closed: Ints, closure_buffers: Geometries, max_lengths: Floats
) -> RoadSegments:
    """Split each edge into segments of at most `max_lengths`, less the `closure_buffers` of `closed`."""
    roads = measured.snapped.network
    lines = roads.lines.copy()
    for edge, closure_buffer in zip(closed, closure_buffers, strict=True):
        lines[edge] = lines[edge].difference(closure_buffer)
    parts, edge = shapely.get_parts(shapely.segmentize(lines, max_lengths), return_index=True)
    ends, part = extract_segments(parts)
    points, edge = ends.reshape(-1, 2), edge[part]
    # An interior point of a bridge or a tunnel is a separate node, even if another road has the same xy.
    is_off_grade = roads.separated[edge].repeat(2) & ~np.isin(as_complex(points), as_complex(roads.xy))
    keys = np.column_stack([points, np.where(is_off_grade, edge.repeat(2), -1)])
    _, first, node = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    (tail, head), xy = node.reshape(-1, 2).T, points[first]
    return RoadSegments(
        xy, tail, head, edge, shapely.linestrings(ends), roads.oneway[edge], roads.separated[edge]
    )


def find_offroad_starts(drivable_area: shapely.Geometry, site: Site, snapped: SnappedNetwork) -> Floats:
    """Return the points of `drivable_area` where vehicles enter, other than road nodes.

    A start without a road is at its snap point, if it has one, or else at the nearest drivable point. A start
    with a road is included too if its gap exceeds `TOLERANCE_M`.
    """
    has_road, snap_points = snapped.starts >= 0, get_snap_points(site.starts)
    input_starts = np.where(has_road | shapely.is_missing(snap_points), site.starts.geometry, snap_points)
    is_off_road = (
        has_road & (snapped.start_gaps > TOLERANCE_M) & shapely.contains(drivable_area, input_starts)
    )
    is_roadless = ~has_road & shapely.dwithin(drivable_area, input_starts, GAP_WARNING_M)
    points = input_starts[is_off_road | is_roadless]
    outside = ~shapely.contains(drivable_area, points)
    if outside.any():
        connectors = shapely.shortest_line(drivable_area.buffer(-TANGENT_STEP_M), points[outside])
        points[outside] = shapely.get_point(connectors, 0)
    return np.asarray(shapely.get_coordinates(points))
