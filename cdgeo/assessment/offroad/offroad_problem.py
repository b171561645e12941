"""The off-road problem of one target: its roads, drivable area and path origins.

The warning time is measured from a start, or from a *foreign* road: one that a vehicle can reach without
entering the target's dedicated approach.
"""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import shapely

from cdgeo.arrays import Floats, Geometries, Ints, Mask, as_complex, as_xy, find_points_within
from cdgeo.assessment.offroad.drivable_area import (
    RoadSegments,
    build_closure_lines,
    build_road_segments,
    compute_drivable_area,
    find_offroad_starts,
)
from cdgeo.assessment.vehicle_dynamics.edge_paths import get_shortest_path
from cdgeo.assessment.vehicle_dynamics.speed_profiles import compute_speed_profiles
from cdgeo.mesh.grid import CLIPPED_EDGE, Grid, insert_points
from cdgeo.model.vehicle import VEHICLE_HALF_WIDTH_M, Vehicle
from cdgeo.network.measured import MeasuredNetwork
from cdgeo.site import Site
from cdgeo.site.terrain.model import Terrain

HORIZON_FACTOR = 1.1  # a known time multiplied by this is a horizon that includes its path
CONTACT_TOLERANCE_M = 0.01
SEGMENTS_PER_RANGE = 50  # segments in the distance that a vehicle covers off-road in the warning time
UNIT_CIRCLE = np.exp(2j * np.pi * np.arange(16) / 16) / np.cos(np.pi / 16)  # a circumscribed polygon


class AdversaryPath(NamedTuple):
    """A path from an origin to a target, and its travel time."""

    time_s: float
    line: shapely.LineString


@dataclass(frozen=True)
class OffroadProblem:
    """The inputs that determine the minimum travel time to one target."""

    target_geometry: shapely.Geometry  # the input geometry
    door: Floats  # the snap point of the target
    road_path: AdversaryPath  # along its dedicated approach
    roads: RoadSegments
    is_dedicated: Mask  # for each segment
    is_foreign: Mask  # for each segment
    origins: Floats  # (n, 2) points from which the warning time is measured
    offroad_starts: Floats  # the origins that are not on a road
    closures: Geometries  # the lines across closed roads
    drivable_area: shapely.Geometry
    terrain: Terrain
    vehicle: Vehicle
    speeds: Floats  # m/s on each segment, for a vehicle that is heading for this target
    top_speed: float  # the maximum of `speeds`

    @property
    def arrival_margin_m(self) -> float:
        """The distance from the vehicle's centre to the target on arrival."""
        return VEHICLE_HALF_WIDTH_M if self.target_geometry.area else 0.0

    def compute_driving_times(self, segment: Ints, lengths: Floats) -> Floats:
        """Return the seconds to drive each of `lengths` on the corresponding road `segment`."""
        return np.asarray(lengths / self.speeds[segment])

    def with_barrier_lines(self, lines: Geometries) -> OffroadProblem:
        """Return a copy with the barrier `lines` subtracted from `drivable_area`."""
        max_range_m = HORIZON_FACTOR * self.road_path.time_s * self.top_speed
        near = lines[shapely.dwithin(lines, self.target_geometry, max_range_m)]
        blocked = shapely.union_all(shapely.buffer(near, VEHICLE_HALF_WIDTH_M, quad_segs=2))
        return replace(self, drivable_area=self.drivable_area.difference(blocked)) if len(near) else self

    def compute_search_region(self, horizon_s: float) -> shapely.Geometry:
        """Return a region that contains every path that arrives within `horizon_s`."""
        nodes = np.union1d(self.roads.tail[~self.is_foreign], self.roads.head[~self.is_foreign])
        points = np.vstack([self.door, self.roads.xy[nodes]])
        to_target = shapely.distance(self.target_geometry, shapely.points(points))
        gaps = np.minimum(to_target, np.hypot(*(points - self.door).T))
        remaining_s = horizon_s - np.maximum(gaps - self.arrival_margin_m, 0) / self.top_speed
        radii = self.vehicle.to_offroad_metres(remaining_s[remaining_s > 0, None])
        discs = as_complex(points)[remaining_s > 0, None] + radii * UNIT_CIRCLE
        road_hull = shapely.linestrings(as_xy(discs.ravel())).convex_hull
        radius = 1.02 * self.vehicle.to_offroad_metres(horizon_s) + 2 * self.arrival_margin_m
        return self.target_geometry.buffer(radius, quad_segs=4).union(road_hull)

    def clip_drivable_area(self, horizon_s: float) -> shapely.Geometry:
        """Return the part of `drivable_area` within the search region for `horizon_s`."""
        parts = shapely.get_parts(self.drivable_area.intersection(self.compute_search_region(horizon_s)))
        return shapely.multipolygons(parts[shapely.area(parts) > 0])

    def find_nearby_segments(self, region: shapely.Geometry, max_gap_m: float, horizon_s: float) -> Ints:
        """Return the segments within `max_gap_m` of `region`, or drivable to it within `horizon_s`."""
        shapely.prepare(region)
        is_near = shapely.dwithin(region, self.roads.lines, max_gap_m)
        is_in_range = shapely.dwithin(self.target_geometry, self.roads.lines, horizon_s * self.top_speed)
        return np.flatnonzero(is_near | (is_in_range & ~self.is_foreign) | self.is_dedicated)

    def add_separated_roads(
        self, grid: Grid, segments: Ints, region: shapely.Geometry, cell_size_m: float
    ) -> tuple[Grid, Mask]:
        """Add to `grid` the off-road starts, a point target, and the bridges and tunnels in `segments`.

        Bridges and tunnels connect at their ends. Also return a mask of their interior nodes.
        """
        roads = self.roads
        separated = segments[roads.separated[segments]]
        nodes, ends = np.unique([roads.tail[separated], roads.head[separated]], return_inverse=True)
        is_off_grade = roads.is_off_grade[nodes]
        points = [self.offroad_starts, roads.xy[nodes[~is_off_grade]]]
        if not self.target_geometry.area:
            points.append(shapely.get_coordinates(self.target_geometry))
        inserted_xy = np.vstack(points)
        is_inside = shapely.intersects_xy(region, *inserted_xy.T)
        grid, _ = insert_points(grid, inserted_xy[is_inside], region, cell_size_m)

        node_index = len(grid.xy) + np.arange(len(nodes))
        for row in np.flatnonzero(~is_off_grade):
            gaps = np.hypot(*(grid.xy - roads.xy[nodes[row]]).T)
            node_index[row] = gaps.argmin() if gaps.min() < CONTACT_TOLERANCE_M else node_index[row]
        extended_grid = Grid(
            np.vstack([grid.xy, roads.xy[nodes]]),
            np.vstack([grid.ends, node_index[ends.reshape(2, -1).T]]),
            np.append(grid.road, separated),
            np.append(grid.edge_type, np.full(len(separated), CLIPPED_EDGE)),
        )
        return extended_grid, np.append(np.zeros(len(grid.xy), bool), is_off_grade)

    def find_arrival_nodes(self, xy: Floats, is_off_grade: Mask) -> Ints:
        """Return the indices of `xy` at the target or its door, excluding bridges and tunnels across it."""
        at_outline = find_points_within(self.target_geometry, xy, self.arrival_margin_m + CONTACT_TOLERANCE_M)
        at_door = np.flatnonzero(np.hypot(*(xy - self.door).T) < CONTACT_TOLERANCE_M)
        return np.union1d(at_outline[~is_off_grade[at_outline]], at_door)


