"""A layout as a CAD drawing."""

import io
import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
import shapely
from pyproj import CRS

from cdgeo.export import symbology
from cdgeo.export.gis.arcs import fit_alignment_elements
from cdgeo.export.symbols import SYMBOLS
from cdgeo.export.text import sanitize_text
from cdgeo.model.work_item import WORK_KINDS
from cdgeo.results.layers import PlanLayers, explode_geometries
from cdgeo.site.projection import is_local_grid

if TYPE_CHECKING:
    from ezdxf.layouts.layout import Modelspace

# DXF unit codes; 0 means unitless.
UNIT_CODES = {"metre": 6, "foot": 2, "US survey foot": 21, "inch": 1, "millimetre": 4, "centimetre": 5}
_PROJECTED_GRID = 2
_VIEW_MARGIN = 1.1
# AutoCAD's definition of a CRS by EPSG code, as MapGuide dictionary XML.
_EPSG_DEFINITION_XML = (
    '<Dictionary version="1.0" xmlns="http://www.osgeo.org/mapguide/coordinatesystem">'
    '<ProjectedCoordinateSystem id="EPSG:{code}"><Name>EPSG:{code}</Name><Axis>'
    "<CoordinateSystemAxis><AxisOrder>1</AxisOrder><AxisAbbreviation>E</AxisAbbreviation></CoordinateSystemAxis>"
    "<CoordinateSystemAxis><AxisOrder>2</AxisOrder><AxisAbbreviation>N</AxisAbbreviation></CoordinateSystemAxis>"
    '</Axis></ProjectedCoordinateSystem><Alias id="{code}" type="CoordinateSystem">'
    "<ObjectId>EPSG:{code}</ObjectId><Namespace>EPSG Code</Namespace></Alias></Dictionary>"
)


def serialize_dxf(layers: PlanLayers) -> bytes:
    """Return a DXF drawing with one CAD layer per feature type, in the CRS of `layers`."""
    from ezdxf.filemanagement import new  # slow to load

    roads = layers.roads
    drawing = new("R2010", units=UNIT_CODES.get(roads.crs.axis_info[0].unit_name, 0))
    modelspace = drawing.modelspace()
    is_mixed = "status" in roads and not layers.get_new_road_mask().all()
    layer_names = "roads_" + roads["kind"] + ("_" + roads["status"] if is_mixed else "")
    has_arcs = layers.get_new_road_mask() & roads.crs.is_projected  # in degrees, a circle is an ellipse
    colours = symbology.assign_feature_colours(layers)
    for row, (line, colour) in enumerate(zip(roads.geometry, colours["roads"], strict=True)):
        points = _compute_bulge_vertices(line, roads["length_m"].iloc[row]) if has_arcs[row] else line.coords
        modelspace.add_lwpolyline(points, "xyb", dxfattribs=_build_attributes(layer_names.iloc[row], colour))
    staged_layers = {kind.layer for key, kind in WORK_KINDS.items() if SYMBOLS[key].shades}
    for name, frame in layers.get_exported_frames().items():
        if name == "roads":
            continue
        frame = explode_geometries(frame.assign(colour=pd.Series(colours[name], frame.index, object)))
        for feature in frame.itertuples():
            cad_layer = f"{name}_stage_{feature.stage}" if name in staged_layers else name
            _add_outline(modelspace, feature.geometry, _build_attributes(cad_layer, feature.colour))

    west, south, east, north = layers.boundary.total_bounds
    centre = (west + east) / 2, (south + north) / 2
    text_height = max(east - west, north - south) / 100
    features = [*layers.starts.itertuples(), *layers.targets.itertuples()]
    labels = [(feature.name, feature.geometry.coords[0]) for feature in features]
    labels.append((layers.summary.get("attribution"), (west, south - 2 * text_height)))
    for text, position in labels:
        if text:
            _add_text(modelspace, text, position, text_height, {"layer": "names"})
    for item, symbol in symbology.list_work_symbols(layers):
        name = WORK_KINDS[item.kind].layer
        attributes = _build_attributes(
            f"{name}_stage_{item.stage}" if name in staged_layers else "works_ids",
            symbol.colour if name != "roads" else None,
        )
        _add_text(
            modelspace, item.id, symbology.locate_work_label(item).coords[0], text_height / 2, attributes
        )
    for name in {entity.dxf.layer for entity in modelspace}:
        drawing.layers.add(name)
    drawing.set_modelspace_vport(_VIEW_MARGIN * max(east - west, north - south), centre)
    modelspace.reset_extents((west, south, 0), (east, north, 0))
    if roads.crs.is_projected and not is_local_grid(roads.crs):
        _add_geodata(modelspace, roads.crs, centre)
    buffer = io.StringIO()
    drawing.write(buffer)
    return drawing.encode(_escape_non_ascii(buffer.getvalue()))


def _escape_non_ascii(text: str) -> str:
    """Escape non-ASCII characters in `text`, since older GDAL versions decode UTF-8 as a code page."""
    return re.sub("[\u0080-\uffff]", lambda match: f"\\U+{ord(match[0]):04X}", text)


def _add_geodata(modelspace: Modelspace, crs: CRS, centre: tuple[float, float]) -> None:
    """Add a GEODATA object that declares `crs` as the drawing's coordinate system."""
    axis = crs.axis_info[0]
    geodata = modelspace.new_geodata(
        {
            "coordinate_type": _PROJECTED_GRID,
            "design_point": centre,
            "reference_point": centre,
            "horizontal_units": UNIT_CODES.get(axis.unit_name, 0),
            "horizontal_unit_scale": axis.unit_conversion_factor,
        }
    )
    code = crs.to_epsg()
    definition = _EPSG_DEFINITION_XML.format(code=code) if code else crs.to_wkt("WKT1_GDAL") or crs.to_wkt()
    geodata.coordinate_system_definition = definition


def _build_attributes(cad_layer: str, colour: str | None) -> dict[str, object]:
    return {"layer": cad_layer, "true_color": int(colour[1:], 16)} if colour else {"layer": cad_layer}


def _add_outline(modelspace: Modelspace, geometry: shapely.Geometry, attributes: dict[str, object]) -> None:
    """Add the single-part `geometry`. A polygon becomes its rings, not a solid hatch."""
    if geometry.geom_type == "Point":
        modelspace.add_point(geometry.coords[0], dxfattribs=attributes)
        return
    for line in shapely.get_rings(geometry) if geometry.geom_type == "Polygon" else [geometry]:
        modelspace.add_lwpolyline(line.coords, dxfattribs=attributes)


def _add_text(
    modelspace: Modelspace, text: str, xy: Sequence[float], height: float, attributes: dict[str, object]
) -> None:
    """Add `text` as an MTEXT entity whose bottom left corner is at `xy`."""
    modelspace.add_mtext(
        _escape_mtext(text), attributes | {"insert": xy, "char_height": height, "attachment_point": 7}
    )


def _compute_bulge_vertices(line: shapely.LineString, length_m: float) -> list[tuple[float, float, float]]:
    """Return (x, y, bulge) for the start of each alignment element of `line`, then its endpoint."""
    elements = fit_alignment_elements(line, length_m)
    vertices = [
        (element.start.real, element.start.imag, math.tan(element.sweep_rad / 4)) for element in elements
    ]
    return [*vertices, (line.coords[-1][0], line.coords[-1][1], 0.0)]


def _escape_mtext(text: str) -> str:
    """Escape the characters of `text` that MTEXT parses as markup."""
    return sanitize_text(text).translate(str.maketrans({"\\": "\\\\", "{": "\\{", "}": "\\}", "^": "^ "}))
