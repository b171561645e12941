"""Snap a site's starts, targets and places to its road network."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cdgeo.arrays import Geometries, Mask, as_complex, label_components
from cdgeo.errors import InputError
from cdgeo.model.vehicle import MAX_ARRIVAL_GAP_M
from cdgeo.network.arrival import BOUNDARY_TOLERANCE_M, find_first_arrivals, find_visible_points
from cdgeo.network.measured import MeasuredNetwork
from cdgeo.network.model import (
    NODE_TOLERANCE_M,
    TOLERANCE_M,
    RoadNetwork,
    build_exact_network,
    build_road_network,
    get_line_endpoints,
)
from cdgeo.network.snapped_network import (
    GAP_WARNING_M,
    MAX_GAP_M,
    SnappedNetwork,
    get_entry_geometries,
    snap_points,
)
from cdgeo.site import Site
from cdgeo.site.model import collect_destinations

# The maximum extra distance, beyond the nearest road, of each kind of preferred snap point:
MARKED_END_TOLERANCE_M = 15.0  # the end of a road that cdgeo designed for this start or target
DRIVEWAY_TOLERANCE_M = 2.0  # a dead end beside a building
FRONTAGE_TOLERANCE_M = 5.0  # a road along a building, where the nearest passes its corner
CARRIAGEWAY_TOLERANCE_M = 20.0  # the inbound carriageway, where the nearest is outbound
REACHABLE_TOLERANCE_M = 30.0  # a road that serves a building, where the nearest does not
MIN_FRONTAGE_RATIO = 4.0  # length of a frontage near a building, as a multiple of the nearest road's


def snap_site(site: Site, *, tolerance_m: float = TOLERANCE_M) -> SnappedNetwork:
    """Node the roads of `site`, apply its closures, and snap its starts and destinations. Requires roads.

    `tolerance_m` is not applied to a finished layout (trees rooted at the starts, with a target at every
    leaf), because its roads may pass close to each other without meeting.
    """
    if not (site.roads.length > NODE_TOLERANCE_M).any():
        raise InputError(
            "The site has no existing roads. Give its lines the role 'road', or name a layer with --roads."
        )
    exact = build_exact_network(site.roads.geometry.to_numpy())
    # a branch may begin in the middle of a line
    max_dead_ends = 2 * (len(site.starts) + len(collect_destinations(site)))
    if _is_forest(exact) and (exact.compute_degrees() == 1).sum() <= max_dead_ends:
        snapped = _snap_to_network(build_road_network(site.roads, tolerance_m=0), site)
        if _is_finished_layout(snapped):
            return snapped
    return _snap_to_network(build_road_network(site.roads, tolerance_m=tolerance_m), site)


def build_endpoint_fields(site: Site, measured: MeasuredNetwork) -> dict[str, pd.Series]:
    """Return the fields `begins_at` and `ends_at`, which record the snap points for a later import."""
    snapped = measured.snapped
    first, last = map(as_complex, get_line_endpoints(measured.orient_lines_outward()))
    nodes, fields = as_complex(snapped.network.xy), {}
    has_road = snapped.starts >= 0
    for field, ends, names, snapped_nodes in (
        ("begins_at", first, site.starts["name"][has_road], snapped.starts[has_road]),
        ("ends_at", last, collect_destinations(site)["name"], snapped.destination_nodes),
    ):
        name_by_node = dict(zip(nodes[snapped_nodes], names, strict=True))
        fields[field] = pd.Series(ends).map(name_by_node).astype("string")
    return fields


def _is_forest(network: RoadNetwork) -> bool:
    component_count = len(set(label_components(len(network.xy), network.tail, network.head)))
    return len(network.tail) == len(network.xy) - component_count


def _is_finished_layout(snapped: SnappedNetwork) -> bool:
    dead_ends = np.flatnonzero(snapped.network.compute_degrees() == 1)
    return bool(
        snapped.find_reachable_nodes().all()
        and np.isin(dead_ends, np.r_[snapped.starts, snapped.destination_nodes]).all()
    )


def _snap_to_network(network: RoadNetwork, site: Site) -> SnappedNetwork:
    """Snap each start and destination to the nearest road, or to a preferred road within tolerance."""
    road_index, geometries = _RoadIndex(network), get_entry_geometries(site)
    starts, has_road = _snap_starts(site, road_index)
    names = collect_destinations(site)["name"]
    marked_ends = [
        road_index.find_marked_end(geometry, _find_marked_ends(site.roads, name))
        for geometry, name in zip(geometries, names, strict=True)
    ]
    site_index = _RoadIndex(network, site.boundary.union_all())
    candidates = zip(geometries, marked_ends, strict=True)
    ends = np.array([end or site_index.find_snap_point(geometry) for geometry, end in candidates])
    is_movable = shapely.is_missing(marked_ends)

    snapped = snap_points(network, site, starts, has_road, ends)
    if _is_start_on_oneway(snapped).any():
        starts = _snap_to_inbound_roads(snapped, site, starts, road_index)
        snapped = snap_points(network, site, starts, has_road, ends)
    visible_points = find_visible_points(snapped, site, is_movable, REACHABLE_TOLERANCE_M)
    if not shapely.equals_exact(visible_points, ends, NODE_TOLERANCE_M).all():
        ends, snapped = visible_points, snap_points(network, site, starts, has_road, visible_points)
    arrival_points = find_first_arrivals(snapped, geometries, is_movable)
    if shapely.equals_exact(arrival_points, ends, NODE_TOLERANCE_M).all():
        return snapped
    return snap_points(network, site, starts, has_road, arrival_points)


class _RoadIndex:
    """A spatial index of snap points. A bridge or a tunnel can be snapped to only at its ends."""

    def __init__(self, network: RoadNetwork, boundary: shapely.Geometry | None = None) -> None:
        self.dead_ends = shapely.points(network.xy[network.compute_degrees() == 1])
        if boundary:  # a road that ends outside is an entry point, not a driveway
            self.dead_ends = self.dead_ends[shapely.dwithin(boundary, self.dead_ends, BOUNDARY_TOLERANCE_M)]
        at_grade_nodes = shapely.points(network.xy[~network.is_off_grade()])
        lines = network.lines[~network.separated]
        self.tree = shapely.STRtree(np.append(lines, at_grade_nodes) if network.separated.any() else lines)
        if not len(self.tree):
            self.tree = shapely.STRtree(network.lines)

    def measure_gap(self, geometry: shapely.Geometry) -> float:
        """Return the distance from `geometry` to the nearest road, in metres."""
        return float(geometry.distance(self.tree.geometries[self.tree.nearest(geometry)]))

    def find_marked_end(self, geometry: shapely.Geometry, ends: Geometries) -> shapely.Point | None:
        """Return the nearest of `ends` to `geometry`, or None if `geometry` has since moved away."""
        gap = self.measure_gap(geometry)
        is_on_road = gap < NODE_TOLERANCE_M and not geometry.area
        max_distance_m = NODE_TOLERANCE_M if is_on_road else gap + MARKED_END_TOLERANCE_M
        return _find_nearest_point(ends, geometry, max_distance_m)

    def find_snap_point(self, geometry: shapely.Geometry) -> shapely.Point:
        """Return a dead end beside `geometry`, or else the nearest point of the road that serves it."""
        gap = self.measure_gap(geometry)
        tolerance_m = DRIVEWAY_TOLERANCE_M if geometry.area else NODE_TOLERANCE_M
        if end := _find_nearest_point(self.dead_ends, geometry, gap + tolerance_m):
            return end
        road = self.tree.geometries[self.tree.nearest(geometry)]
        if geometry.area and gap > MAX_ARRIVAL_GAP_M:
            road = self._find_frontage(geometry, gap + FRONTAGE_TOLERANCE_M) or road
        return shapely.get_point(shapely.shortest_line(road, geometry), 0)

    def _find_frontage(self, building: shapely.Geometry, radius_m: float) -> shapely.Geometry | None:
        """Return a road section along `building` if the nearest road only passes its corner, else None."""
        near = self.tree.geometries[self.tree.query(building, "dwithin", radius_m)]
        pieces = shapely.get_parts(shapely.intersection(near, building.buffer(radius_m)))
        pieces = pieces[shapely.length(pieces) > 0]
        sections = shapely.get_parts(shapely.line_merge(shapely.MultiLineString(list(pieces))))
        if not len(sections):
            return None
        longest, nearest = max(sections, key=shapely.length), min(sections, key=building.distance)
        return longest if longest.length > MIN_FRONTAGE_RATIO * nearest.length else None


def _snap_starts(site: Site, road_index: _RoadIndex) -> tuple[Geometries, Mask]:
    """Return each start's snap point, and a mask of the starts that have a road."""
    input_starts, designed_lines = site.starts.geometry.to_numpy(), _select_marked_roads(site.roads, "serves")
    roots = []
    for start, name in zip(input_starts, site.starts["name"], strict=True):
        marked_points = shapely.get_point(_select_marked_roads(site.roads, "begins_at", name), 0)
        roots.append(
            road_index.find_marked_end(start, marked_points)
            or road_index.find_marked_end(start, _find_root_points(designed_lines))
        )
    points = np.array(
        [root or road_index.find_snap_point(start) for start, root in zip(input_starts, roots, strict=True)]
    )
    gaps, has_root = shapely.distance(input_starts, points), ~shapely.is_missing(roots)
    unused = gaps > (GAP_WARNING_M if gaps.min() <= GAP_WARNING_M else MAX_GAP_M)
    if has_root.any():  # a design need not use every start, and its roads may pass the others
        is_passed = shapely.dwithin(points, shapely.multilinestrings(designed_lines), NODE_TOLERANCE_M)
        unused = ~has_root & (unused | (is_passed & (gaps > TOLERANCE_M)))
    return points, ~unused


