"""Placement constraints for barrier lines."""

from typing import NamedTuple

import numpy as np
import shapely

from cdgeo.arrays import Floats, Geometries, Mask
from cdgeo.model.vehicle import VEHICLE_HALF_WIDTH_M
from cdgeo.network.model import RoadNetwork, get_line_endpoints
from cdgeo.site import Site

EXISTING_ROAD_BUFFER_M = 2.0  # from its centre line
MIN_ROAD_BUFFER_M = 1.5  # the same for a new road, however narrow, so that a vehicle still passes
CHORD_FACTOR = 1.09  # scales a buffer distance, as the chords of a rounded corner are 8% nearer
TARGET_BUFFER_M = CHORD_FACTOR * VEHICLE_HALF_WIDTH_M  # from a target
EXISTING_ROAD_CLEARANCE_M = EXISTING_ROAD_BUFFER_M + TARGET_BUFFER_M + 0.3  # centre line to obstacle
SIMPLIFY_TOLERANCE_M = 0.03  # for a road's line; its buffer is enlarged by the same distance
MITRE_LIMIT = 1.3  # of a road buffer; a sharper corner is bevelled


class PlacementConstraints(NamedTuple):
    """The areas that barrier lines must avoid."""

    keep_clear_area: shapely.Geometry  # road buffers, starts, drivable exclusions, and any standoff
    target_buffers: shapely.Geometry  # the target buildings, buffered by the gap that lines leave
    obstacles: Geometries  # the other non-drivable exclusions, at which a line may end


def build_placement_constraints(
    site: Site,
    roads: RoadNetwork,
    is_new: Mask,
    starts: Floats,
    road_width_m: float,
    standoff_m: float | None,
) -> list[PlacementConstraints]:
    """Return the constraints to try in order: with `standoff_m`, if any, and then without it."""
    is_at_grade, new_buffer_m = ~roads.separated, max(road_width_m / 2, MIN_ROAD_BUFFER_M)
    half_widths = np.where(is_new[is_at_grade], new_buffer_m, EXISTING_ROAD_BUFFER_M)
    road_buffers = _buffer_roads(roads.lines[is_at_grade], half_widths)
    start_buffers = _buffer_geometries(shapely.points(starts), new_buffer_m)
    drivable = site.exclusions.geometry[site.exclusions["drivable"]]
    targets = site.targets.geometry.to_numpy()
    is_point = shapely.area(targets) == 0
    occupied_areas = [*drivable, *site.places.geometry[site.places.area > 0]]
    point_buffers = _buffer_geometries(targets[is_point], VEHICLE_HALF_WIDTH_M)
    keep_clear_area = shapely.union_all([*road_buffers, *start_buffers, *occupied_areas, *point_buffers])
    target_buffers = shapely.union_all(_buffer_geometries(targets[~is_point], VEHICLE_HALF_WIDTH_M))
    obstacles = site.exclusions.geometry[~site.exclusions["drivable"]].to_numpy()
    constraints = PlacementConstraints(keep_clear_area, target_buffers, obstacles)
    if not standoff_m or standoff_m <= VEHICLE_HALF_WIDTH_M:
        return [constraints]
    with_standoff = shapely.union_all([keep_clear_area, *_buffer_geometries(targets, standoff_m)])
    return [constraints._replace(keep_clear_area=with_standoff), constraints]


def compute_new_road_clearance(road_width_m: float) -> float:
    """Return the distance from a new road's centre line to an obstacle that fits a barrier line between."""
    new_buffer_m = max(road_width_m / 2, MIN_ROAD_BUFFER_M)
    return EXISTING_ROAD_CLEARANCE_M - EXISTING_ROAD_BUFFER_M + new_buffer_m + VEHICLE_HALF_WIDTH_M


def _buffer_roads(roads: Geometries, half_widths: Floats) -> Geometries:
    """Buffer each of `roads` by its `half_widths` value, in metres, with few vertices."""
    lines, distances = shapely.simplify(roads, SIMPLIFY_TOLERANCE_M), half_widths + SIMPLIFY_TOLERANCE_M
    sides = shapely.buffer(lines, distances, cap_style="flat", join_style="mitre", mitre_limit=MITRE_LIMIT)
    ends = get_line_endpoints(lines) if len(lines) else ()
    return np.concatenate([sides, *(_buffer_geometries(shapely.points(xy), distances) for xy in ends)])


def _buffer_geometries(geometries: Geometries, distance_m: float | Floats) -> Geometries:
    return np.asarray(shapely.buffer(geometries, CHORD_FACTOR * distance_m, quad_segs=2))
