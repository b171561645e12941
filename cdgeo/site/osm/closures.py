"""Road closures from OpenStreetMap barriers, in local metres."""

import geopandas as gpd
import numpy as np
import shapely

from cdgeo.site.osm.features import filter_by_tags
from cdgeo.site.osm.tags import BARRIER_LINES, Tag, has_any_tag, is_car_barrier

NODE_TOLERANCE_M = 0.02  # GDAL rounds a way's nodes to about 1 cm, but not standalone nodes


def find_closures(
    features: gpd.GeoDataFrame, roads: gpd.GeoDataFrame, drop_tags: list[Tag]
) -> gpd.GeoDataFrame:
    """Return a point for each barrier (bollard, block and so on) that closes one of `roads` to cars."""
    barriers = filter_by_tags(features, [Tag("barrier")])
    is_blocking = np.array(
        [is_car_barrier(tags) and not has_any_tag(tags, drop_tags) for tags in barriers["tags"]], bool
    )
    is_node = (barriers.geom_type == "Point").to_numpy()
    lines = filter_by_tags(barriers[barriers.area == 0], BARRIER_LINES)
    is_line = barriers.index.isin(lines.index) & ~is_node
    closures = barriers[is_blocking & (is_node | is_line)]
    # A node with its own barrier tag, such as a gate in a row of blocks, overrides the line's tags.
    barrier_nodes = barriers[is_node].buffer(NODE_TOLERANCE_M).union_all()
    points = [
        geometry
        if geometry.geom_type == "Point"
        else _find_crossing_nodes(geometry, roads).difference(barrier_nodes)
        for geometry in closures.geometry
    ]
    closures = closures.set_geometry(gpd.GeoSeries(points, closures.index, closures.crs)).explode()
    rows, _ = roads.sindex.query(closures.geometry, "dwithin", distance=NODE_TOLERANCE_M)
    return closures.iloc[np.unique(rows)]


def _find_crossing_nodes(line: shapely.Geometry, roads: gpd.GeoDataFrame) -> shapely.Geometry:
    """Return the shared nodes where `roads` cross `line`. A crossing with no node may be open."""
    nearby_roads = roads.geometry.iloc[roads.sindex.query(line, "intersects")].union_all()
    intersections = shapely.get_parts(line.intersection(nearby_roads))
    non_crossings = shapely.union_all([line.boundary, *intersections[shapely.length(intersections) > 0]])
    nodes = shapely.extract_unique_points([line, nearby_roads])
    return nodes[0].intersection(nodes[1]).difference(non_crossings)
