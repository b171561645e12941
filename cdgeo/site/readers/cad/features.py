"""Assemble the entities of a drawing into features.

A building may be an outline with a hatch, four separate walls, or a block. The grouping depends on the
role: the walls of a target are closed into a polygon, a fence keeps its gaps, and roads stay separate.
"""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from cdgeo.arrays import Geometries, Ints, Mask, label_components
from cdgeo.errors import emit_warning
from cdgeo.site.readers.cad.labels import assign_feature_names
from cdgeo.site.readers.layer import DrawingMetadata, Layer
from cdgeo.site.role_geometry import polygonize_lines

type _Feature = dict[str, Any]  # the attributes and "geometry"

_SNAP_TOLERANCE_M = 0.05  # entities within this distance are treated as touching
_MAX_WALL_GAP_M = 0.5  # the same for a target's walls, where a gap is not a passage
_MAX_SYMBOL_M = 50  # a larger block is a part of the plan, unless it has attributes
_MAX_ATTRIBUTED_M = 250
_MAX_MARKER_M = 10  # crossed lines up to this size are a point marker
_MIN_OVERLAP_FRACTION = 0.5  # a shape belongs to the building that contains this fraction of it
_POINT_ROLES = ("start", "closure")


def assemble_cad_features(layers: list[Layer]) -> list[Layer]:
    """Merge the entities of each CAD layer in `layers` into features, and name them from labels."""
    result, by_drawing = list(layers), defaultdict(list)
    for index, layer in enumerate(layers):
        if layer.drawing and len(layer.frame):
            result[index] = _assemble_layer(layer, layer.drawing)
            by_drawing[layer.drawing].append(index)
    for indices in by_drawing.values():
        named_layers = assign_feature_names([result[index] for index in indices])
        for index, named_layer in zip(indices, named_layers, strict=True):
            result[index] = named_layer
    return result


def _assemble_layer(layer: Layer, drawing: DrawingMetadata) -> Layer:
    rows: list[_Feature] = []
    units_per_m = 1 / drawing.unit_m
    for role, entities in layer.frame.groupby("role", sort=False):
        features = _collapse_blocks(entities, role, units_per_m)
        if role == "road":
            features = _select_centre_lines(features, layer.source)
        elif role in ("target", *_POINT_ROLES):
            features = _assemble_buildings(features, units_per_m)
        else:
            features = _assemble_obstacles(features, units_per_m)
        rows += [{**feature, "role": role} for feature in features]
    return replace(layer, frame=gpd.GeoDataFrame(rows, index=range(1, len(rows) + 1), crs=layer.frame.crs))


def _collapse_blocks(entities: gpd.GeoDataFrame, role: str, units_per_m: float) -> list[_Feature]:
    """Return `entities` with the attributes of their blocks, and each small block as one feature."""
    shapes, members = entities.geometry.to_numpy(), defaultdict(list)
    for row, blocks in enumerate(entities["cad_blocks"]):
        for block in blocks:
            members[block.number].append(row)
    sizes_m = {number: _compute_extent(shapes[rows]) / units_per_m for number, rows in members.items()}
    features, collapsed = [], set()
    for shape, blocks in zip(shapes, entities["cad_blocks"], strict=True):
        attributed = [b for b in blocks if b.attributes and sizes_m[b.number] <= _MAX_ATTRIBUTED_M]
        small = [b for b in blocks if sizes_m[b.number] <= _MAX_SYMBOL_M]
        symbol = next(iter(attributed + small), None)
        if symbol is None or role in ("road", "boundary"):
            attributes = blocks[-1].attributes if blocks and role == "road" else {}
            features.append({**attributes, "geometry": shape})
        elif symbol.number not in collapsed:
            collapsed.add(symbol.number)
            origin = shapely.Point(symbol.origin.real, symbol.origin.imag)
            geometry = _build_symbol_geometry(shapes[members[symbol.number]], origin, role, units_per_m)
            features.append({**symbol.attributes, "geometry": geometry})
    return features


def _build_symbol_geometry(
    entities: Geometries, origin: shapely.Point, role: str, units_per_m: float
) -> shapely.Geometry:
    union, footprint = shapely.union_all(entities), _compute_enclosed_area(entities)
    # The origin of a block may be anywhere, even at the drawing's origin.
    is_origin_near = origin.distance(union.envelope) <= _MAX_WALL_GAP_M * units_per_m
    anchor = origin if is_origin_near else union.envelope.centroid
    is_marker = role == "barrier" and _compute_extent(entities) <= _MAX_MARKER_M * units_per_m
    if role in _POINT_ROLES or is_marker:
        return anchor
    return (footprint or anchor) if role == "target" else shapely.union_all([footprint, union])


def _select_centre_lines(features: list[_Feature], source: str) -> list[_Feature]:
    lines = [feature for feature in features if not feature["geometry"].area]
    if 0 < len(lines) < len(features):
        emit_warning(
            f"Skipped the hatches of {source}: roads are centre lines. Check that its lines are not kerbs."
        )
    return lines or features


