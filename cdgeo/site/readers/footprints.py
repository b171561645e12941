"""2D footprints of 3D geometry: multipatches, TINs and solids."""

import struct

import numpy as np
import shapely

from cdgeo.arrays import Geometries

_POINT, _LINE, _POLYGON, _MULTIPOLYGON = 1, 2, 3, 6
# The WKB type codes of a polyhedral surface, a TIN and a triangle, and the types with the same layout.
_SIMPLE_TYPES = {15: _MULTIPOLYGON, 16: _MULTIPOLYGON, 17: _POLYGON}
_HAS_Z = 0x80000000  # GDAL's Z flag; ISO WKB adds 1000 to the type instead
_MIN_FACE_AREA_RATIO = 1e-6  # 2D area over perimeter squared; below this, a face is vertical


def parse_surface_wkb(wkb: bytes | None) -> shapely.Geometry | None:
    """Parse GDAL's `wkb`. GEOS has no surface types, so read them as polygons, which share their layout."""
    if wkb is None:
        return None
    data = bytearray(wkb)
    _rewrite_wkb_types(data, 0)
    return shapely.from_wkb(bytes(data), on_invalid="fix")


def flatten_geometries(shapes: Geometries) -> Geometries:
    """Return `shapes` without Z or M values. Faces that touch or overlap merge into one footprint."""
    flat = shapes.copy()
    has_extra_dims = shapely.get_coordinate_dimension(shapes) > 2
    flat[has_extra_dims] = shapely.force_2d(shapes[has_extra_dims])
    is_multipart = shapely.get_type_id(flat) >= _MULTIPOLYGON
    is_solid = has_extra_dims & is_multipart & (shapely.get_dimensions(flat) == 2)
    for row in np.flatnonzero(is_solid):
        if np.isfinite(shapely.get_coordinates(flat[row])).all():
            flat[row] = _compute_footprint(flat[row])
    return flat


def _compute_footprint(solid: shapely.Geometry) -> shapely.Geometry:
    faces = shapely.get_parts(shapely.get_parts(solid))
    if (shapely.get_dimensions(faces) < 2).any() or (solid.geom_type == "MultiPolygon" and solid.is_valid):
        return solid
    non_vertical = faces[shapely.area(faces) > _MIN_FACE_AREA_RATIO * shapely.length(faces) ** 2]
    if len(non_vertical):
        return shapely.union_all(shapely.make_valid(non_vertical, method="structure"))
    walls = shapely.union_all(shapely.boundary(faces))
    return shapely.build_area(walls) or walls


def _rewrite_wkb_types(data: bytearray, offset: int) -> int:
    """Rewrite the type codes of the geometry at `offset` and of its parts. Return its end offset."""
    uint32 = struct.Struct("<I" if data[offset] else ">I")
    (code,) = uint32.unpack_from(data, offset + 1)
    dimension_code, wkb_type = divmod(code & ~_HAS_Z, 1000)
    simple_type = _SIMPLE_TYPES.get(wkb_type, wkb_type)
    uint32.pack_into(data, offset + 1, code - wkb_type + simple_type)
    vertex_bytes = 8 * (2 + (0, 1, 1, 2)[dimension_code] + bool(code & _HAS_Z))
    if simple_type == _POINT:
        return offset + 5 + vertex_bytes
    count: int = uint32.unpack_from(data, offset + 5)[0]
    offset += 9
    if simple_type == _LINE:
        return offset + count * vertex_bytes
    for _ in range(count):
        if simple_type == _POLYGON:
            # A ring is its vertex count, then its vertices.
            offset += 4 + uint32.unpack_from(data, offset)[0] * vertex_bytes
        else:
            offset = _rewrite_wkb_types(data, offset)
    return offset
