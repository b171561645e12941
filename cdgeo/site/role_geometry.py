"""Convert input geometries to the type that each role requires, in local metres."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cdgeo.errors import InputError, emit_warning
from cdgeo.model.work_item import WORK_KINDS
from cdgeo.site.messages import describe_features

_MAX_SYMBOL_SIZE_M = 50  # a line or polygon up to this size is replaced by its centroid
_MAX_GAP_FRACTION = 0.02  # the largest gap that is closed, as a fraction of the outline's length
_HULL_MARGIN_FRACTION = 0.25  # of the site's width
_MIN_HULL_MARGIN_M = 50
_TOUCH_TOLERANCE_M = 0.1
_LEVEL_SHIFT_M = (0.004, 0.003)  # per level: invisible, but enough to make vertices distinct


def repair_geometries(features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Make polygons valid, keeping the whole area that their outlines enclose."""
    geometries = features.geometry.to_numpy().copy()
    is_invalid = ~shapely.is_valid(geometries)
    if reported_rows := [i for i in np.flatnonzero(is_invalid) if _has_invalid_polygon(geometries[i])]:
        description = describe_features(features.iloc[reported_rows])
        emit_warning(f"Repaired outlines that cross or touch themselves: {description}.")
    geometries[is_invalid] = shapely.make_valid(geometries[is_invalid], method="structure")
    is_single = (shapely.get_num_geometries(geometries) == 1) & (shapely.get_type_id(geometries) > 3)
    geometries[is_single] = shapely.get_geometry(geometries[is_single], 0)
    return features.set_geometry(geometries, crs=features.crs)


def as_boundary(features: gpd.GeoDataFrame, targets: gpd.GeoDataFrame | None = None) -> gpd.GeoDataFrame:
    """Return the boundary polygons. Lines are replaced by the area that they enclose together."""
    parts = _explode_parts(features)
    dimension = shapely.get_dimensions(parts.geometry.array)
    points = parts[dimension == 0]
    if len(points) == len(parts):
        raise InputError(
            f"A boundary must be a polygon or a closed line, but {describe_features(points)} is a "
            "point. Draw the outline, or omit the boundary."
        )
    if len(points):
        emit_warning(f"Skipped the points among the outlines of the boundary: {describe_features(points)}.")
    areas = features[features.area > 0].copy()
    areas.geometry = [_extract_polygons(geometry) for geometry in areas.geometry]
    if len(lines := parts[dimension == 1]):
        polygon = polygonize_lines(lines.geometry.to_numpy())
        if polygon.is_empty:
            raise InputError(
                f"The line of {describe_features(lines)} does not close. Join its ends, or draw a polygon."
            )
        if targets is not None:
            polygon = _select_inner_boundary(polygon, targets.union_all(), lines)
        areas = pd.concat([areas, lines.iloc[:1].set_geometry([polygon], crs=lines.crs)])
    nested = areas.iloc[np.unique(areas.sindex.query(areas.geometry, predicate="contains_properly")[1])]
    if len(nested):
        emit_warning(
            f"One boundary lies inside another and adds nothing: {describe_features(nested)}. "
            "If it is a hole, give it the role exclusion."
        )
    return areas