def _assemble_obstacles(features: list[_Feature], units_per_m: float) -> list[_Feature]:
    """Merge lines that meet end to end into rings, and drop the outlines of hatches."""
    tolerance = _SNAP_TOLERANCE_M * units_per_m
    joined = []
    for group in _group_touching_lines(features, tolerance):
        lines = _get_geometries(group)
        ring = polygonize_lines(lines, tolerance).boundary if len(group) > 1 else None
        if ring and ring.geom_type == "LineString" and ring.buffer(2 * tolerance).covers(lines).all():
            joined.append(_merge_features(group, ring))
        else:
            joined += group
    shapes = _get_geometries(joined)
    edges = shapely.boundary(shapes[shapely.area(shapes) > 0])
    edge_index = shapely.STRtree(shapely.buffer(edges, tolerance + shapely.length(edges) / 2000))
    lines = _mask_geometries(shapes, shapely.get_dimensions(shapes) == 1)
    outlines, _ = edge_index.query(lines, "covered_by")
    return [joined[row] for row in np.setdiff1d(np.arange(len(joined)), outlines)]


def _assemble_buildings(features: list[_Feature], units_per_m: float) -> list[_Feature]:
    """Merge walls that touch into one feature, and likewise an outline and everything inside it."""
    merged = []
    for group in _group_touching_lines(features, _MAX_WALL_GAP_M * units_per_m):
        entities = _get_geometries(group)
        union = entities[0] if len(group) == 1 else shapely.union_all(entities)
        is_marker = len(group) > 1 and _compute_extent(entities) <= _MAX_MARKER_M * units_per_m
        geometry = _compute_enclosed_area(entities) or (union.envelope.centroid if is_marker else union)
        merged.append(_merge_features(group, geometry))
    geometries = _get_geometries(merged)
    container = _find_containers(geometries)
    groups = [np.flatnonzero(container == row) for row in dict.fromkeys(container)]
    return [_merge_features([merged[row] for row in rows], geometries[container[rows[0]]]) for rows in groups]


def _find_containers(geometries: Geometries) -> Ints:
    """Return, for each of `geometries`, the index of its largest container, which may be itself."""
    container, area = np.arange(len(geometries)), shapely.area(geometries)
    inner, outer = shapely.STRtree(geometries).query(geometries, "intersects")
    is_point = shapely.get_dimensions(geometries) == 0
    points_within = np.bincount(outer[is_point[inner]], minlength=len(geometries))
    for pair in np.lexsort([-outer, area[outer]]):
        inner_index, outer_index = inner[pair], outer[pair]
        if not area[outer_index] or (area[outer_index], -outer_index) <= (area[inner_index], -inner_index):
            continue
        if is_point[inner_index]:
            # Several points in one outline stay separate features.
            is_contained = points_within[outer_index] == 1
        else:
            measure = shapely.area if area[inner_index] else shapely.length
            overlap = geometries[inner_index].intersection(geometries[outer_index])
            is_contained = measure(overlap) >= _MIN_OVERLAP_FRACTION * measure(geometries[inner_index])
        if is_contained:
            container[inner_index] = outer_index
    while (container != container[container]).any():
        container = container[container]
    return container


def _group_touching_lines(features: list[_Feature], tolerance: float) -> list[list[_Feature]]:
    """Group the open lines that are within `tolerance`. Every other feature is a group of one."""
    shapes = _get_geometries(features)
    lines = _mask_geometries(shapes, (shapely.get_type_id(shapes) == 1) & ~shapely.is_closed(shapes))
    left, right = shapely.STRtree(lines).query(lines, "dwithin", tolerance)
    groups = defaultdict(list)
    for feature, group in zip(features, label_components(len(shapes), left, right), strict=True):
        groups[group].append(feature)
    return list(groups.values())


def _compute_enclosed_area(entities: Geometries) -> shapely.Geometry:
    """Return the area that `entities` fill or enclose."""
    lines = entities[shapely.get_dimensions(entities) == 1]
    faces = shapely.get_parts(shapely.polygonize([shapely.union_all(lines)]))
    return shapely.union_all([*entities[shapely.area(entities) > 0], *faces, polygonize_lines(lines)])


def _merge_features(features: list[_Feature], shape: shapely.Geometry) -> _Feature:
    attributes = {key: value for feature in reversed(features) for key, value in feature.items()}
    return attributes | {"geometry": shape}


def _get_geometries(features: list[_Feature]) -> Geometries:
    return np.array([feature["geometry"] for feature in features], object)


def _mask_geometries(shapes: Geometries, mask: Mask) -> Geometries:
    """Replace the `shapes` outside `mask` with empty points, which preserves the indices."""
    return np.where(mask, shapes, shapely.Point())


def _compute_extent(shapes: Geometries) -> float:
    west, south, east, north = shapely.total_bounds(shapes)
    return float(max(east - west, north - south))
