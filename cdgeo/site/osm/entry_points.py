"""Vehicle entry points and other gates of a site, from features in local metres."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.ops import substring

from cdgeo.site.osm.closures import find_closures
from cdgeo.site.osm.features import filter_by_tags
from cdgeo.site.osm.land_cover import SITE_MARGIN_M
from cdgeo.site.osm.roads import ROAD_MARGIN_M, select_accessible_ways
from cdgeo.site.osm.tags import GATES, Tag, is_underground
from cdgeo.site.projection import WGS84
from cdgeo.site.readers.attributes.access import resolve_oneway

_ROAD_TOLERANCE_M = 1.0
_MERGE_DISTANCE_M = 10.0  # nearer road endpoints are one entry point, such as a gate's two lanes
_MIN_INSIDE_LENGTH_M = 10.0  # excludes a street that only clips the boundary


def find_start_candidates(features: gpd.GeoDataFrame, boundary: shapely.Geometry) -> gpd.GeoDataFrame:
    """Return every entry point, then the other gates, with the columns `remark` and `is_way_in`.

    A gate on the road replaces the nearest entry point.
    """
    ways = select_accessible_ways(features, [])
    gates = filter_by_tags(features, GATES)
    gates = gates.set_geometry(gates.centroid)
    gates = gates.assign(
        gap_m=gates.distance(boundary.boundary), on_road=gates.distance(ways.union_all()) < _ROAD_TOLERANCE_M
    )
    gates = gates[gates.within(boundary) | (gates["gap_m"] <= SITE_MARGIN_M)].sort_values(
        "gap_m", kind="stable"
    )
    gates["remark"] = [
        f"{row.tags['barrier'].replace('_', ' ')} {'on' if row.on_road else 'off'} a road, "
        f"{row.gap_m:,.0f} m from the boundary"
        for row in gates.itertuples()
    ]
    entries = _find_entry_points(features, ways, boundary)
    gate_by_entry = {}
    for row, entry in entries.geometry.items():
        distances = gates[gates["on_road"]].distance(entry)
        if (distances <= SITE_MARGIN_M).any():
            gate = distances.idxmin()
            if entries.distance(gates.geometry[gate]).idxmin() == row:
                gate_by_entry[row] = gate
    entries = entries.drop(list(gate_by_entry))
    entries = entries.assign(
        osm_id=[f"{point.x:.6f},{point.y:.6f}" for point in entries.geometry.to_crs(WGS84)],
        remark="a road crosses the boundary",
        is_way_in=True,
    )
    gates["is_way_in"] = gates.index.isin(list(gate_by_entry.values()))
    return pd.concat([gates[gates["is_way_in"]], entries, gates[~gates["is_way_in"]]], ignore_index=True)


def _find_entry_points(
    features: gpd.GeoDataFrame, ways: gpd.GeoDataFrame, boundary: shapely.Geometry
) -> gpd.GeoDataFrame:
    """Return the points where `ways` that lead into the site come within ROAD_MARGIN_M of `boundary`.

    Such a way may then run along the boundary without crossing it.
    """
    buffered = boundary.buffer(ROAD_MARGIN_M)
    ways = ways[ways.intersects(buffered)]
    pieces = ways.set_geometry(ways.intersection(buffered)).explode(ignore_index=True)
    pieces = pieces[(pieces.length > 0) & ~_is_grade_separated(pieces, boundary)]
    closures = find_closures(features, pieces, []).buffer(_ROAD_TOLERANCE_M).union_all()
    components = shapely.get_parts(pieces.difference(closures).buffer(_ROAD_TOLERANCE_M / 2, 1).union_all())
    inside_m = np.array(
        [pieces.intersection(component.intersection(boundary)).length.sum() for component in components]
    )
    entering = shapely.union_all(components[inside_m > _MIN_INSIDE_LENGTH_M])
    rows = []
    points: list[shapely.Point] = []
    for row, piece in enumerate(pieces.itertuples()):
        inward = {"yes": [piece.geometry], "-1": [piece.geometry.reverse()]}
        for line in inward.get(resolve_oneway(piece.tags), [piece.geometry, piece.geometry.reverse()]):
            end = shapely.get_point(line, 0)
            if end.dwithin(buffered.boundary, _ROAD_TOLERANCE_M / 100) and end.intersects(entering):
                crossing = substring(line, 0, _MERGE_DISTANCE_M).intersection(boundary)
                point = shapely.get_point(shapely.shortest_line(crossing, end), 0) if crossing else end
                if not any(point.dwithin(other, _MERGE_DISTANCE_M) for other in points):
                    rows.append(row)
                    points.append(point)
    return pieces.iloc[rows].reset_index(drop=True).set_geometry(gpd.GeoSeries(points, crs=features.crs))


def _is_grade_separated(pieces: gpd.GeoDataFrame, boundary: shapely.Geometry) -> np.ndarray:
    """Return a mask of the `pieces` that are tunnels, or bridges with no endpoint inside `boundary`."""
    is_tunnel = np.array([is_underground(tags) for tags in pieces["tags"]], bool)
    is_bridge = np.array([Tag("bridge").matches(tags) for tags in pieces["tags"]], bool)
    return np.asarray(is_tunnel | (is_bridge & ~pieces.boundary.intersects(boundary)))
