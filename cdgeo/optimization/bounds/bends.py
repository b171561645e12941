"""An upper bound from the minimum radius, for a target too near a start for its road to bend.

By Schur's theorem, a road of length s with radius at least R ends at least 2R sin(s / 2R) from its origin.
So a road between nearby points is no longer than the short arc, or no shorter than the long arc.
"""

import math

import numpy as np
import shapely

from cdgeo.mesh.plane import POINT_TOLERANCE_M
from cdgeo.optimization.preprocessing import PreprocessedProblem


def compute_radius_bound(preprocessed: PreprocessedProblem) -> float:
    """Return the upper bound from the targets whose detour limit excludes the long arc."""
    rules, bound = preprocessed.rules, math.inf
    if not (rules.min_radius and rules.max_detour and rules.junction_spacing):
        return bound
    starts, diameter = preprocessed.mesh.xy[preprocessed.mesh.starts], 2 * rules.min_radius
    all_doors, weights = preprocessed.door_geometries, preprocessed.problem.target_weights
    for doors, shortest_m, weight in zip(all_doors, preprocessed.shortest_route_m, weights, strict=True):
        max_route_m = rules.max_detour * shortest_m
        is_reachable = shapely.distance(shapely.points(starts), doors) <= max_route_m + POINT_TOLERANCE_M
        chord = np.linalg.norm(shapely.get_coordinates(doors)[:, None] - starts[is_reachable], axis=2).max()
        short_arc = diameter * math.asin(min(chord / diameter, 1.0))
        if chord < diameter and max_route_m < math.pi * diameter - short_arc:
            # A road may turn sharply at a fork, but the path to the fork is shared.
            arc_m = preprocessed.slope_factor * short_arc
            max_dedicated_m = max(arc_m, max_route_m - rules.junction_spacing)
            bound = min(bound, max_dedicated_m / weight)
    return float(bound)
