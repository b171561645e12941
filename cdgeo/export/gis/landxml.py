"""The work items as LandXML 1.2 alignments, plan features and points, for road design software."""

import datetime
from itertools import pairwise
from xml.etree.ElementTree import Element as Node
from xml.etree.ElementTree import SubElement, indent, tostring

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

import cdgeo
from cdgeo.arrays import Floats
from cdgeo.errors import emit_warning
from cdgeo.export.gis.arcs import AlignmentElement, fit_alignment_elements
from cdgeo.export.text import format_title, pluralize_noun, sanitize_text
from cdgeo.model.work_item import WORK_KINDS, WorkKind
from cdgeo.results.layers import PlanLayers
from cdgeo.site.local_grid import require_georeferenced
from cdgeo.site.projection import is_local_grid

NAMESPACE = "http://www.landxml.org/schema/LandXML-1.2"
LINEAR_UNITS = {
    "metre": "meter",
    "foot": "foot",
    "US survey foot": "USSurveyFoot",
    "millimetre": "millimeter",
    "centimetre": "centimeter",
    "inch": "inch",
}
_FOOT_M = 0.3048
# The schema also requires these attributes.
METRIC_UNITS = {
    "areaUnit": "squareMeter",
    "volumeUnit": "cubicMeter",
    "temperatureUnit": "celsius",
    "pressureUnit": "milliBars",
}
IMPERIAL_UNITS = {
    "areaUnit": "squareFoot",
    "volumeUnit": "cubicYard",
    "temperatureUnit": "fahrenheit",
    "pressureUnit": "inHG",
}


def serialize_landxml(layers: PlanLayers) -> bytes:
    """Return an alignment for each new road, in the order of the roads layer, then the other work items."""
    roads = layers.roads
    if roads.crs.axis_info[0].unit_name not in LINEAR_UNITS:
        require_georeferenced(roads.crs, "LandXML in this unit")
        roads = roads.to_crs(layers.starts.estimate_utm_crs())
        emit_warning(f"LandXML needs coordinates in metres or feet, so design.xml is in {roads.crs.name}.")
    root = _build_root_node(layers, roads.crs)
    if rows := np.flatnonzero(layers.get_new_road_mask()).tolist():
        alignments = SubElement(root, "Alignments", name=format_title(layers))
    elif not layers.has_barrier_lines:
        emit_warning("No road is new, so design.xml holds no alignment.")
    for row in rows:
        road = roads.iloc[row]
        elements = fit_alignment_elements(road.geometry, road["length_m"])
        length = sum(element.length for element in elements)
        prefix = "To" if pd.isna(road.get("id")) else f"{road['id']}, to"
        name, serves = f"Road {row + 1}", sanitize_text(f"{prefix} {road['serves']}")
        alignment = SubElement(
            alignments, "Alignment", name=name, desc=serves, staStart="0", length=f"{length:.4f}"
        )
        SubElement(alignment, "CoordGeom").extend(map(_build_element_node, elements))
        if row in layers.heights:
            unit_m = _get_elevation_unit_m(roads.crs)
            alignment.append(_build_profile_node(name, layers.heights[row] * (length, 1 / unit_m)))
    for kind, items in layers.work_items.to_crs(roads.crs).groupby("kind", sort=False):
        if WORK_KINDS[kind].effect != "road":
            root.append(_build_work_collection(WORK_KINDS[kind], items, layers.get_protected_names()))
    indent(root)
    return bytes(tostring(root, "utf-8", xml_declaration=True)) + b"\n"


def _build_root_node(layers: PlanLayers, crs: CRS) -> Node:
    date, time = datetime.datetime.now().astimezone().strftime("%Y-%m-%d %H:%M:%S").split()
    root = Node("LandXML", xmlns=NAMESPACE, version="1.2", date=date, time=time)
    unit = LINEAR_UNITS[crs.axis_info[0].unit_name]
    system, other_units = ("Metric", METRIC_UNITS) if unit.endswith("meter") else ("Imperial", IMPERIAL_UNITS)
    elevation_unit = "meter" if system == "Metric" else "feet"
    SubElement(SubElement(root, "Units"), system, other_units, linearUnit=unit, elevationUnit=elevation_unit)
    crs_attributes = {"epsgCode": str(epsg)} if (epsg := crs.to_epsg()) else {}
    if not is_local_grid(crs):
        crs_attributes["ogcWktCode"] = crs.to_wkt("WKT1_GDAL") or ""
    SubElement(root, "CoordinateSystem", crs_attributes, name=sanitize_text(crs.name))
    attribution = sanitize_text(layers.summary.get("attribution") or "")
    SubElement(root, "Project", name=format_title(layers), desc=attribution)
    SubElement(root, "Application", name="cdgeo", version=cdgeo.__version__)
    return root


def _get_elevation_unit_m(crs: CRS) -> float:
    """Return the elevation unit for `crs`, in metres. LandXML supports only metres and feet for it."""
    axis = crs.axis_info[0]
    if axis.unit_name.endswith("metre"):
        return 1.0
    return _FOOT_M if axis.unit_name == "inch" else float(axis.unit_conversion_factor)


def _build_work_collection(kind: WorkKind, items: gpd.GeoDataFrame, protected_names: dict[str, str]) -> Node:
    """Return `items` as plan features if `kind` is linear, or else as points. Each part has its own name."""
    tag = "PlanFeatures" if kind.unit == "m" else "CgPoints"
    collection = Node(tag, name=pluralize_noun(kind.label).capitalize(), state="proposed")
    for item in items.itertuples():
        protects = f", protects {protected_names[item.id]}" if item.id in protected_names else ""
        for number, part in enumerate(shapely.get_parts(item.geometry), start=1):
            name = sanitize_text(item.id if number == 1 else f"{item.id} ({number})")
            node = SubElement(
                collection,
                tag.removesuffix("s"),
                name=name,
                desc=sanitize_text(f"Stage {item.stage}{protects}"),
            )
            vertices = [complex(x, y) for x, y in shapely.get_coordinates(part)]
            if kind.unit == "m":
                straights = [AlignmentElement(start, end, 0.0) for start, end in pairwise(vertices)]
                SubElement(node, "CoordGeom").extend(map(_build_element_node, straights))
            else:
                node.text = _format_point(vertices[0])
    return collection


def _format_point(point: complex) -> str:
    return f"{point.imag:.4f} {point.real:.4f}"  # northing first


def _build_element_node(element: AlignmentElement) -> Node:
    node = Node("Curve" if element.sweep_rad else "Line", length=f"{element.length:.4f}")
    points = {"Start": element.start}
    if element.sweep_rad:
        points["Center"] = element.centre
        rotation = "ccw" if element.sweep_rad > 0 else "cw"
        node.attrib.update(crvType="arc", rot=rotation, radius=f"{element.radius:.4f}")
    points["End"] = element.end
    for name, point in points.items():
        SubElement(node, name).text = _format_point(point)
    return node


def _build_profile_node(name: str, points: Floats) -> Node:
    """Return a ground profile, with no design profile. `points` are (station, elevation) rows."""
    profile = Node("Profile", name=name)
    pairs = [f"{station:.4f} {elevation:.4f}" for station, elevation in points]
    SubElement(SubElement(profile, "ProfSurf", name=f"{name} ground"), "PntList2D").text = " ".join(pairs)
    return profile
