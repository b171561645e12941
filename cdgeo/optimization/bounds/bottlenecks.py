"""Upper bounds from the separation rule, where obstacles force two routes close together.

Two points nearer than the separation are at most four separations apart by road.
"""

import math

import numpy as np
import shapely

from cdgeo.arrays import Floats, Geometries, Mask
from cdgeo.network.spacing import NETWORK_DISTANCE_RATIO
from cdgeo.optimization.layout import trace_route
from cdgeo.optimization.preprocessing import PreprocessedProblem

CELLS_PER_SEPARATION = 10  # the doors within one cell are tested together
MAX_CUT_TESTS = 40  # points per route; more seldom find a later bottleneck
CONTACT_TOLERANCE_M = 0.01


def compute_door_bound(preprocessed: PreprocessedProblem) -> float:
    """Return the upper bound from targets whose doors are all close to another target's route."""
    separation, weights, bound = preprocessed.rules.separation, preprocessed.problem.target_weights, math.inf
    if not separation or len(weights) < 2:
        return bound
    cell, slope = separation / CELLS_PER_SEPARATION, preprocessed.slope_factor
    for target, doors in enumerate(preprocessed.door_geometries):
        samples = shapely.get_coordinates(shapely.segmentize(doors, cell / 2))
        min_chord = math.inf
        for centre in np.unique(np.round(samples / cell), axis=0) * cell:
            is_cut, chords = _find_cut_targets(preprocessed, centre, separation - cell)
            is_cut[target] = False
            min_chord = min(min_chord, chords[is_cut].max(initial=-math.inf))
            if min_chord < 0:
                break
        else:
            max_distance_m = slope * (NETWORK_DISTANCE_RATIO * separation - min_chord / 2)
            bound = min(bound, max_distance_m / weights[target])
    point_targets = np.flatnonzero(shapely.length(preprocessed.door_geometries) == 0)
    samples = preprocessed.door_geometries[point_targets]
    pairs = shapely.STRtree(samples).query(samples, "dwithin", separation - CONTACT_TOLERANCE_M)
    first, second = point_targets[pairs]
    pair_weights = (weights[first] + weights[second])[first != second]
    pair_bounds = slope * NETWORK_DISTANCE_RATIO * separation / pair_weights
    return float(min(bound, pair_bounds.min(initial=math.inf)))


def compute_bottleneck_bound(preprocessed: PreprocessedProblem, upper_bound: float) -> float:
    """Tighten `upper_bound` with the detour limit, where two targets' routes share a bottleneck."""
    rules, layout = preprocessed.rules, preprocessed.cheapest_new_layout
    weights, slope = preprocessed.problem.target_weights, preprocessed.slope_factor
    if not (rules.separation and rules.max_detour) or len(weights) < 2 or math.isinf(slope):
        return upper_bound
    starts, radius_m = shapely.multipoints(layout.starts), rules.separation / 2 - CONTACT_TOLERANCE_M
    max_route_m = rules.max_detour * preprocessed.shortest_route_m
    for target in np.argsort(max_route_m / weights):
        # Only a fork farther from the start than this lowers the bound.
        min_fork_distance = max_route_m[target] - upper_bound * weights[target]
        route = layout.lines[trace_route(layout.lines, layout.targets[target])]
        samples = shapely.points(shapely.get_coordinates(shapely.segmentize(route, radius_m / 2)))
        start_distances = shapely.distance(samples, starts)
        fork_distances = start_distances - radius_m - NETWORK_DISTANCE_RATIO * rules.separation / 2
        is_far = fork_distances > min_fork_distance
        is_narrow = _find_cut_candidates(preprocessed.buildable_area.coarse_usable, samples, radius_m, is_far)
        for sample_index in np.flatnonzero(is_narrow)[np.argsort(-fork_distances[is_narrow])][:MAX_CUT_TESTS]:
            centre = shapely.get_coordinates(samples[sample_index])[0]
            is_cut, _ = _find_cut_targets(preprocessed, centre, radius_m)
            if is_cut[target] and is_cut.sum() > 1:
                upper_bound = float((max_route_m[target] - fork_distances[sample_index]) / weights[target])
                break
    return upper_bound


def _find_cut_candidates(area: shapely.Geometry, samples: Geometries, radius_m: float, mask: Mask) -> Mask:
    """Return a mask of the `samples` in `mask` whose circle of `radius_m` leaves `area` at least twice."""
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    circle = radius_m * np.array([[np.cos(angles)], [np.sin(angles)]])
    x, y = shapely.get_coordinates(samples[mask]).T[:, :, None] + circle
    inside = shapely.contains_xy(area, x, y)
    is_candidate = mask.copy()
    is_candidate[mask] = (inside != np.roll(inside, 1, axis=1)).sum(axis=1) > 2
    return is_candidate


def _find_cut_targets(
    preprocessed: PreprocessedProblem, centre: Floats, radius_m: float
) -> tuple[Mask, Floats]:
    """Return a mask of targets whose routes all cross the disc at `centre`, and each minimum chord."""
    disc, doors = shapely.Point(centre).buffer(radius_m), preprocessed.door_geometries
    starts = shapely.multipoints(preprocessed.mesh.xy[preprocessed.mesh.starts])
    parts = shapely.get_parts(preprocessed.buildable_area.coarse_usable.difference(disc))
    has_start = shapely.dwithin(parts, starts, CONTACT_TOLERANCE_M)
    target, part = shapely.STRtree(parts).query(doors, "dwithin", CONTACT_TOLERANCE_M)
    is_cut = np.bincount(target, has_start[part], len(doors)) == 0
    chords = np.zeros(len(doors))
    for row in np.flatnonzero(is_cut & ~shapely.intersects(disc, doors) & (not disc.intersects(starts))):
        perimeter = disc.exterior.buffer(CONTACT_TOLERANCE_M, 1)
        start_side = perimeter.intersection(shapely.multipolygons(parts[has_start]))
        target_side = perimeter.intersection(shapely.multipolygons(parts[part[target == row]]))
        chords[row] = max(np.nan_to_num(start_side.distance(target_side)), 0.0)
    return is_cut, chords
