"""Units of CAD drawings, and sites on a local grid, which are not georeferenced.

The rest of cdgeo needs a CRS, so a local grid gets a placeholder: a projection that is tangent at the site's
centre and preserves the grid's coordinates. Exporters check `is_local_grid` before they show a location.
"""

import cmath
import math
from dataclasses import replace
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS

from cdgeo.arrays import as_complex, as_xy
from cdgeo.errors import InputError, emit_warning
from cdgeo.site.plausibility import can_be_degrees, measure_degrees_outside
from cdgeo.site.projection import LOCAL_GRID, WGS84, Points, is_local_grid
from cdgeo.site.readers.layer import DrawingMetadata, Layer

_MAX_LOCAL_M = 200_000  # a local grid's origin is nearer, and most national grids' origins are farther
_MAX_LOCAL_EXTENTS = 1000  # the same limit in drawing extents, since the declared unit may be wrong
_AREA_OF_USE_MARGIN_DEGREES = 0.5
_ORIGIN_RADIUS_M = 20_000
_MIN_SITE_SIZE_M = 25  # a drawing smaller than this in its declared unit declares the wrong unit
_OFFSET_TOLERANCE = 0.01
_UNIT_TOLERANCE = 1e-5  # relative; covers the survey and international foot, which CAD does not distinguish


