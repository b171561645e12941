"""Outputs of the vehicle dynamics model: the fields of each target and the speed profile on its road."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cdgeo import units
from cdgeo.arrays import Ints
from cdgeo.assessment.vehicle_dynamics.speed_profiles import SpeedProfile, SpeedProfileSet
from cdgeo.model.vehicle import Vehicle
from cdgeo.model.vehicle_limits import VEHICLES, select_astm_rating

SPEED_TOLERANCE_KMH = 4.0  # maximum deviation from linear interpolation between two points
DISTANCE_SCALE = 1e4  # scales the distance axis, so that simplification depends only on the speed error


def build_dynamics_fields(target_profiles: list[SpeedProfileSet], vehicle: Vehicle) -> dict[str, Any]:
    """Return the dynamics fields of the targets layer. ASTM ratings apply only to a truck."""
    arrivals_kmh = [units.to_kmh(profiles.arrival_speed) for profiles in target_profiles]
    fields = {
        "flat_out_s": [profiles.fastest.duration_s for profiles in target_profiles],
        "arrival_kmh": arrivals_kmh,
    }
    if vehicle.limits != VEHICLES["truck"]:
        return fields
    return fields | {"astm_rating": [select_astm_rating(speed) or "none" for speed in arrivals_kmh]}


def build_speeds_layer(target_profiles: list[SpeedProfileSet], target_names: list[str]) -> gpd.GeoDataFrame:
    """Return the breakpoints and endpoints of each target's minimum-time speed profile."""
    frames = []
    for name, profiles in zip(target_names, target_profiles, strict=True):
        speed_profile = profiles.fastest
        rows = _find_breakpoints(speed_profile)
        speeds = [units.to_kmh(speed) for speed in speed_profile.speed[rows]]
        fields = {"target": name, "along_m": speed_profile.chainage_m[rows], "speed_kmh": speeds}
        points = shapely.line_interpolate_point(speed_profile.centre_line, speed_profile.chainage_m[rows])
        frames.append(pd.DataFrame(fields | {"geometry": points}))
    return gpd.GeoDataFrame(pd.concat(frames, ignore_index=True))


def _find_breakpoints(speed_profile: SpeedProfile) -> Ints:
    if len(speed_profile.chainage_m) == 1:
        return np.zeros(1, np.int64)
    scaled_distances = DISTANCE_SCALE * speed_profile.chainage_m
    profile = shapely.linestrings(scaled_distances, speed_profile.speed * units.to_kmh(1.0))
    simplified = shapely.simplify(profile, SPEED_TOLERANCE_KMH, preserve_topology=False)
    return np.asarray(np.searchsorted(scaled_distances, shapely.get_coordinates(simplified)[:, 0]))
