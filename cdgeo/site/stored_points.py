"""Restore the targets and starts of a result, which stores each as the point where its road ends."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cdgeo.arrays import Geometries
from cdgeo.errors import emit_warning
from cdgeo.site.messages import describe_features
from cdgeo.site.places import MAX_DOOR_OFFSET_M

_MAX_MOVE_M = 15.0  # a point this much farther from its building than `gap_m` is itself the target
_GAP_TOLERANCE_M = 0.05
_MAX_HALF_WIDTH_M = 7.5  # a design on bare ground has no `gap_m`: its roads end half a width from the wall


def restore_stored_points(features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Add the column `snap_point`, and give each stored point back its original position or its outline."""
    roles, geometries = features["role"].to_numpy(), features.geometry.to_numpy().copy()
    is_point = (features.geom_type == "Point").to_numpy()
    snap_points = np.where(is_point & features["is_stored"].to_numpy(), geometries, None)
    offsets = features[["gap_x_m", "gap_y_m"]].fillna(0).to_numpy()
    has_offset = is_point & offsets.any(axis=1)
    geometries[has_offset] = shapely.points(
        shapely.get_coordinates(geometries[has_offset]) + offsets[has_offset]
    )
    outline_names = features["outline_of"].where(roles == "exclusion", "").to_numpy()
    outlines = {
        name: shapely.union_all(geometries[outline_names == name])
        for name in pd.unique(outline_names[outline_names != ""])
    }
    target_rows = np.flatnonzero((roles == "target") & is_point & ~has_offset)
    matches = _match_outlines(features, target_rows, outlines)
    for row, name in matches.items():
        geometries[row] = outlines.pop(name)
    buildings = list(geometries[(roles == "target") & (shapely.area(geometries) > 0)])
    is_unused_door = roles == "door"
    doors = geometries[is_unused_door]
    is_unused_door[roles == "door"] = _is_near(doors, list(outlines.values())) & ~_is_near(doors, buildings)
    if is_unused_door.any():
        description = describe_features(features[is_unused_door])
        emit_warning(f"Skipped the doors of buildings that are no longer targets: {description}.")
    features = features.assign(snap_point=pd.Series(snap_points, features.index, object))
    is_dropped = np.isin(outline_names, list(matches.values())) | is_unused_door
    return features.set_geometry(geometries, crs=features.crs)[~is_dropped]


def _match_outlines(
    features: gpd.GeoDataFrame, target_rows: np.ndarray, outlines: dict[str, shapely.Geometry]
) -> dict[int, str]:
    """Match `target_rows` one-to-one to the keys of `outlines`, by geometry first and then by name."""
    doors = features.geometry[features["role"] == "door"].to_numpy()
    served_names = f", {', '.join(features['serves'].unique())}, "
    candidates = []
    for row, target in zip(target_rows.tolist(), features.iloc[target_rows].itertuples(), strict=True):
        is_renamed = f", {target.name}, " not in served_names
        for name, outline in outlines.items():
            distance_m = outline.distance(target.geometry)
            if distance_m > np.nan_to_num(target.gap_m) + _MAX_MOVE_M:
                continue
            if np.isnan(target.gap_m):
                is_at_gap = distance_m <= _MAX_HALF_WIDTH_M
            else:  # `gap_m` is measured to a door, if the building has any
                gaps_m = shapely.distance([outline, *doors[_is_near(doors, [outline])]], target.geometry)
                is_at_gap = np.isclose(gaps_m, target.gap_m, rtol=0.002, atol=_GAP_TOLERANCE_M).any()
            if name == target.name or (target.is_measured and (is_at_gap or is_renamed)):
                candidates.append((not is_at_gap, name != target.name, distance_m, row, name))
    matches: dict[int, str] = {}
    for *_, row, name in sorted(candidates):
        if row not in matches and name not in matches.values():
            matches[row] = name
    return matches


def _is_near(geometries: Geometries, buildings: list[shapely.Geometry]) -> np.ndarray:
    return np.asarray(shapely.dwithin(geometries, shapely.GeometryCollection(buildings), MAX_DOOR_OFFSET_M))