def _is_start_on_oneway(snapped: SnappedNetwork) -> Mask:
    """Return a mask of the starts that are snapped to a one-way road, which may be outbound."""
    roads = snapped.network
    return np.isin(snapped.starts, np.r_[roads.tail[roads.oneway], roads.head[roads.oneway]])


def _snap_to_inbound_roads(
    snapped: SnappedNetwork, site: Site, starts: Geometries, road_index: _RoadIndex
) -> Geometries:
    """Move each start on a one-way road to the nearest road that has a direct route to a target."""
    network, starts = snapped.network, starts.copy()
    reversed_snapped = replace(snapped, network=replace(network, tail=network.head, head=network.tail))
    to_target = reversed_snapped.compute_distances(snapped.targets, shapely.length(network.lines))
    for row in np.flatnonzero(_is_start_on_oneway(snapped)):
        start = site.starts.geometry.iloc[row]
        max_gap_m = road_index.measure_gap(start) + CARRIAGEWAY_TOLERANCE_M
        is_near = shapely.dwithin(network.lines, start, max_gap_m)
        edges = np.flatnonzero(is_near & ~network.separated & ~snapped.closed)
        lines = network.lines[edges]
        along = shapely.line_locate_point(lines, start)
        forward_length = to_target[network.head[edges]] + shapely.length(lines) - along
        backward_length = np.where(network.oneway[edges], np.inf, to_target[network.tail[edges]] + along)
        route = np.minimum(forward_length, backward_length)
        max_route_m = route.min(initial=np.inf) + 2 * CARRIAGEWAY_TOLERANCE_M
        if to_target[snapped.starts[row]] > max_route_m:
            projections = shapely.line_interpolate_point(lines, along)[route <= max_route_m]
            starts[row] = projections[shapely.distance(projections, start).argmin()]
    return starts


