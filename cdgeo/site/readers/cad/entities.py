"""Extract the geometry or the text of one DXF entity."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import shapely
from ezdxf import path as paths
from ezdxf.lldxf.const import VTX_SPLINE_FRAME_CONTROL_POINT
from ezdxf.math import Matrix44
from ezdxf.render.mesh import MeshBuilder

TEXT_TYPES = {"TEXT", "MTEXT", "ATTRIB", "MULTILEADER", "MLEADER"}
_CURVE_TYPES = {"LINE", "LWPOLYLINE", "POLYLINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE", "HELIX"}
_FACE_TYPES = {"SOLID", "TRACE", "3DFACE"}
_MAX_SAGITTA_RATIO = 2e-4  # maximum distance from a chord to its curve, as a fraction of entity size
_RELATIVE_PRECISION = 1e-12  # of a coordinate, with a margin


class TextLabel(NamedTuple):
    """The content, height and position of a text entity."""

    text: str
    height: float
    geometry: shapely.Point


def extract_geometries(entity: Any) -> list[shapely.Geometry] | None:
    """Return the 2D points, lines or separate polygons of `entity`, or None for an unsupported type."""
    entity_type = entity.dxftype()
    if entity_type == "POINT":
        return [shapely.Point(_to_xy([entity.dxf.location]))]
    is_polyline_mesh = entity_type == "POLYLINE" and (entity.is_poly_face_mesh or entity.is_polygon_mesh)
    if entity_type == "MESH" or is_polyline_mesh:
        mesh = MeshBuilder.from_mesh(entity) if entity_type == "MESH" else MeshBuilder.from_polyface(entity)
        faces = _build_polygons(map(_to_xy, mesh.faces_as_vertices()))
        return list(shapely.get_parts(shapely.union_all(faces)))
    if entity_type in ("HATCH", "MPOLYGON"):
        filled = shapely.Polygon()
        rings = (_flatten_path(ring) for path in paths.from_hatch(entity) for ring in path.sub_paths())
        for area in _build_polygons(rings):
            filled = filled.symmetric_difference(area)  # a ring within a ring is an island
        return [part for part in shapely.get_parts(filled) if part.area]
    if entity_type in _FACE_TYPES:
        return _build_polygons([_to_xy(entity.wcs_vertices())])
    if entity_type == "MLINE":
        corners = list(entity.get_locations())
        return [shapely.LineString(_to_xy(corners + corners[:1] if entity.is_closed else corners))]
    if entity_type == "POLYLINE":
        entity = _drop_control_points(entity)
    if entity_type in _CURVE_TYPES:
        xy = _flatten_path(paths.make_path(entity))
        return [shapely.LineString(xy)] if len(xy) > 1 and np.ptp(xy, axis=0).any() else []
    return None


def extract_label(entity: Any) -> TextLabel | None:
    """Return the text and position of a text `entity`. A leader's position is the tip of its arrow."""
    entity_type = entity.dxftype()
    if entity_type.endswith("LEADER"):
        context = entity.context
        tips = [line.vertices[0] for leader in context.leaders for line in leader.lines if line.vertices]
        notes = [extract_label(part) for part in entity.virtual_entities() if part.dxftype() == "MTEXT"]
        note = notes[0] if notes else None
        return note._replace(geometry=shapely.Point(_to_xy(tips[:1]))) if tips and note else None
    if entity_type == "MTEXT":
        position, height = entity.dxf.insert, entity.dxf.char_height
    else:
        position, height = entity.ocs().to_wcs(entity.get_placement()[1]), entity.dxf.height
    text = " ".join(unescape_unicode(entity.plain_text()).split())
    return TextLabel(text, height, shapely.Point(_to_xy([position]))) if text else None


def unescape_unicode(text: str) -> str:
    """Restore the characters that older drawings write as \\U+00E9."""
    text = re.sub(r"\\U\+([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), text)
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _drop_control_points(polyline: Any) -> Any:
    """Return a copy of `polyline` without its spline control points, which are stored but not drawn."""
    copy = polyline.copy()
    fitted = [vertex for vertex in copy.vertices if not vertex.dxf.flags & VTX_SPLINE_FRAME_CONTROL_POINT]
    copy.vertices[:] = fitted or copy.vertices
    return copy


def _flatten_path(path: paths.Path) -> np.ndarray:
    control_points = _to_xy(path.control_vertices())
    if not path.has_curves or not (size := np.ptp(control_points, axis=0).max()) > 0:
        return control_points
    # ezdxf bisects a curve until the chords are within tolerance, which must ignore Z and exceed float
    # precision.
    path_2d = path.transform(Matrix44.scale(1, 1, 0))
    tolerance = max(_MAX_SAGITTA_RATIO * size, _RELATIVE_PRECISION * np.abs(control_points).max())
    xy = _to_xy(path_2d.flattening(tolerance))
    if np.hypot(*(xy[0] - xy[-1])) < _MAX_SAGITTA_RATIO * size:
        xy[-1] = xy[0]
    return xy


def _to_xy(vertices: Iterable[Any]) -> np.ndarray:
    xy = np.array([(vertex.x, vertex.y) for vertex in vertices], float).reshape(-1, 2)
    if not np.isfinite(xy).all():
        raise ValueError("some coordinates are not numbers")
    return xy


def _build_polygons(rings: Iterable[np.ndarray]) -> list[shapely.Geometry]:
    polygons = (shapely.make_valid(shapely.Polygon(xy), method="structure") for xy in rings if len(xy) > 2)
    return [polygon for polygon in polygons if polygon.area]