def build_default_boundary(features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return the buffered convex hull of `features`, for a site with no boundary."""
    hull = shapely.multipoints(shapely.get_coordinates(features.geometry)).convex_hull
    diameter_m = 2 * shapely.minimum_bounding_radius(hull)
    margin_m = round(max(_HULL_MARGIN_FRACTION * diameter_m, _MIN_HULL_MARGIN_M))
    emit_warning(
        f"The site has no boundary, so roads may run up to {margin_m:,} m outside the hull of its features. "
        "To constrain them, add a polygon with the role boundary, or --boundary."
    )
    return gpd.GeoDataFrame({"name": ["Boundary"]}, geometry=[hull.buffer(margin_m, 2)], crs=features.crs)


def as_exclusions(
    features: gpd.GeoDataFrame, boundary: shapely.Geometry, starts: gpd.GeoDataFrame
) -> gpd.GeoDataFrame:
    """Apply `buffer_m`. Closed DXF lines become polygons, unless they enclose a start or the site."""
    geometries = features.geometry.to_numpy().copy()
    for row in np.flatnonzero((features["kind"] == "dxf") & features.is_closed):
        polygon = polygonize_lines(geometries[row : row + 1])
        if 0 < polygon.area < boundary.area / 2 and not starts.intersects(polygon).any():
            geometries[row] = polygon
    buffers_m = features["buffer_m"].to_numpy()
    has_buffer = (features["buffer_m"] > 0).to_numpy()
    geometries[has_buffer] = shapely.buffer(geometries[has_buffer], buffers_m[has_buffer])
    features = features.set_geometry(geometries, crs=features.crs)
    is_collection = features.geom_type == "GeometryCollection"
    parts = _explode_parts(features[is_collection])
    return pd.concat([features[~is_collection], parts]).sort_index(kind="stable")


def as_costly(features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return polygons. A closed line is the outline of a polygon."""
    geometries = [
        _extract_polygons(geometry) or polygonize_lines(shapely.get_parts(geometry))
        for geometry in features.geometry
    ]
    if (is_empty := shapely.is_empty(geometries)).any():
        raise InputError(
            f"A high-cost area must be a polygon, but {describe_features(features[is_empty])} encloses no "
            "area. Redraw it, or give it another role."
        )
    return features.set_geometry(gpd.GeoSeries(geometries, features.index, features.crs))


def as_points(features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return one point per start or closure. A line or a symbol is replaced by its centroid."""
    features = _split_multipoints(features)
    is_symbol = features.geom_type != "Point"
    if len(oversized := features[2 * features.minimum_bounding_radius() > _MAX_SYMBOL_SIZE_M]):
        raise InputError(
            f"A {oversized['role'].iloc[0]} must be a point, but {describe_features(oversized)} is a shape "
            f"over {_MAX_SYMBOL_SIZE_M} m across. Draw a point there, or give it another role."
        )
    if is_symbol.any():
        emit_warning(
            f"Used the centroid of features that are not points: {describe_features(features[is_symbol])}."
        )
    return features.set_geometry(features.geometry.where(~is_symbol, features.centroid))


def as_targets(features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return points and polygons. A closed line is the outline of a polygon."""
    features = _split_multipoints(features)
    geometries = features.geometry.to_numpy().copy()
    for row in np.flatnonzero(features.geom_type != "Point"):
        geometry = geometries[row]
        geometries[row] = _extract_polygons(geometry) or polygonize_lines(shapely.get_parts(geometry))
    if (open_lines := shapely.is_empty(geometries)).any():
        raise InputError(
            f"A {features['role'].iloc[0]} must be a point or a polygon, but "
            f"{describe_features(features[open_lines])} is a line that does not close. Redraw it, or give it "
            "another role."
        )
    return features.set_geometry(geometries, crs=features.crs)


def as_roads(features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return one row per LineString."""
    parts = _explode_parts(_separate_levels(features))
    if len(areas := parts[parts.geom_type == "Polygon"]):
        raise InputError(
            f"A road must be a line, but {describe_features(areas)} is a polygon. "
            "Give its centre line instead."
        )
    if len(points := parts[parts.length == 0]):
        emit_warning(f"Skipped roads that have no length: {describe_features(points)}.")
    return _mark_public_roundabouts(parts[parts.length > 0])


def as_obstacle_items(features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return lines for each `work_kind` that is priced by length. A polygon is replaced by its outline."""
    geometries = features.geometry.to_numpy().copy()
    for row, kind in enumerate(WORK_KINDS[key] for key in features["work_kind"]):
        if kind.unit != "m":
            continue
        parts = _explode_parts(features.iloc[[row]]).geometry
        if not parts.length.all():
            raise InputError(
                f"A {kind.label} must be a line, but {describe_features(features.iloc[[row]])} is a point. "
                "Redraw it, or delete it."
            )
        lines = shapely.get_parts([part.boundary if part.area else part for part in parts])
        geometries[row] = lines[0] if len(lines) == 1 else shapely.multilinestrings(lines)
    return features.set_geometry(geometries, crs=features.crs)


def polygonize_lines(lines: np.ndarray, max_gap: float | None = None) -> shapely.Geometry:
    """Return the area that `lines` enclose, closing gaps up to `max_gap`. A nested ring is a hole."""
    lines = lines[shapely.get_dimensions(lines) == 1]
    chains = shapely.get_parts(shapely.line_merge(shapely.union_all(lines)))
    endpoints = shapely.get_parts(shapely.multilinestrings(chains).boundary) if len(chains) else []
    connectors = []
    if len(endpoints) > 1:
        max_distance = max_gap or _MAX_GAP_FRACTION * shapely.length(lines).sum()
        pairs = shapely.STRtree(endpoints).query_nearest(endpoints, max_distance=max_distance, exclusive=True)
        connectors = list(shapely.shortest_line(endpoints[pairs[0]], endpoints[pairs[1]]))
    return _extract_polygons(shapely.build_area(shapely.union_all([*chains, *connectors])))


def _mark_public_roundabouts(roads: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Mark as public each roundabout that touches a public road, regardless of its own class."""
    if not roads["roundabout"].any():
        return roads
    rings = shapely.get_parts(roads[roads["roundabout"]].buffer(_TOUCH_TOLERANCE_M).union_all())
    public = shapely.union_all(rings[shapely.intersects(rings, roads[roads["public"]].union_all())])
    return roads.assign(public=roads["public"] | (roads["roundabout"] & roads.intersects(public)))


def _separate_levels(roads: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Offset coincident endpoints on different levels: navigation data splits roads at overpasses."""
    levels = roads[["first_level", "last_level"]].to_numpy()
    if not levels.any():
        return roads
    geometries = roads.geometry.to_numpy().copy()
    xy, row = shapely.get_coordinates(geometries, return_index=True)
    first = np.flatnonzero(np.diff(row, prepend=-1))
    ends = np.column_stack([first, np.append(first[1:], len(row)) - 1]).ravel()
    endpoints = pd.DataFrame({"x": xy[ends, 0].round(3), "y": xy[ends, 1].round(3), "level": levels.ravel()})
    is_mixed = endpoints.groupby(["x", "y"])["level"].transform("nunique") > 1
    xy[ends] += np.outer(endpoints["level"] * is_mixed, _LEVEL_SHIFT_M)
    return roads.set_geometry(shapely.set_coordinates(geometries, xy), crs=roads.crs)


def _select_inner_boundary(
    polygon: shapely.Geometry, targets: shapely.Geometry, lines: gpd.GeoDataFrame
) -> shapely.Geometry:
    """Use a hole that covers all `targets` as the boundary: the outer ring is a fence or sheet frame."""
    holes = [shapely.Polygon(ring) for part in shapely.get_parts(polygon) for ring in part.interiors]
    enclosing_holes = [hole for hole in holes if hole.covers(targets) and not polygon.intersects(targets)]
    if not enclosing_holes:
        return polygon
    emit_warning(
        f"The boundary has two outlines, one inside the other: {describe_features(lines)}. The inner one "
        "was used. To use the outer, delete the inner or give it the role ignore."
    )
    return min(enclosing_holes, key=shapely.area).difference(polygon)


def _has_invalid_polygon(geometry: shapely.Geometry) -> bool:
    """Return whether a polygon is invalid. Parts that only adjoin, as at the antimeridian, are valid."""
    return any(
        part.geom_type.endswith("Polygon") and not part.is_valid for part in shapely.get_parts(geometry)
    )


def _extract_polygons(geometry: shapely.Geometry) -> shapely.Geometry:
    if geometry.geom_type.endswith("Polygon"):
        return geometry
    areas = [part for part in shapely.get_parts(geometry) if part.area > 0]
    return shapely.union_all(areas or shapely.Polygon())


def _explode_parts(features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    while (shapely.get_type_id(features.geometry.array) > 3).any():
        features = features.explode()
    return features[~features.is_empty]


def _split_multipoints(features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    is_multipoint = (shapely.get_dimensions(features.geometry.array) == 0) & (features.geom_type != "Point")
    if not is_multipoint.any():
        return features
    emit_warning(
        f"Split each multi-point into separate features: {describe_features(features[is_multipoint])}."
    )
    split = pd.concat([features[~is_multipoint], _explode_parts(features[is_multipoint])])
    return split.sort_index(kind="stable", ignore_index=True)
