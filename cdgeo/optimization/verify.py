"""Verify final road lines against the road rules, independently of the search's own data."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from cdgeo.arrays import ROUNDING_TOLERANCE, Floats, Geometries, Mask, as_complex, build_adjacency_matrix
from cdgeo.mesh.buildable_area import BuildableArea
from cdgeo.mesh.grid import ExistingRoads
from cdgeo.network.model import build_road_network, get_line_endpoints
from cdgeo.network.spacing import NETWORK_DISTANCE_RATIO, find_close_pairs
from cdgeo.optimization.layout import trace_route
from cdgeo.optimization.rules import ARC_STEP_DEGREES, MAX_JUNCTION_DEGREE, RoadRules
from cdgeo.site.terrain.model import Terrain

LENGTH_TOLERANCE_M = 0.01
NEAREST_NODE_COUNT = 3  # per road endpoint; all must agree, because one may be behind a thin obstacle


class Violation(NamedTuple):
    """A violated rule and its location."""

    rule: str  # a field of RoadRules, or "tree"
    location: shapely.Point


class VerificationContext(NamedTuple):
    """The data that a layout is verified against, in local metres."""

    buildable_area: BuildableArea
    terrain: Terrain
    starts: Floats
    target_geometries: Geometries
    doors: Geometries  # per target, the allowed road endpoints
    existing_roads: ExistingRoads
    shortest_route_m: Floats  # per target
    nodes: Floats  # (n, 2) mesh coordinates
    mesh_graph: csr_array | None  # adjacency of `nodes`; None without a winding limit


def find_violations(
    lines: Geometries, existing: Mask, ends: Floats, rules: RoadRules, context: VerificationContext
) -> Iterator[Violation]:
    """Yield the rule violations of `lines`, which are directed from the starts to the targets' `ends`."""
    new_lines = lines[~existing]
    routes = [trace_route(lines, target) for target in ends]
    roots = get_line_endpoints(lines[[route[-1] for route in routes]])[0]
    leaves = get_line_endpoints(lines[[route[0] for route in routes]])[1]
    offset_m = np.maximum(np.hypot(*(leaves - ends).T), shapely.distance(shapely.points(ends), context.doors))
    disconnected = [*ends[offset_m > 0.01], *roots[~_is_start(roots, context.starts)]]
    yield from (Violation("tree", shapely.Point(xy)) for xy in disconnected)
    yield from _find_crossings(lines, existing)
    yield from find_placement_violations(new_lines, rules, context)

    profile = context.terrain.measure_lines(lines)
    if rules.max_detour:
        lengths = np.array([profile.length[route].sum() for route in routes])
        too_long = lengths > rules.max_detour * context.shortest_route_m + ROUNDING_TOLERANCE
        yield from (Violation("max_detour", shapely.Point(xy)) for xy in ends[too_long])
    if rules.max_winding:
        is_dedicated = np.bincount(np.concatenate(routes), minlength=len(lines)) == 1
        for row in np.flatnonzero(is_dedicated & ~existing):
            max_length_m = profile.length[row] / rules.max_winding - LENGTH_TOLERANCE_M
            if has_shorter_path(lines[row], max_length_m, context):
                yield Violation("max_winding", lines[row].interpolate(0.5, normalized=True))
    if rules.max_grade:
        steep = lines[~existing & (profile.grade > rules.max_grade + ROUNDING_TOLERANCE)]
        yield from (Violation("max_grade", find_steepest_point(line, context.terrain)) for line in steep)
    if rules.min_radius:
        for line in new_lines:
            yield from (Violation("min_radius", point) for point in find_tight_bends(line, rules.min_radius))
    if rules.separation:
        yield from find_separation_violations(lines, existing, rules.separation)
    if rules.standoff:
        for target, geometry in enumerate(context.target_geometries):
            other_rows = [row for other, route in enumerate(routes) if other != target for row in route]
            other_new_lines = lines[other_rows][~existing[other_rows]]
            if shapely.dwithin(other_new_lines, geometry, rules.standoff - ROUNDING_TOLERANCE).any():
                yield Violation("standoff", geometry.representative_point())


def find_placement_violations(
    new_lines: Geometries, rules: RoadRules, context: VerificationContext
) -> Iterator[Violation]:
    """Yield the clearance and junction violations of `new_lines`, regardless of how they are split."""
    yield from find_clearance_violations(new_lines, context.buildable_area)
    if len(new_lines) and (rules.junction_angle or rules.junction_spacing):
        yield from find_junction_violations(new_lines, rules, context.existing_roads, context.starts)


def has_shorter_path(line: shapely.LineString, max_length_m: float, context: VerificationContext) -> bool:
    """Return whether a path shorter than `max_length_m` provably joins the endpoints of `line`."""
    ends = shapely.get_coordinates(line)[[0, -1]]
    if math.dist(*ends) >= max_length_m:
        return False
    distances = np.linalg.norm(ends[:, None] - context.nodes, axis=2)
    first, last = np.argpartition(distances, NEAREST_NODE_COUNT, axis=1)[:, :NEAREST_NODE_COUNT]
    path_lengths = dijkstra(context.mesh_graph, indices=first, limit=max_length_m)[:, last]
    return bool((distances[0, first, None] + path_lengths + distances[1, last]).max() < max_length_m)


def _is_start(xy: Floats, starts: Floats) -> Mask:
    return np.asarray(np.linalg.norm(xy[:, None] - starts, axis=2).min(axis=1) < 0.01)


