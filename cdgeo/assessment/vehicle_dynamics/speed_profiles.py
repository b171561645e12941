"""Travel times and speeds by road to each target, for a vehicle at maximum acceleration."""

import math
from typing import NamedTuple

import numpy as np
import shapely

from cdgeo.arrays import Floats, Geometries, Ints, as_xy
from cdgeo.assessment.vehicle_dynamics.edge_paths import EdgePath, find_approach_paths
from cdgeo.assessment.vehicle_dynamics.racing_line import build_centre_stations, compute_racing_lines
from cdgeo.assessment.vehicle_dynamics.speeds import compute_speeds
from cdgeo.model.vehicle import VEHICLE_HALF_WIDTH_M, Vehicle
from cdgeo.network.measured import MeasuredNetwork
from cdgeo.site.terrain.model import Raster, Terrain

# The minimum-curvature line is not quite the fastest. On street corners, a late apex recovers up to 7% of the
# time lost in bends, so a slightly larger fraction is subtracted.
LATE_APEX_SAVING = 0.08
MIN_PATH_LENGTH_M = 0.01  # a shorter path has zero travel time


class SpeedProfile(NamedTuple):
    """A vehicle's speed and elapsed time along one path."""

    centre_line: shapely.LineString  # of the road
    edges: list[int]
    chainage_m: Floats  # horizontal distance along `centre_line`
    speed: Floats  # metres per second
    time_s: Floats  # since the last ambiguous point

    @property
    def duration_s(self) -> float:
        """The travel time of the whole path."""
        return float(self.time_s[-1])


class SpeedProfileSet(NamedTuple):
    """The speed profile of each candidate path to one target, fastest first."""

    profiles: list[SpeedProfile]

    @property
    def fastest(self) -> SpeedProfile:
        """The profile that determines the warning time."""
        return self.profiles[0]

    @property
    def arrival_speed(self) -> float:
        """The maximum arrival speed in m/s, which may be that of a longer path."""
        return max(float(profile.speed[-1]) for profile in self.profiles)

    @property
    def top_speed(self) -> float:
        """The maximum speed on any path, in m/s."""
        return max(float(profile.speed.max()) for profile in self.profiles)

    def compute_segment_speeds(self, segments: Geometries, edge: Ints) -> Floats:
        """Return the mean speed on each of `segments`, or `top_speed` if its `edge` is on no path."""
        speeds = np.full(len(segments), self.top_speed)
        for profile in reversed(self.profiles):
            rows = np.flatnonzero(np.isin(edge, profile.edges))
            ends = shapely.get_point(segments[rows], [[0], [-1]])
            first, last = np.interp(
                shapely.line_locate_point(profile.centre_line, ends), profile.chainage_m, profile.time_s
            )
            is_timed = first != last
            speeds[rows[is_timed]] = shapely.length(segments[rows[is_timed]]) / abs(last - first)[is_timed]
        return speeds


def compute_speed_profiles(
    measured: MeasuredNetwork, terrain: Terrain, vehicle: Vehicle, road_width_m: float
) -> list[SpeedProfileSet]:
    """Return each target's speed profiles from its last ambiguous point, on roads `road_width_m` wide."""
    paths = [find_approach_paths(measured, target) for target in range(len(measured.snapped.targets))]
    flat_paths = [path for group in paths for path in group]
    flat_profiles = iter(_simulate_paths(flat_paths, measured, terrain, vehicle, road_width_m))
    profiles = [[next(flat_profiles) for _ in group] for group in paths]
    return [SpeedProfileSet(sorted(group, key=lambda profile: profile.duration_s)) for group in profiles]


def compute_road_warning_times(
    measured: MeasuredNetwork, terrain: Terrain, vehicle: Vehicle, road_width_m: float
) -> Floats:
    """Return each target's on-road warning time, at constant speed or at maximum acceleration."""
    if not vehicle.uses_max_acceleration:
        return vehicle.to_seconds(measured.metrics.warning_distance_m)
    profile_sets = compute_speed_profiles(measured, terrain, vehicle, road_width_m)
    return np.array([profile_set.fastest.duration_s for profile_set in profile_sets])


def _simulate_paths(
    paths: list[EdgePath], measured: MeasuredNetwork, terrain: Terrain, vehicle: Vehicle, road_width_m: float
) -> list[SpeedProfile]:
    """Return the speed profile on the racing line of each of `paths`."""
    roads, elevation = np.array([path.to_linestring(measured) for path in paths]), terrain.elevation
    entry_speed = min(vehicle.entry_speed_mps, vehicle.limits.top_speed_mps)
    profiles = [SpeedProfile(road, [], np.zeros(1), np.array([entry_speed]), np.zeros(1)) for road in roads]
    if not len(rows := np.flatnonzero(shapely.length(roads) >= MIN_PATH_LENGTH_M)):
        return profiles
    centre = build_centre_stations(roads[rows])
    max_offset_m = max(road_width_m / 2 - VEHICLE_HALF_WIDTH_M, 0.0)
    stations = compute_racing_lines(centre, max_offset_m)
    unlimited_friction = vehicle.limits._replace(friction=math.inf)
    for row, first, last in zip(rows, stations.first_indices, stations.last_indices, strict=True):
        points, chainage = stations.points[first : last + 1], stations.chainage[first : last + 1]
        along, heights = chainage - chainage[0], np.zeros(len(points))
        if elevation:
            centre_xy = as_xy(centre.interpolate_points(chainage))
            heights = _sample_elevations(paths[row], measured, elevation, along, centre_xy)
        speed, seconds = compute_speeds(points, heights, vehicle.limits, entry_speed)
        if max_offset_m:
            unlimited_s = compute_speeds(points, heights, unlimited_friction, entry_speed)[1]
            seconds -= LATE_APEX_SAVING * (seconds - unlimited_s)
        profiles[row] = SpeedProfile(roads[row], paths[row].edges, along, speed, seconds)
    return profiles


def _sample_elevations(
    path: EdgePath, measured: MeasuredNetwork, elevation: Raster, along: Floats, xy: Floats
) -> Floats:
    """Return the elevation at the points `xy` of `path`, interpolated across bridges and tunnels."""
    network = measured.snapped.network
    ends = shapely.length(network.lines[path.edges]).cumsum()
    is_at_grade = ~network.separated[path.edges][np.searchsorted(ends[:-1], along)]
    is_at_grade[[0, -1]] = True
    return np.asarray(np.interp(along, along[is_at_grade], elevation.sample(xy[is_at_grade])))