class _Similarity(NamedTuple):
    """The transformation of z = x + iy to `multiplier` * z + `offset`."""

    multiplier: complex
    offset: complex = 0

    def transform(self, z: Any) -> Any:
        return z * self.multiplier + self.offset

    def transform_points(self, xy: Points) -> Points:
        return as_xy(self.transform(as_complex(xy)))

    def transform_frame(self, frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
        return frame.set_geometry(shapely.transform(frame.geometry.to_numpy(), self.transform_points))


def resolve_drawing_crs(layers: list[Layer], crs: CRS | None) -> tuple[list[Layer], CRS | None]:
    """Convert drawings to the unit of `crs`, or else put all `layers` on a local grid.

    Returns the layers, and the new default CRS for layers that have none.
    """
    is_requested = crs is not None and is_local_grid(crs)
    for drawing in [] if is_requested else _list_drawings(layers):
        layers = _apply_declared_crs(layers, drawing, crs)
    drawings = _list_drawings([layer for layer in layers if layer.frame.crs is None])
    all_lack_crs = all(map(_is_unreferenced, layers))
    if is_requested and not all_lack_crs:
        raise InputError(
            "--crs local is for a site whose files all lack a CRS. Name the CRS of those that do."
        )
    has_local_crs = any(map(_has_local_crs, layers))
    has_local_drawing = any(_is_local(layers, drawing, crs) for drawing in drawings)
    if is_requested or (all_lack_crs and (has_local_drawing or (has_local_crs and crs is None))):
        return _assign_local_grid(layers, crs, quiet=is_requested)
    if crs is not None and crs.is_projected:
        crs_unit_m = _get_unit_m(crs)
        for drawing in drawings:
            unit_m = _infer_unit(_collect_vertices(layers, drawing), drawing, crs)
            layers = _transform_drawing(layers, drawing, _Similarity(unit_m / crs_unit_m), crs_unit_m, None)
    return layers, crs


def with_export_crs(frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return `frame` for export. On a local grid, its CRS becomes a non-georeferenced LOCAL_CS."""
    if frame.crs is None or not is_local_grid(frame.crs):
        return frame
    axis = frame.crs.axis_info[0]
    unit_wkt = f'UNIT["{axis.unit_name}",{axis.unit_conversion_factor!r}]'
    wkt = f'LOCAL_CS["{LOCAL_GRID}",{unit_wkt},AXIS["X",EAST],AXIS["Y",NORTH]]'
    return frame.set_crs(wkt, allow_override=True)


def require_georeferenced(crs: CRS, option_name: str) -> None:
    """Raise InputError, naming the option or output `option_name`, if `crs` is a local grid."""
    if is_local_grid(crs):
        raise InputError(
            f"{option_name} needs a georeferenced site, and this site is on a local grid. Omit it, or "
            "give the site in a known coordinate system."
        )


def format_location(point: shapely.Point, crs: CRS, output_crs: CRS) -> str:
    """Format `point`, given in `crs`, as longitude and latitude, or as x and y on a local grid."""
    is_grid = is_local_grid(output_crs)
    xy = gpd.GeoSeries([point], crs=crs).to_crs(output_crs if is_grid else WGS84).iloc[0]
    return f"x {xy.x:.1f}, y {xy.y:.1f}" if is_grid else f"longitude {xy.x:.6f}, latitude {xy.y:.6f}"


def _list_drawings(layers: list[Layer]) -> list[DrawingMetadata]:
    return list(dict.fromkeys(layer.drawing for layer in layers if layer.drawing))


def _apply_declared_crs(layers: list[Layer], drawing: DrawingMetadata, crs: CRS | None) -> list[Layer]:
    """Assign `drawing` its declared CRS, unless outside its area of use: templates keep stale ones."""
    if (location := drawing.location) is None:
        return layers
    xy, declared = _collect_vertices(layers, drawing), location.crs
    prefix = f"{drawing.source} states that it is in {declared.name}"
    crs_unit_m = _get_unit_m(declared)
    multiplier = cmath.rect(drawing.unit_m / crs_unit_m if drawing.unit else 1, location.rotation_rad)
    offset = location.reference_point - location.design_point * multiplier
    has_tie_point = location.design_point != location.reference_point and abs(offset) > _OFFSET_TOLERANCE
    similarity = _Similarity(multiplier, offset)
    if has_tie_point and _is_in_area_of_use(similarity.transform_points(xy), crs_unit_m, declared):
        emit_warning(f"{prefix}, by a tie at one point. The results are in that system, not on its own grid.")
    elif _is_consistent_with(xy, drawing, declared):
        similarity = _Similarity(_infer_unit(xy, drawing, declared) / crs_unit_m)
    else:
        emit_warning(f"{prefix}, but lies far outside that system's region, so that CRS was ignored.")
        return layers
    if crs is not None and crs.is_projected and crs.to_epsg() != declared.to_epsg():
        emit_warning(f"{prefix}, so it was not read in {crs.name}. If that is wrong, correct the drawing.")
    return _transform_drawing(layers, drawing, similarity, crs_unit_m, declared)


def _is_consistent_with(xy: Points, drawing: DrawingMetadata, crs: CRS) -> bool:
    """Return whether `xy` is in the area of use of `crs`, in the unit of `drawing` or of `crs`."""
    return any(_is_in_area_of_use(xy, unit_m, crs) for unit_m in (drawing.unit_m, _get_unit_m(crs)))


def _has_local_crs(layer: Layer) -> bool:
    """Return whether cdgeo wrote `layer` for a site on a local grid."""
    return layer.frame.crs is not None and is_local_grid(layer.frame.crs)


def _is_unreferenced(layer: Layer) -> bool:
    """Return whether `layer` has no usable CRS. GeoJSON declares degrees for any coordinates."""
    if layer.frame.crs is None or _has_local_crs(layer):
        return layer.kind != "degrees"
    geometries = layer.frame.geometry
    declares_degrees = geometries.crs.is_geographic and geometries.count_coordinates().any()
    return bool(declares_degrees and not can_be_degrees(geometries))


def _is_local(layers: list[Layer], drawing: DrawingMetadata, crs: CRS | None) -> bool:
    """Return whether `drawing` is near the origin and outside the area of use of `crs`."""
    xy = _collect_vertices(layers, drawing)
    if not len(xy) or can_be_degrees(shapely.points(xy)):
        return False
    if np.abs(xy).max() > min(_MAX_LOCAL_M / drawing.unit_m, _MAX_LOCAL_EXTENTS * np.ptp(xy, axis=0).max()):
        return False
    return crs is None or (crs.is_projected and not _is_consistent_with(xy, drawing, crs))


def _infer_unit(xy: Points, drawing: DrawingMetadata, crs: CRS) -> float:
    """Return the unit of `drawing` in metres. Templates often declare a unit that is not used."""
    unit_name = crs.axis_info[0].unit_name
    crs_unit_m = _get_unit_m(crs)
    is_same_unit = not drawing.unit or math.isclose(drawing.unit_m, crs_unit_m, rel_tol=_UNIT_TOLERANCE)
    if is_same_unit or not len(xy) or can_be_degrees(shapely.points(xy)):
        return crs_unit_m
    is_tiny = 0 < np.ptp(xy, axis=0).max() * drawing.unit_m < _MIN_SITE_SIZE_M
    prefix = f"{drawing.source} declares {drawing.unit}"
    fits_crs_unit = _is_in_area_of_use(xy, crs_unit_m, crs)
    if fits_crs_unit and (is_tiny or not _is_in_area_of_use(xy, drawing.unit_m, crs)):
        emit_warning(f"{prefix}, but fits {crs.name} only in its own unit, the {unit_name}.")
        return crs_unit_m
    emit_warning(f"{prefix}, so it was converted to the unit of {crs.name}, the {unit_name}.")
    return drawing.unit_m


def _assign_local_grid(layers: list[Layer], crs: CRS | None, *, quiet: bool) -> tuple[list[Layer], CRS]:
    """Assign all `layers` one placeholder CRS, in the first unit that a layer declares."""
    declared_units = [layer.drawing.unit_m for layer in layers if layer.drawing and layer.drawing.unit]
    crs_units = [_get_unit_m(layer.frame.crs) for layer in layers if _has_local_crs(layer)]
    unit_m = next(iter(declared_units + crs_units), 1.0)
    for drawing in _list_drawings(layers):
        scale = drawing.unit_m / unit_m if drawing.unit else 1.0
        layers = _transform_drawing(layers, drawing, _Similarity(scale), unit_m, None)
    layers = [_remove_crs(layer, unit_m) for layer in layers]
    xy = shapely.get_coordinates([shape for layer in layers for shape in layer.frame.geometry.to_numpy()])
    xy = xy[np.isfinite(xy).all(axis=1)] * unit_m
    x, y = np.median(xy, axis=0).round() if len(xy) else (0, 0)
    plane = CRS(f"+proj=tmerc +x_0={x:f} +y_0={y:f} +datum=WGS84 +to_meter={unit_m!r}")
    grid = CRS.from_json_dict(plane.to_json_dict() | {"name": LOCAL_GRID})
    source = next((layer.drawing.source for layer in layers if layer.drawing), "The site")
    extent_m = np.ptp(xy, axis=0).max() if len(xy) else 0
    digits = 0 if extent_m > _MIN_SITE_SIZE_M else 2
    size = f"{extent_m:,.{digits}f} m across, taking its unit as the {grid.axis_info[0].unit_name}"
    if declared_units and 0 < extent_m < _MIN_SITE_SIZE_M:
        raise InputError(
            f"{source} is only {size}, as it declares. Correct that with the UNITS command, "
            "or name its coordinate system with --crs."
        )
    if not quiet:
        cause = f"is not in {crs.name}, but" if crs else "was read as"
        emit_warning(
            f"{source} {cause} on a local grid. It is {size}. The results keep its coordinates and are not "
            "georeferenced. If it is in a known coordinate system, name that with --crs."
        )
    return layers, grid


def _remove_crs(layer: Layer, unit_m: float) -> Layer:
    """Remove the CRS of `layer`. A layer saved on a local grid is also converted to `unit_m`."""
    factor = _get_unit_m(layer.frame.crs) / unit_m if _has_local_crs(layer) else 1
    frame = layer.frame.set_crs(None, allow_override=True)
    return replace(layer, frame=_Similarity(factor).transform_frame(frame))


def _transform_drawing(
    layers: list[Layer], drawing: DrawingMetadata, similarity: _Similarity, unit_m: float, crs: CRS | None
) -> list[Layer]:
    """Convert `drawing` to `unit_m` and `crs` by applying `similarity`."""
    scale = abs(similarity.multiplier)
    labels = similarity.transform_frame(drawing.labels).assign(height=drawing.labels["height"] * scale)
    new_drawing = replace(drawing, labels=labels, label_radius=drawing.label_radius * scale, unit_m=unit_m)

    def transform_layer(layer: Layer) -> Layer:
        blocks = [
            tuple(block._replace(origin=similarity.transform(block.origin)) for block in row_blocks)
            for row_blocks in layer.frame["cad_blocks"]
        ]
        frame = similarity.transform_frame(layer.frame).assign(cad_blocks=blocks)
        return replace(layer, frame=frame.set_crs(crs, allow_override=True), drawing=new_drawing)

    return [transform_layer(layer) if layer.drawing is drawing else layer for layer in layers]


def _collect_vertices(layers: list[Layer], drawing: DrawingMetadata) -> Points:
    geometries = [layer.frame.geometry.to_numpy() for layer in layers if layer.drawing is drawing]
    return np.asarray(shapely.get_coordinates(np.concatenate(geometries)))


def _is_in_area_of_use(xy: Points, unit_m: float, crs: CRS) -> bool:
    if np.abs(xy).max() * unit_m < _ORIGIN_RADIUS_M and _has_remote_origin(crs):
        return False
    median = np.median(xy, axis=0) * unit_m / _get_unit_m(crs)
    return measure_degrees_outside(median, crs) <= _AREA_OF_USE_MARGIN_DEGREES


def _has_remote_origin(crs: CRS) -> bool:
    """Return whether no site can be at the origin of `crs`: a false origin, or one in the Atlantic."""
    parameters = crs.coordinate_operation.params if crs.coordinate_operation else []
    eastings = [float(p.value) * p.unit_conversion_factor for p in parameters if "easting" in p.name.lower()]
    is_global = crs.area_of_use is not None and crs.area_of_use.east - crs.area_of_use.west >= 360
    return is_global or max(eastings, default=0) >= _MAX_LOCAL_M


def _get_unit_m(crs: CRS) -> float:
    return float(crs.axis_info[0].unit_conversion_factor)