def _select_marked_roads(roads: gpd.GeoDataFrame, field: str, name: str | None = None) -> Geometries:
    """Return the roads whose `field` is `name`, or non-empty if that is None. They point away from starts."""
    if field not in roads:
        return np.empty(0, object)
    return np.asarray(roads.geometry[roads[field] != "" if name is None else roads[field] == name])


def _find_marked_ends(roads: gpd.GeoDataFrame, name: str) -> Geometries:
    """Return the ends of the designed roads to destination `name`. Without `ends_at`, infer from `serves`."""
    if len(last := _select_marked_roads(roads, "ends_at", name)):
        return np.asarray(shapely.get_point(last, -1))
    lines = _select_marked_roads(roads, "serves", name)
    ends = np.concatenate(get_line_endpoints(lines)[::-1])
    _, first, count = np.unique(as_complex(ends), return_index=True, return_counts=True)
    leaves = first[(count == 1) & (first < len(lines))]
    return np.asarray(shapely.points(ends[leaves] if len(leaves) else ends))


def _find_root_points(lines: Geometries) -> Geometries:
    """Return the first points of `lines` that are not the last point of any line."""
    first, last = get_line_endpoints(lines)
    return np.asarray(shapely.points(first[~np.isin(as_complex(first), as_complex(last))]))


def _find_nearest_point(
    points: Geometries, geometry: shapely.Geometry, max_distance_m: float
) -> shapely.Point | None:
    gaps = shapely.distance(points, geometry)
    return points[gaps.argmin()] if (gaps <= max_distance_m).any() else None
