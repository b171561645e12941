"""Simplify a minimum cut into a few straight segments, joined to the barrier lines that it meets."""

from typing import NamedTuple

import numpy as np
import shapely

from cdgeo.arrays import Floats, Geometries, as_complex, as_xy
from cdgeo.assessment.offroad.offroad_problem import CONTACT_TOLERANCE_M
from cdgeo.model.vehicle import VEHICLE_HALF_WIDTH_M
from cdgeo.optimization.barrier_lines.constraints import PlacementConstraints

CORNER_PENALTY_M = 1.5  # a corner costs as much as this length of line
MAX_EXTENSION_M = 3.0  # of a line to an obstacle, which it may meet obliquely
MAX_SLIDE_CELLS = 2.0  # of an endpoint along its obstacle; the mesh is no more accurate
JOIN_TOLERANCE_M = 1.05 * VEHICLE_HALF_WIDTH_M  # a cut ends within this distance of a line that it meets


class PlacementArea(NamedTuple):
    """The geometry around one target that constrains a barrier line."""

    allowed_area: shapely.Geometry  # where a line may be placed
    obstacle_area: shapely.Geometry  # blocks vehicles, so a line may end anywhere on it
    keep_clear_area: shapely.Geometry


def simplify_barrier_line(line: shapely.LineString, allowed_area: shapely.Geometry) -> shapely.LineString:
    """Remove corners from `line` within `allowed_area`, which must be prepared. Keep the endpoints."""
    xy = shapely.get_coordinates(line)
    for _ in range(2):
        xy = _skip_visible_vertices(xy, allowed_area)[::-1]
    while (simplified := _remove_corner(xy, allowed_area)) is not None:
        xy = simplified
    return shapely.remove_repeated_points(shapely.LineString(xy))


def shorten_barrier_line(
    line: shapely.LineString, area: PlacementArea, max_offset_m: float
) -> shapely.LineString:
    """Shorten `line` by moving each endpoint up to `max_offset_m` along the obstacle that it touches."""
    xy = shapely.get_coordinates(line)
    first, last = (
        _find_touching_obstacle(shapely.Point(end), area.obstacle_area, max_offset_m) for end in xy[[0, -1]]
    )
    for obstacle, other_obstacle in ((last, first), (first, last)):
        for row in range(len(xy) - 1 if obstacle else 0):
            is_sliding = row == 0 and other_obstacle and not other_obstacle.intersects(obstacle)
            source = other_obstacle if is_sliding else shapely.Point(xy[row])
            connector = shapely.shortest_line(source, obstacle)
            hull = shapely.multipoints([*xy[row:], *connector.coords]).convex_hull
            if (
                connector.length > CONTACT_TOLERANCE_M
                and area.allowed_area.covers(connector)
                and not area.keep_clear_area.intersects(hull.buffer(-CONTACT_TOLERANCE_M))
            ):
                xy = np.vstack([xy[:row], connector.coords])
                break
        xy = xy[::-1]
    return shapely.LineString(xy)


def join_barrier_lines(
    lines: Geometries, new_lines: Geometries, area: PlacementArea, max_offset_m: float
) -> Geometries:
    """Add `new_lines` to `lines`. Where a new line ends at another, connect or merge the two.

    A merged line is simplified again, within `max_offset_m`.
    """
    allowed_area = area.allowed_area
    shapely.prepare(allowed_area)
    for line in new_lines:
        xy = _connect_endpoints(shapely.get_coordinates(line), lines, allowed_area)
        line = simplify_barrier_line(shapely.LineString(xy), allowed_area)
        if max_offset_m and not shapely.dwithin(lines, line, JOIN_TOLERANCE_M).any():
            line = shorten_barrier_line(line, area, MAX_SLIDE_CELLS * max_offset_m)
        meets = np.empty(0, bool)
        if len(lines):
            meets = shapely.intersects(shapely.boundary(lines), line.boundary)
        merged = shapely.get_parts(shapely.line_merge(shapely.MultiLineString([*lines[meets], line])))
        lines = lines[~meets]
        is_pinned = shapely.dwithin(merged, shapely.MultiLineString(list(lines)), CONTACT_TOLERANCE_M).any()
        if meets.any() and len(merged) == 1 and not is_pinned:
            line_buffer = merged[0].buffer(max_offset_m + CONTACT_TOLERANCE_M, quad_segs=2)
            corridor = allowed_area.intersection(line_buffer)
            shapely.prepare(corridor)
            merged[0] = simplify_barrier_line(merged[0], corridor)
        lines = np.append(lines, merged)
    return lines


