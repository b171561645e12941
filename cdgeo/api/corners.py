"""Recover the search's corner representation from a plan's final road geometry."""

import cmath
import math
from itertools import groupby, zip_longest

import numpy as np
import shapely

from cdgeo.arrays import Complexes, Floats, Geometries, as_complex
from cdgeo.export.gis.arcs import fit_alignment_elements
from cdgeo.network.measured import MeasuredNetwork
from cdgeo.network.model import is_coincident
from cdgeo.optimization.layout import WarmStartRoute
from cdgeo.optimization.retrofit.violations import COLLINEAR_TOLERANCE_M


def extract_routes(measured: MeasuredNetwork, kept_lines: Geometries) -> list[WarmStartRoute]:
    """Return the corners of the route to each destination. `kept_lines` count as existing roads."""
    network, lines = measured.snapped.network, measured.orient_lines_outward()
    is_existing_edge = ~network.new | is_coincident(network.lines, kept_lines)
    paths = measured.trace_routes(measured.snapped.destination_nodes)
    route_counts = np.bincount([edge for path in paths for edge in path], minlength=len(lines))
    routes = []
    for path, end in zip(paths, as_complex(network.xy[measured.snapped.destination_nodes]), strict=True):
        first_point = as_complex(shapely.get_coordinates(lines[path[0]]))[0] if path else end
        parts = [(np.array([first_point]), np.zeros(1), np.zeros(1, bool))]
        segments = groupby(path, key=lambda edge: (is_existing_edge[edge], route_counts[edge]))
        for (is_existing, _), edges in segments:
            line = shapely.LineString(shapely.get_coordinates(lines[list(edges)]))
            corners, radii = _extract_corners(shapely.remove_repeated_points(line), is_existing=is_existing)
            parts.append((corners, radii, np.full(len(corners), is_existing)))
        routes.append(WarmStartRoute(*map(np.concatenate, zip(*parts, strict=True))))
    return routes


def _extract_corners(line: shapely.LineString, *, is_existing: bool) -> tuple[Complexes, Floats]:
    """Return the corners of `line` after its first point, and their radii.

    The corner of an arc is the intersection of its tangents.
    """
    points = as_complex(shapely.get_coordinates(line))[1:]
    if is_existing:
        return points, np.zeros(len(points))
    elements, corners = fit_alignment_elements(line.simplify(COLLINEAR_TOLERANCE_M), line.length), {}
    for element, next_element in zip_longest(elements, elements[1:]):
        if element.sweep_rad:
            half_chord = (element.end - element.start) / 2
            tangent = half_chord / math.cos(element.sweep_rad / 2) * cmath.exp(-0.5j * element.sweep_rad)
            corners[element.start + tangent] = element.radius
        if next_element is None or not (element.sweep_rad or next_element.sweep_rad):
            corners[element.end] = 0.0
    return np.array(list(corners)), np.array(list(corners.values()))
