"""Routable lines across drivable paved areas, from features in local metres."""

import geopandas as gpd
import shapely

from cdgeo.site.osm.closures import NODE_TOLERANCE_M
from cdgeo.site.osm.tags import is_drivable


def build_area_crossings(features: gpd.GeoDataFrame, ways: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return each drivable area's outline, and straight lines between the points where `ways` enter."""
    areas = features.loc[[is_drivable(tags) for tags in features["tags"]]]
    areas = areas[areas.area > 0]
    lines = [_connect_entry_points(area, ways) for area in areas.geometry]
    tags = [{"highway": area_tags["highway"], "area": "yes", "oneway": "no"} for area_tags in areas["tags"]]
    return areas.set_geometry(gpd.GeoSeries(lines, areas.index, areas.crs)).assign(tags=tags).explode()


def _connect_entry_points(area: shapely.Geometry, ways: gpd.GeoDataFrame) -> shapely.Geometry:
    entering = ways[ways.intersects(area)]
    endpoints = entering.boundary.union_all().intersection(area)
    nodes = entering.extract_unique_points().union_all().intersection(area.boundary)
    links = shapely.get_parts(shapely.delaunay_triangles(endpoints.union(nodes), only_edges=True))
    is_within = shapely.covers(area.buffer(NODE_TOLERANCE_M), links)
    is_duplicate = shapely.covers(area.boundary.union(entering.union_all()).buffer(NODE_TOLERANCE_M), links)
    return shapely.MultiLineString([*shapely.get_parts(area.boundary), *links[is_within & ~is_duplicate]])