def extend_to_obstacles(line: shapely.LineString, constraints: PlacementConstraints) -> shapely.LineString:
    """Extend the ends of `line` straight to nearby obstacles, where `constraints` allow."""
    xy = shapely.get_coordinates(line)
    parts = constraints.obstacles[shapely.dwithin(constraints.obstacles, line, JOIN_TOLERANCE_M)]
    # The buffer lets a line graze a corner.
    obstacles = shapely.union_all(parts).buffer(CONTACT_TOLERANCE_M / 10, join_style="mitre")
    for _ in range(2 if len(parts) else 0):
        xy, end = xy[::-1].copy(), shapely.Point(xy[0])
        heading = (xy[-1] - xy[-2]) / np.hypot(*(xy[-1] - xy[-2]))
        ray = shapely.LineString([xy[-1], xy[-1] + MAX_EXTENSION_M * heading])
        if obstacles.dwithin(end, JOIN_TOLERANCE_M) and obstacles.intersects(ray):
            contact_point = xy[-1] + end.distance(ray.intersection(obstacles)) * heading
            connector = shapely.LineString([xy[-1], contact_point])
            avoided_areas = constraints.keep_clear_area, constraints.target_buffers
            if not any(area.intersects(connector) for area in avoided_areas):
                xy[-1] = contact_point
    return shapely.LineString(xy)


def _find_touching_obstacle(
    end: shapely.Point, obstacle_area: shapely.Geometry, max_offset_m: float
) -> shapely.Geometry | None:
    """Return the part of `obstacle_area` that `end` touches, within `max_offset_m` of it, or None."""
    pieces = shapely.get_parts(obstacle_area.intersection(end.buffer(max_offset_m, quad_segs=2)))
    return next(iter(pieces[shapely.dwithin(pieces, end, CONTACT_TOLERANCE_M)]), None)


def _connect_endpoints(xy: Floats, lines: Geometries, allowed_area: shapely.Geometry) -> Floats:
    """Extend each end of `xy` to any of `lines` that it meets, or to that line's endpoint if it is near."""
    others = shapely.MultiLineString(list(lines))
    for _ in range(2):
        xy, end = xy[::-1], shapely.Point(xy[0])
        if others.dwithin(end, JOIN_TOLERANCE_M):
            is_near_endpoint = others.boundary.dwithin(end, 2 * JOIN_TOLERANCE_M)
            connector = shapely.shortest_line(end, others.boundary if is_near_endpoint else others)
            if connector.length and allowed_area.covers(connector):
                xy = np.vstack([xy, connector.coords[1]])
    return xy


def _skip_visible_vertices(xy: Floats, allowed_area: shapely.Geometry) -> Floats:
    """From each vertex of `xy`, skip to the last of the consecutive vertices that are visible from it."""
    kept_indices = [0]
    while (index := kept_indices[-1]) < len(xy) - 2:
        later = xy[index + 2 :]
        sight_lines = shapely.linestrings(np.stack([np.broadcast_to(xy[index], later.shape), later], axis=1))
        is_visible = shapely.covers(allowed_area, sight_lines) & (shapely.length(sight_lines) > 0)
        kept_indices.append(index + 1 + int(np.append(is_visible, False).argmin()))
    return xy[sorted({*kept_indices, len(xy) - 1})]


def _remove_corner(xy: Floats, allowed_area: shapely.Geometry) -> Floats | None:
    """Replace two corners by the intersection of their outer segments, if under `CORNER_PENALTY_M` longer."""
    points = as_complex(xy)
    before, first, second, after = points[:-3], points[1:-2], points[2:-1], points[3:]
    inward, outward = first - before, second - after
    with np.errstate(divide="ignore", invalid="ignore"):
        fraction = ((second - first).conj() * outward).imag / (inward.conj() * outward).imag
    intersection = first + np.nan_to_num(fraction, posinf=0, neginf=0) * inward
    new_length = abs(intersection - before) + abs(after - intersection)
    extra_length = new_length - abs(inward) - abs(second - first) - abs(outward)
    for index in np.argsort(extra_length)[: (extra_length < CORNER_PENALTY_M).sum()]:
        corners = as_xy(np.array([before[index], intersection[index], after[index]]))
        swept = shapely.LineString([xy[index + 1], xy[index + 2], corners[1]])
        if allowed_area.covers(shapely.LineString(corners)) and allowed_area.covers(swept.convex_hull):
            return np.vstack([xy[: index + 1], corners[1], xy[index + 3 :]])
    return None
