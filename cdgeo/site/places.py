"""Validation of places (destinations that need no warning time) and doors, in local metres."""

import geopandas as gpd
import numpy as np
import shapely

from cdgeo.errors import InputError
from cdgeo.site.messages import describe_features

MAX_DOOR_OFFSET_M = 3.0  # from the wall, since door and wall may come from different surveys
DUPLICATE_TOLERANCE_M = 0.1


def validate_places(places: gpd.GeoDataFrame, targets: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Raise InputError if a place is part of a target, which could then have no dedicated approach."""
    place_geometries, target_geometries = places.geometry.to_numpy(), targets.geometry.to_numpy()
    for place, target in targets.sindex.query(places.geometry, "dwithin", distance=DUPLICATE_TOLERANCE_M).T:
        interior_point = place_geometries[place].representative_point()
        is_within = target_geometries[target].area and target_geometries[target].contains(interior_point)
        distance_m = shapely.hausdorff_distance(place_geometries[place], target_geometries[target])
        if is_within or distance_m <= DUPLICATE_TOLERANCE_M:
            raise InputError(
                f"{describe_features(places.iloc[[place]])} is part of target "
                f"{targets['name'].iloc[target]!r}, which could then have no dedicated approach. "
                "Move it to its own entrance outside, or delete one of them."
            )
    return places


def snap_doors(doors: gpd.GeoDataFrame, targets: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Snap each door to the nearest target's outline, and set its `target` column to that target's name."""
    if doors.empty:
        return doors.assign(target="")
    buildings = targets[targets.area > 0]
    if buildings.empty:
        raise InputError(
            f"{describe_features(doors)} needs a target with an outline, and every target is a point. "
            "Give the target as a polygon, or remove the door."
        )
    points, outlines = doors.geometry.to_numpy(), buildings.boundary.to_numpy()
    distances = shapely.distance(points[:, None], outlines)
    nearest, names = distances.argmin(axis=1), buildings["name"].to_numpy()
    for row in np.flatnonzero(distances.min(axis=1) > MAX_DOOR_OFFSET_M):
        raise InputError(
            f"{describe_features(doors.iloc[[row]])} is {distances[row].min():,.1f} m from the outline "
            f"of the nearest target, {names[nearest[row]]!r} (maximum {MAX_DOOR_OFFSET_M:g} m). "
            "Move it onto the wall."
        )
    snapped_points = shapely.get_point(shapely.shortest_line(outlines[nearest], points), 0)
    return doors.set_geometry(snapped_points, crs=doors.crs).assign(target=names[nearest])
