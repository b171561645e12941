"""Arrival points: where a road that serves a building first reaches the building's outline."""

import numpy as np
import shapely

from cdgeo.arrays import Floats, Geometries, Ints, Mask
from cdgeo.model.vehicle import MAX_ARRIVAL_GAP_M
from cdgeo.network.model import TOLERANCE_M
from cdgeo.network.snapped_network import SnappedNetwork, get_entry_geometries
from cdgeo.site import Site

SAMPLE_STEP_M = 0.25  # spacing of the candidate arrival points along a road
VISIBILITY_STEP_M = 2.0  # spacing of the candidate points for the line-of-sight test
ARRIVAL_DISTANCE_M = 3.5  # a road has reached a building if its centre line is within this distance
ARRIVAL_TOLERANCE_M = 1.0  # or within this distance of its closest approach
# A road is parallel to a wall if the gap shrinks by less than this per metre: (near the wall, far from it).
MIN_APPROACH_RATES = 0.25, 0.01
BOUNDARY_TOLERANCE_M = 0.5  # a road at most this far outside the boundary is on the site


def find_visible_points(
    snapped: SnappedNetwork, site: Site, movable: Mask, max_extra_gap_m: float
) -> Geometries:
    """Return each destination's snap point, moving unserved ones up to `max_extra_gap_m` farther away.

    Real layers have disconnected fragments, and stubs outside the fence. A road serves a destination if it is
    reachable from a start, and no obstacle or boundary lies between the two.
    """
    roads, geometries = snapped.network, get_entry_geometries(site)
    points = shapely.points(roads.xy[snapped.destination_nodes])
    is_reached = snapped.find_reachable_nodes()[snapped.destination_nodes]
    at_grade_lines = roads.lines[snapped.find_reachable_edges() & ~roads.separated]
    inside = site.boundary.union_all().buffer(BOUNDARY_TOLERANCE_M)
    obstacles = [*site.exclusions.geometry[~site.exclusions["drivable"]], *site.targets.geometry]
    tree = shapely.STRtree([*obstacles, inside.boundary])
    for row in np.flatnonzero(movable):
        geometry, gap = geometries[row], geometries[row].distance(points[row])
        is_served = is_reached[row] and _has_line_of_sight(points[[row]], geometry, tree)[0]
        if is_served or (gap <= TOLERANCE_M and not is_reached[row]):  # a destination on a road stays there
            continue
        max_gap_m = gap + max_extra_gap_m
        is_near = shapely.dwithin(at_grade_lines, geometry, max_gap_m)
        near = shapely.segmentize(at_grade_lines[is_near], VISIBILITY_STEP_M)
        projections = shapely.get_point(shapely.shortest_line(near, geometry), 0)
        candidates = np.append(projections, shapely.points(shapely.get_coordinates(near)))
        candidates = candidates[shapely.dwithin(candidates, geometry, max_gap_m)]
        is_clear = _has_line_of_sight(candidates, geometry, tree)
        if is_clear.any() or is_reached[row]:
            candidates = candidates[is_clear]
        if len(candidates):
            points[row] = candidates[shapely.distance(candidates, geometry).argmin()]
    return np.asarray(points)


def find_first_arrivals(snapped: SnappedNetwork, geometries: Geometries, movable: Mask) -> Geometries:
    """Return each destination's snap point, moved back to where its route first reaches its outline."""
    roads, points = snapped.network, shapely.points(snapped.network.xy[snapped.destination_nodes])
    is_reached = snapped.find_reachable_nodes()[snapped.destination_nodes]
    rows = np.flatnonzero(movable & (shapely.area(geometries) > 0) & is_reached)
    if not len(rows):
        return np.asarray(points)
    via = snapped.compute_shortest_paths(snapped.start_nodes, shapely.length(roads.lines))[1]
    degree = roads.compute_degrees()
    for row in rows:
        node, geometry = snapped.destination_nodes[row], geometries[row]
        gap = geometry.distance(points[row])
        radius_m = max(gap + ARRIVAL_TOLERANCE_M, ARRIVAL_DISTANCE_M)
        min_rate = MIN_APPROACH_RATES[int(gap > MAX_ARRIVAL_GAP_M)]
        route = shapely.points(_sample_route(snapped, node, via))
        candidates = route[shapely.dwithin(route, geometry, radius_m)]
        gaps = shapely.distance(candidates, geometry)
        steps = shapely.distance(candidates[:-1], candidates[1:])
        is_break = steps > 2 * SAMPLE_STEP_M
        is_parallel = (gaps[:-1] - gaps[1:] < min_rate * steps) & ~is_break
        has_arrived = np.append(False, is_parallel) | np.append(is_break, True)
        # prefer a driveway or a frontage to a passing road
        is_access_road = degree[node] == 1 or gap > MAX_ARRIVAL_GAP_M
        if is_access_road and is_break.any():
            has_arrived[: np.flatnonzero(is_break)[-1] + 1] = False
        if len(candidates):
            first = candidates[has_arrived.argmax()]
            if first.distance(points[row]) > ARRIVAL_DISTANCE_M:
                points[row] = first
    return np.asarray(points)


def _has_line_of_sight(points: Geometries, geometry: shapely.Geometry, tree: shapely.STRtree) -> Mask:
    """Return a mask of the `points` whose shortest line to `geometry` crosses no obstacle."""
    sight_lines = shapely.shortest_line(points, geometry)
    line_index, obstacle = tree.query(sight_lines, "crosses")
    # A building does not hide a point inside it.
    contains_geometry = shapely.contains(tree.geometries[obstacle], geometry.representative_point())
    is_blocking = ~contains_geometry | (shapely.get_type_id(geometry) > 3)
    return ~np.isin(np.arange(len(points)), line_index[is_blocking])


def _sample_route(snapped: SnappedNetwork, node: int, via: Ints) -> Floats:
    """Sample the shortest route to `node` in driving order, skipping bridges and tunnels."""
    roads, legs = snapped.network, [snapped.network.xy[[node]]]
    while (edge := via[node]) >= 0:
        is_forward = roads.head[edge] == node
        if not roads.separated[edge]:
            xy = shapely.get_coordinates(roads.lines[edge].segmentize(SAMPLE_STEP_M))
            legs.append(xy[:-1] if is_forward else xy[:0:-1])
        node = roads.tail[edge] if is_forward else roads.head[edge]
    return np.vstack(legs[::-1])
