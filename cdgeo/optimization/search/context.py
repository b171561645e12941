"""The site and its rules, as read-only data for the kernels."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from cdgeo.arrays import ROUNDING_TOLERANCE, Complexes, as_xy
from cdgeo.jit.references import pass_by_reference
from cdgeo.mesh.build import CostSurface
from cdgeo.mesh.buildable_area import BuildableArea
from cdgeo.mesh.doors import Doors
from cdgeo.mesh.obstacle_index import ObstacleIndex, build_obstacle_index
from cdgeo.optimization.rules import RoadRules
from cdgeo.optimization.search.geometry.door_distances import DoorDistanceRasters
from cdgeo.optimization.search.geometry.drape import Rasters, build_rasters
from cdgeo.optimization.search.geometry.driveways import compute_driveway_distances
from cdgeo.optimization.search.geometry.existing_roads import ExistingSegmentIndex, index_existing_roads
from cdgeo.optimization.search.geometry.outlines import Outlines, build_outlines
from cdgeo.optimization.search.params import PARAMS


@pass_by_reference
class RoadDimensions(NamedTuple):
    """The dimensions that determine a road's shape."""

    min_radius_m: float
    max_radius_m: float  # a larger bend radius has no benefit
    clearance_m: float  # a larger distance between roads has no benefit
    span_m: float  # minimum spanning tree length per target, which scales the penalties


@pass_by_reference
class JunctionRules(NamedTuple):
    """Constraints on every junction with a new road. A disabled rule is 0."""

    min_angle_rad: float
    spacing_m: float
    existing: ExistingSegmentIndex


@pass_by_reference
class SearchContext(NamedTuple):
    """The data that is constant during a search. A disabled rule has a value that never binds."""

    obstacles: ObstacleIndex
    rasters: Rasters
    outlines: Outlines
    junctions: JunctionRules
    dimensions: RoadDimensions
    door_distances: DoorDistanceRasters
    separation_m: float
    standoff_m: float
    max_winding: float


def build_search_context(
    buildable_area: BuildableArea,
    cost_surface: CostSurface,
    doors: Doors,
    door_distances: DoorDistanceRasters,
    rules: RoadRules,
    starts: Complexes,
    targets: Complexes,
) -> SearchContext:
    """Build the kernels' data for a site. `rules.separation` must be a number or None."""
    safety, span_m = PARAMS.rules.safety_factor, _compute_span(starts, targets)
    min_radius_m = safety * (rules.min_radius or PARAMS.rules.fallback_radius_m)
    separation_m = safety * (rules.separation or PARAMS.rules.fallback_separation_m)
    max_radius_m = max(2 * min_radius_m, span_m / PARAMS.penalties.max_radii_per_span)
    clearance_m = max(2 * separation_m, span_m * PARAMS.penalties.clearance_spans)
    min_angle_rad = safety * math.radians(rules.junction_angle or 0)
    existing = index_existing_roads(cost_surface.roads, starts, PARAMS.junctions.index_cell_m)
    driveway_distances = compute_driveway_distances(
        cost_surface.roads.lines, doors.target_geometries, as_xy(targets), separation_m
    )
    # The tolerance lets a straight road satisfy a limit of 1.
    max_winding = (rules.max_winding or math.inf) + ROUNDING_TOLERANCE
    return SearchContext(
        build_obstacle_index(buildable_area),
        build_rasters(cost_surface, rules.width, separation_m, (rules.max_grade or math.inf) / safety),
        build_outlines(doors, targets, driveway_distances),
        JunctionRules(min_angle_rad, safety * (rules.junction_spacing or 0.0), existing),
        RoadDimensions(min_radius_m, max_radius_m, clearance_m, float(span_m)),
        door_distances,
        separation_m,
        safety * (rules.standoff or 0.0),
        max_winding,
    )


def _compute_span(starts: Complexes, targets: Complexes) -> float:
    """Return the length of the Euclidean minimum spanning tree per target, in metres."""
    distances = np.zeros((len(targets) + 1,) * 2)
    distances[1:, 1:] = abs(targets[:, None] - targets)
    distances[0, 1:] = abs(targets[:, None] - starts).min(axis=1)
    return float(minimum_spanning_tree(distances).sum()) / len(targets)
