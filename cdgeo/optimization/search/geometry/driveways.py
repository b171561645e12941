"""Distances from existing roads to the targets. Those roads stay open, whether or not a layout uses them."""

import math

import numpy as np
import shapely

from cdgeo.arrays import Floats, Geometries
from cdgeo.mesh.plane import POINT_TOLERANCE_M
from cdgeo.optimization.search.params import PARAMS

OFFROAD = PARAMS.offroad


def compute_passing_distance(
    roads: Geometries, geometries: Geometries, doors: Floats, separation_m: float
) -> float:
    """Return the minimum distance between a target and an existing road, excluding road near `doors`."""
    door_buffers = shapely.buffer(shapely.points(doors), OFFROAD.door_separations * separation_m)
    passing_roads = shapely.difference(shapely.multilinestrings(roads), door_buffers)
    distances = shapely.distance(geometries, passing_roads)
    return float(np.fmin.reduce(distances, initial=math.inf))


def compute_driveway_distances(
    roads: Geometries, geometries: Geometries, doors: Floats, separation_m: float
) -> Floats:
    """Return each target's distance to its driveway: the existing road that exposes it if its door moves.

    The distance is infinite for a target with no driveway, or if other existing roads pass close to a wall.
    """
    min_distance_m = OFFROAD.wall_separations * separation_m
    if not len(roads) or compute_passing_distance(roads, geometries, doors, separation_m) < min_distance_m:
        return np.full(len(geometries), math.inf)
    is_served = shapely.dwithin(shapely.points(doors), shapely.multilinestrings(roads), POINT_TOLERANCE_M)
    return np.where(is_served, shapely.distance(geometries, shapely.points(doors)), math.inf)
