"""Road rule violations of user-drawn or edited roads.

An optimized design lies exactly on its limits, and files round coordinates. So each rule has a tolerance.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import shapely

from cdgeo.arrays import Geometries, Mask, find_points_within
from cdgeo.errors import CdgeoError, emit_warning, suppress_warnings
from cdgeo.mesh.buildable_area import compute_buildable_area
from cdgeo.mesh.grid import ExistingRoads
from cdgeo.network.measured import MeasuredNetwork
from cdgeo.network.model import NODE_TOLERANCE_M
from cdgeo.network.snapped_network import SnappedNetwork
from cdgeo.network.snapping import drop_snap_points
from cdgeo.optimization import verify
from cdgeo.optimization.preprocessing import prepare_verification
from cdgeo.optimization.problem import DesignProblem
from cdgeo.optimization.rules import replace_rules
from cdgeo.optimization.verify import Violation

TOLERANCE_FACTOR = 0.97  # multiplies each minimum and divides each maximum
POSITION_TOLERANCE_M = 0.05  # allowed overlap of a road with the boundary or an obstacle's clearance
MAX_TURN_DEGREES = 30.0  # per vertex; an arc of the default minimum radius passes within 0.5 m of it
COLLINEAR_TOLERANCE_M = 1e-4  # a vertex this near the segment between its neighbours was added by noding
VIOLATION_SPACING_M = 50.0  # one separation violation is reported per this distance


def find_all_violations(problem: DesignProblem, measured: MeasuredNetwork) -> list[Violation]:
    """Return the violations of the new roads in `measured`. The rules of `problem` must be resolved."""
    return [
        *find_geometry_violations(problem, measured.snapped, measured.snapped.network.new),
        *_find_proximity_violations(problem, measured),
        *_find_length_violations(problem, measured),
    ]


def find_geometry_violations(
    problem: DesignProblem, snapped: SnappedNetwork, edge_mask: Mask
) -> list[Violation]:
    """Return the violations of the new edges in `edge_mask`, for the rules that do not depend on routes."""
    rules, roads, terrain = problem.rules, snapped.network, problem.terrain
    lines = _merge_lines(roads.lines[edge_mask])
    area = compute_buildable_area(problem.site, rules.width, terrain)
    width_m = rules.width - 2 * POSITION_TOLERANCE_M
    area = replace(area, boundary=area.boundary.buffer(POSITION_TOLERANCE_M), road_width_m=width_m)
    starts = roads.xy[snapped.start_nodes]
    violations = list(verify.find_clearance_violations(lines, area))
    if rules.min_radius:
        radius_m = TOLERANCE_FACTOR * rules.min_radius
        bends = [bend for line in lines for bend in verify.find_tight_bends(line, radius_m, MAX_TURN_DEGREES)]
        junctions = np.vstack([roads.xy[roads.compute_degrees() > 2], starts])
        violations += [
            Violation("min_radius", location)
            for location in bends
            if not len(find_points_within(location, junctions, NODE_TOLERANCE_M))
        ]
    if rules.max_grade and len(lines):
        steep = lines[terrain.measure_lines(lines).grade > rules.max_grade / TOLERANCE_FACTOR]
        violations += [Violation("max_grade", verify.find_steepest_point(line, terrain)) for line in steep]
    if len(lines):
        is_open = ~roads.new & ~snapped.closed
        existing = ExistingRoads(roads.lines[is_open], roads.oneway[is_open], roads.separated[is_open])
        angle, spacing = rules.junction_angle or 0.0, rules.junction_spacing or 0.0
        relaxed = replace_rules(
            rules, junction_angle=TOLERANCE_FACTOR * angle, junction_spacing=TOLERANCE_FACTOR * spacing
        )
        violations += verify.find_junction_violations(roads.lines[edge_mask], relaxed, existing, starts)
    return violations


def _find_proximity_violations(problem: DesignProblem, measured: MeasuredNetwork) -> Iterator[Violation]:
    """Yield the separation and standoff violations of the new roads."""
    rules, roads, metrics = problem.rules, measured.snapped.network, measured.metrics
    if rules.separation:
        used, reported = roads.new | measured.find_route_edges(), list[shapely.Point]()
        for violation in verify.find_separation_violations(
            roads.lines[used], ~roads.new[used], TOLERANCE_FACTOR * rules.separation
        ):
            if not shapely.dwithin(reported, violation.location, VIOLATION_SPACING_M).any():
                reported.append(violation.location)
                yield violation
    for row, geometry in enumerate(problem.site.targets.geometry if rules.standoff else ()):
        others = roads.lines[roads.new & np.delete(metrics.leads_to, row, axis=0).any(axis=0)]
        if len(near := others[shapely.dwithin(others, geometry, TOLERANCE_FACTOR * rules.standoff)]):
            yield Violation("standoff", shapely.get_point(shapely.shortest_line(near[0], geometry), 0))


def _find_length_violations(problem: DesignProblem, measured: MeasuredNetwork) -> Iterator[Violation]:
    """Yield the detour violations of routes, and the winding violations of new dedicated approaches."""
    rules, roads, metrics = problem.rules, measured.snapped.network, measured.metrics
    if not (rules.max_detour or rules.max_winding):
        return
    try:
        with suppress_warnings():
            context = prepare_verification(replace(problem, site=drop_snap_points(problem.site)))
    except CdgeoError as error:
        emit_warning(
            f"The detour and winding limits were not checked, as the site could not be meshed. {error}"
        )
        return
    for route, length, shortest in zip(
        measured.trace_routes(), metrics.route_length_m, context.shortest_route_m, strict=True
    ):
        new_lines = roads.lines[route][roads.new[route]]
        if len(new_lines) and rules.max_detour and TOLERANCE_FACTOR * length > rules.max_detour * shortest:
            yield Violation("max_detour", new_lines[-1].interpolate(0.5, normalized=True))
    for route_mask in metrics.leads_to if rules.max_winding else ():
        for line in _merge_lines(roads.lines[route_mask & metrics.is_dedicated & roads.new]):
            if verify.has_shorter_path(line, TOLERANCE_FACTOR * line.length / rules.max_winding, context):
                yield Violation("max_winding", line.interpolate(0.5, normalized=True))


def _merge_lines(lines: Geometries) -> Geometries:
    """Merge the edges `lines` into the lines that the user drew."""
    merged = shapely.line_merge(shapely.MultiLineString(list(lines)))
    return np.asarray(shapely.simplify(shapely.get_parts(merged), COLLINEAR_TOLERANCE_M))
