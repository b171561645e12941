"""Vehicle entry points other than the starts: open roads that cross the boundary."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely
from scipy.sparse.csgraph import connected_components

from cdgeo.arrays import Geometries, Ints, Mask, build_adjacency_matrix
from cdgeo.network.measured import MeasuredNetwork, measure_network
from cdgeo.network.snapped_network import SnappedNetwork, snap_points
from cdgeo.site import Site
from cdgeo.site.terrain.model import Terrain

OUTSIDE_END_M = 1.0  # a road that ends farther outside the boundary is an external road
BOUNDARY_BUFFER_M = 5.0  # a road that stays within this distance outside only follows the boundary
START_RADIUS_M = 15.0  # nodes within this distance of a start belong to that start


class EntryPoints(NamedTuple):
    """The roads that enter the site from outside."""

    edges: Ints
    points: Geometries  # where each edge crosses the boundary


def with_entry_points(snapped: SnappedNetwork, site: Site) -> SnappedNetwork:
    """Return `snapped` with `entry_nodes` set to the nodes outside the boundary where vehicles originate."""
    boundary = site.boundary.union_all()
    snapped = _split_outside_loops(snapped, site, boundary)
    roads, is_open = snapped.network, ~snapped.closed
    points, (is_outside, is_end) = shapely.points(roads.xy), find_outside_nodes(snapped, boundary)
    # A start's access road is not an entry point, unless it has a second edge across the boundary.
    is_outside_edge = is_open & is_outside[roads.tail] & is_outside[roads.head]
    matrix = build_adjacency_matrix(
        len(points), roads.tail[is_outside_edge], roads.head[is_outside_edge], np.ones(is_outside_edge.sum())
    )
    _, component = connected_components(matrix, directed=False)
    crossing = is_open & (is_outside[roads.tail] != is_outside[roads.head])
    outer_nodes = np.where(is_outside[roads.tail], roads.tail, roads.head)[crossing]
    crossing_counts = np.bincount(component[outer_nodes], minlength=len(component))
    is_approach = np.isin(component, component[snapped.start_nodes]) & (crossing_counts[component] < 2)
    at_start = shapely.dwithin(points, shapely.multipoints(points[snapped.start_nodes]), START_RADIUS_M)
    return replace(snapped, entry_nodes=np.flatnonzero(is_outside & ~at_start & (is_end | ~is_approach)))


def measure_with_entry_points(measured: MeasuredNetwork, site: Site, terrain: Terrain) -> MeasuredNetwork:
    """Measure the network again, with every open entry point as a source."""
    return measure_network(with_entry_points(measured.snapped, site), terrain)


def find_outside_nodes(snapped: SnappedNetwork, boundary: shapely.Geometry) -> tuple[Mask, Mask]:
    """Return masks of the nodes outside `boundary`, and of the dead ends among them."""
    roads = snapped.network
    node_pairs = np.unique(np.sort(np.column_stack([roads.tail, roads.head])[~snapped.closed]), axis=0)
    outside_distance = shapely.distance(shapely.points(roads.xy), boundary)
    degree = np.bincount(node_pairs.ravel(), minlength=len(outside_distance))
    is_end = (degree == 1) & (outside_distance > OUTSIDE_END_M)
    return is_end | (outside_distance > BOUNDARY_BUFFER_M), is_end


def find_entry_points(snapped: SnappedNetwork, boundary: shapely.Geometry) -> EntryPoints:
    """Return the open edges on which a vehicle crosses `boundary` without passing a start."""
    roads, is_source = snapped.network, np.isin(np.arange(len(snapped.network.xy)), snapped.entry_nodes)
    is_outside = find_outside_nodes(snapped, boundary)[0]
    is_inner = ~is_outside & ~np.isin(np.arange(len(is_source)), snapped.start_nodes)
    forward = is_source[roads.tail] & is_inner[roads.head]
    backward = is_source[roads.head] & is_inner[roads.tail] & ~roads.oneway
    edges = np.flatnonzero((forward | backward) & ~snapped.closed)
    outer_points = shapely.points(roads.xy[np.where(forward, roads.tail, roads.head)[edges]])
    inside_parts = shapely.intersection(roads.lines[edges], boundary)
    nearest = shapely.get_point(shapely.shortest_line(inside_parts, outer_points), 0)
    return EntryPoints(edges, np.where(shapely.is_empty(inside_parts), outer_points, nearest))


def _split_outside_loops(snapped: SnappedNetwork, site: Site, boundary: shapely.Geometry) -> SnappedNetwork:
    """Add a node to each edge that leaves `boundary` and re-enters it between two junctions."""
    roads, buffered_boundary = snapped.network, boundary.buffer(BOUNDARY_BUFFER_M)
    shapely.prepare(buffered_boundary)
    inside = shapely.contains_xy(buffered_boundary, *roads.xy.T)
    is_loop = inside[roads.tail] & inside[roads.head] & ~shapely.covers(buffered_boundary, roads.lines)
    if not is_loop.any():
        return snapped
    outside_parts = shapely.get_parts(shapely.difference(roads.lines[is_loop], buffered_boundary))
    midpoints = shapely.line_interpolate_point(outside_parts, 0.5, normalized=True)
    starts, ends = (shapely.points(roads.xy[nodes]) for nodes in (snapped.starts, snapped.destination_nodes))
    return snap_points(roads.split_at_points(midpoints)[0], site, starts, snapped.starts >= 0, ends)
