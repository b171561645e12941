"""A layout as KML for Google Earth: a folder for each layer, in the colours of the map."""

import html
from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement, tostring

import pandas as pd
import shapely

from cdgeo.export import palette, symbology
from cdgeo.export.text import format_title, sanitize_text
from cdgeo.results.layers import PlanLayers
from cdgeo.site.local_grid import require_georeferenced

THIN_LINE_LAYERS = ("boundary", "exclusions", "costly", "places", "shortcuts", "containment")


def serialize_kml(layers: PlanLayers) -> bytes:
    """Return the content of design.kml."""
    require_georeferenced(layers.roads.crs, "KML")
    root = Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = SubElement(root, "Document")
    SubElement(document, "name").text = format_title(layers)
    if attribution := layers.summary.get("attribution"):
        SubElement(document, "description").text = html.escape(sanitize_text(attribution))
    frames = layers.get_exported_frames()
    colours = {
        name: [colour or palette.WHITE for colour in column]  # white is visible on satellite imagery
        for name, column in symbology.assign_feature_colours(layers).items()
    }
    thin_colours = {colour for name in THIN_LINE_LAYERS for colour in colours.get(name, [])}
    hidden_layer = "containment" if layers.has_barrier_lines else "perimeter"
    for colour in sorted({colour for column in colours.values() for colour in column}):
        _add_style(document, colour, width=2 if colour in thin_colours else 4)
    for name, frame in frames.items():
        folder = SubElement(document, "Folder")
        SubElement(folder, "name").text = name
        if name == hidden_layer:
            SubElement(folder, "visibility").text = "0"
        for row, colour in zip(frame.to_crs(4326).to_dict("records"), colours[name], strict=True):
            _add_placemark(folder, row.pop("geometry"), row, colour)
    return bytes(tostring(root, encoding="UTF-8", xml_declaration=True))


def _add_style(document: Element, colour: str, width: int) -> None:
    abgr = "ff" + bytes.fromhex(colour[1:])[::-1].hex()
    style = SubElement(document, "Style", id=f"c{colour[1:]}")
    SubElement(SubElement(style, "IconStyle"), "color").text = abgr
    line = SubElement(style, "LineStyle")
    SubElement(line, "color").text = abgr
    SubElement(line, "width").text = str(width)
    SubElement(SubElement(style, "PolyStyle"), "fill").text = "0"
    # The default balloon would show the name and the data as HTML.
    SubElement(SubElement(style, "BalloonStyle"), "text").text = "$[description]"


def _add_placemark(
    folder: Element, geometry: shapely.Geometry, row: Mapping[str, object], colour: str
) -> None:
    fields = {
        key: f"{value:.3f}" if isinstance(value, float) else sanitize_text(value)
        for key, value in row.items()
        if not pd.isna(value)
    }
    placemark = SubElement(folder, "Placemark")
    SubElement(placemark, "name").text = fields.get("name") or fields.get("id", "")
    lines = (html.escape(f"{key}: {value}").replace("$", "&#36;") for key, value in fields.items())
    SubElement(placemark, "description").text = "<br>".join(lines)
    SubElement(placemark, "styleUrl").text = f"#c{colour[1:]}"
    data = SubElement(placemark, "ExtendedData")
    for key, value in fields.items():
        if key != "name":
            SubElement(SubElement(data, "Data", name=key), "value").text = value
    _add_geometry(placemark, geometry)


def _add_geometry(parent: Element, geometry: shapely.Geometry) -> None:
    if hasattr(geometry, "geoms"):
        collection = SubElement(parent, "MultiGeometry")
        for part in geometry.geoms:
            _add_geometry(collection, part)
        return
    node = SubElement(parent, geometry.geom_type)
    if geometry.geom_type == "Polygon":
        _add_geometry(SubElement(node, "outerBoundaryIs"), geometry.exterior)
        for hole in geometry.interiors:
            _add_geometry(SubElement(node, "innerBoundaryIs"), hole)
        return
    if geometry.geom_type == "LineString":
        SubElement(node, "tessellate").text = "1"  # clamp to the terrain
    pairs = [f"{x:.8f},{y:.8f}" for x, y in shapely.get_coordinates(geometry)]
    SubElement(node, "coordinates").text = " ".join(pairs)