def find_junction_violations(
    new_lines: Geometries, rules: RoadRules, existing_roads: ExistingRoads, starts: Floats
) -> Iterator[Violation]:
    """Yield the violations where one of `new_lines` meets another road, new or existing, or a start."""
    radius_m = (rules.junction_spacing or 0) + 1
    near = shapely.dwithin(existing_roads.lines, shapely.multilinestrings(new_lines), radius_m)
    fields = {"separated": np.append(existing_roads.separated[near], np.zeros(len(new_lines), bool))}
    fields["new"] = np.arange(len(fields["separated"])) >= near.sum()
    network = build_road_network(
        gpd.GeoDataFrame(fields, geometry=[*existing_roads.lines[near], *new_lines]), tolerance_m=0
    )
    node, is_new = np.append(network.tail, network.head), np.tile(network.new, 2)
    next_point = shapely.get_coordinates([shapely.get_point(network.lines, index) for index in (1, -2)])
    heading = as_complex(next_point - network.xy[node])
    for junction in np.unique(node[is_new]) if rules.junction_angle else ():
        is_incident = node == junction
        angles_deg = abs(np.angle(heading[is_incident & is_new, None] / heading[is_incident], deg=True))
        is_too_sharp = angles_deg < rules.junction_angle - ROUNDING_TOLERANCE
        if angles_deg.shape[1] > MAX_JUNCTION_DEGREE or (is_too_sharp.sum(axis=1) > 1).any():
            yield Violation("junction_angle", shapely.Point(network.xy[junction]))
    if rules.junction_spacing:
        is_start = _is_start(network.xy, starts)
        is_junction = (network.compute_degrees() > 2) | is_start
        new_junctions = np.flatnonzero(is_junction & ~is_start & (np.bincount(node, ~is_new) <= 2))
        roads = build_adjacency_matrix(
            len(network.xy), network.tail, network.head, shapely.length(network.lines)
        )
        road_distances = dijkstra(
            roads, directed=False, indices=new_junctions, limit=rules.junction_spacing - ROUNDING_TOLERANCE
        )
        for junction in new_junctions[np.isfinite(road_distances[:, is_junction]).sum(axis=1) > 1]:
            yield Violation("junction_spacing", shapely.Point(network.xy[junction]))


def _find_crossings(lines: Geometries, existing: Mask) -> Iterator[Violation]:
    """Yield a violation where a new line intersects itself or another line away from its endpoints."""
    first, second = shapely.STRtree(lines).query(lines, predicate="intersects")
    pairs = (first < second) & ~(existing[first] & existing[second])
    first, second = lines[first[pairs]], lines[second[pairs]]
    crossed = ~shapely.relate_pattern(first, second, "FF*F*****")
    crossings = shapely.intersection(first[crossed], second[crossed])
    for geometry in [*crossings, *lines[~existing & ~shapely.is_simple(lines)]]:
        yield Violation("separation", geometry.representative_point())


def find_clearance_violations(lines: Geometries, buildable_area: BuildableArea) -> Iterator[Violation]:
    """Yield a violation where `lines` leave the boundary or are within half the width of an obstacle."""
    for line in lines[~shapely.covers(buildable_area.boundary, lines)]:
        yield Violation("width", line.difference(buildable_area.boundary).representative_point())
    blocked = shapely.get_parts(buildable_area.blocked)
    line, part = shapely.STRtree(blocked).query(
        lines, "dwithin", max(buildable_area.road_width_m / 2 - ROUNDING_TOLERANCE, 0)
    )
    for nearest in shapely.shortest_line(lines[line], blocked[part]):
        yield Violation("width", shapely.get_point(nearest, 0))


def find_steepest_point(line: shapely.LineString, terrain: Terrain) -> shapely.Point:
    """Return the point of `line` with the maximum grade."""
    xy = shapely.get_coordinates(line.segmentize(terrain.sample_step_m))
    return shapely.Point(xy[terrain.measure_segments(xy[:-1], xy[1:]).grade.argmax()])


def find_tight_bends(
    line: shapely.LineString, min_radius_m: float, step_degrees: float = ARC_STEP_DEGREES
) -> Geometries:
    """Return the vertices that turn by more than `step_degrees`, or with a radius below `min_radius_m`."""
    xy = shapely.get_coordinates(line)
    step = np.diff(as_complex(xy))
    turn = abs(np.angle(step[1:] / step[:-1]))
    mean_length_m = (abs(step[1:]) + abs(step[:-1])) / 2
    is_corner = turn > np.radians(step_degrees) + 1e-4
    is_tight = is_corner | (2 * min_radius_m * np.sin(turn / 2) > mean_length_m + 2e-3)
    return np.asarray(shapely.points(xy[1:-1][is_tight]))


def find_separation_violations(lines: Geometries, existing: Mask, separation_m: float) -> Iterator[Violation]:
    """Yield a violation where a new line is within `separation_m` of another but far from it by road."""
    pairs = find_close_pairs(lines, separation_m, NETWORK_DISTANCE_RATIO * separation_m, separation_m / 5)
    existing_vertices = as_complex(shapely.get_coordinates(lines[existing]))
    is_new = ~existing[pairs.line] & ~np.isin(as_complex(pairs.xy), existing_vertices)
    yield from (Violation("separation", shapely.Point(xy)) for xy in pairs.xy[is_new])