def build_offroad_problems(
    site: Site,
    measured: MeasuredNetwork,
    terrain: Terrain,
    vehicle: Vehicle,
    closure_points: Geometries,
    road_width_m: float,
) -> list[OffroadProblem]:
    """Return each target's `OffroadProblem`. Each of `closure_points` blocks `road_width_m` of road."""
    snapped, metrics = measured.snapped, measured.metrics
    network, target_geometries = snapped.network, site.targets.geometry.to_numpy()
    doors = network.xy[snapped.targets]
    ends = shapely.geometrycollections([*target_geometries, *shapely.points(doors)])
    closed, closures = build_closure_lines(measured, closure_points, road_width_m)
    closure_buffers = shapely.buffer(closures, VEHICLE_HALF_WIDTH_M, quad_segs=2)
    profiles = []
    if vehicle.uses_max_acceleration:
        profiles = compute_speed_profiles(measured, terrain, vehicle, road_width_m)
    max_range_m = max(
        (profile_set.fastest.duration_s * profile_set.top_speed for profile_set in profiles),
        default=metrics.warning_distance_m.max(),
    )
    margin_m = HORIZON_FACTOR * max_range_m + road_width_m
    extent = ends.envelope.buffer(margin_m, cap_style="square", join_style="mitre")
    drivable_area = compute_drivable_area(site, terrain, closure_buffers[~network.separated[closed]], extent)
    min_warning_m = metrics.warning_distance_m.min()
    is_in_range = shapely.dwithin(network.lines, ends, min_warning_m) & (min_warning_m > 0)
    step = max(min_warning_m / vehicle.speed_ratio / SEGMENTS_PER_RANGE, 1.0)
    roads = build_road_segments(measured, closed, closure_buffers, np.where(is_in_range, step, np.inf))
    offroad_starts = find_offroad_starts(drivable_area, site, snapped)

    def build_problem(target: int) -> OffroadProblem:
        is_dedicated = (metrics.leads_to[target] & metrics.is_dedicated)[roads.edge]
        # With a single destination, the time is measured from the starts.
        is_monitored = ~is_dedicated & (len(snapped.destination_nodes) > 1)
        reached = roads.find_reachable_nodes(network.xy[snapped.sources], is_monitored)
        road_path = AdversaryPath(
            float(vehicle.to_seconds(metrics.warning_distance_m[target])),
            get_shortest_path(measured, target).to_linestring(measured),
        )
        speeds = np.broadcast_to(vehicle.speed_mps, len(is_dedicated))
        if profiles:
            fastest = profiles[target].fastest
            road_path = AdversaryPath(fastest.duration_s, fastest.centre_line)
            speeds = profiles[target].compute_segment_speeds(roads.lines, roads.edge)
        return OffroadProblem(
            target_geometry=target_geometries[target],
            door=doors[target],
            road_path=road_path,
            roads=roads,
            is_dedicated=is_dedicated,
            is_foreign=reached[roads.tail] & reached[roads.head] & is_monitored,
            origins=np.vstack([roads.xy[reached & ~roads.is_off_grade], offroad_starts]),
            offroad_starts=offroad_starts,
            closures=closures,
            drivable_area=copy.copy(drivable_area),  # threads must not share a geometry that may be prepared
            terrain=terrain,
            vehicle=vehicle,
            speeds=speeds,
            top_speed=float(speeds.max(initial=vehicle.offroad_speed_mps)),
        )

    return list(map(build_problem, range(len(target_geometries))))
