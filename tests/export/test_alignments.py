"""Circular arcs in DXF and LandXML, and the relief, compared with analytic values."""

import io
import math
from dataclasses import replace
from xml.etree import ElementTree

import ezdxf
import numpy as np
import pytest
import shapely
from matplotlib.figure import Figure
from matplotlib.text import Text
from shapely import LineString, box

import cdgeo
from cdgeo.export import sentences
from cdgeo.export.gis.dxf import serialize_dxf
from cdgeo.export.gis.landxml import serialize_landxml
from cdgeo.export.plots import plan_figure
from cdgeo.export.webmap.page import build_map
from cdgeo.results.relief import generate_contours, sample_elevation_profile
from cdgeo.site.terrain.model import Raster
from tests import tiny
from tests.export import layouts

EASTING, NORTHING = 500_000, 4_000_000
# 100 m east, a left-hand quarter circle of radius 50 m, then 80 m north.
ARC_ANGLES = np.radians(np.arange(0, 91, 3))
CURVED_ROAD_XY = np.array(
    [(0, 0), *zip(100 + 50 * np.sin(ARC_ANGLES), 50 - 50 * np.cos(ARC_ANGLES), strict=True), (150, 130)]
)
RAMP_DEM = Raster(0, 0, 10, np.tile(20 + 0.5 * np.arange(31.0), (31, 1)))  # 5% up to the east


def make_curved_road_layers(crs=32611, unit_m=1.0, y_sign=1):
    layers = layouts.reproject_layers(layouts.make_comb_layers(), crs)
    line = LineString((CURVED_ROAD_XY * (1, y_sign) + (EASTING, NORTHING)) / unit_m)
    roads = layers.roads.iloc[:1].set_geometry([line], crs=crs).assign(length_m=line.length * unit_m)
    return replace(layers, roads=roads, served=layers.served[:1])


def parse_numbers(node):
    return [float(token) for token in node.text.split()]


@pytest.fixture(scope="module")
def design_layers(short_runs):
    return cdgeo.design(tiny.build_site(), **tiny.QUICK).layers


@pytest.mark.parametrize(("y_sign", "rotation"), [(1, "ccw"), (-1, "cw")])
def test_landxml_has_straights_and_arc_with_northing_first(y_sign, rotation):
    root = ElementTree.fromstring(serialize_landxml(make_curved_road_layers(y_sign=y_sign)))
    alignment = root.find(".//{*}Alignment")
    first, curve, last = alignment.find("{*}CoordGeom")
    assert float(alignment.get("length")) == pytest.approx(180 + 25 * math.pi, abs=1e-3)
    assert [float(element.get("length")) for element in (first, last)] == pytest.approx([100, 80])
    assert (curve.get("rot"), float(curve.get("radius"))) == (rotation, pytest.approx(50))
    expected_points = [
        (NORTHING, EASTING + 100),
        (NORTHING + 50 * y_sign, EASTING + 100),
        (NORTHING + 50 * y_sign, EASTING + 150),
    ]
    points = np.array([parse_numbers(point) for point in curve])
    assert points == pytest.approx(np.array(expected_points), abs=1e-3)


def test_landxml_in_feet_declares_unit_and_converts_profile():
    foot_m, layers = 1200 / 3937, make_curved_road_layers(2230, 1200 / 3937)
    layers = replace(layers, heights={0: sample_elevation_profile(RAMP_DEM, LineString(CURVED_ROAD_XY))})
    root = ElementTree.fromstring(serialize_landxml(layers))
    assert root.find(".//{*}Imperial").get("linearUnit") == "USSurveyFoot"
    assert root.find(".//{*}Imperial").get("elevationUnit") == "feet"
    assert root.find(".//{*}ProfAlign") is None  # it would present the ground as a design profile
    profile = np.reshape(parse_numbers(root.find(".//{*}ProfSurf/{*}PntList2D")), (-1, 2)) * foot_m
    assert np.interp([0, 100, 258], *profile.T) == pytest.approx([20, 25, 27.5], abs=0.03)


def test_dxf_declares_crs_and_centres_viewport_on_site():
    layers = make_curved_road_layers()
    drawing = ezdxf.read(io.StringIO(serialize_dxf(layers).decode()))
    assert drawing.modelspace().get_geodata().get_crs() == (layers.roads.crs.to_epsg(), True)
    view = drawing.viewports.get("*Active")[0].dxf
    west, south, east, north = layers.boundary.total_bounds
    assert (view.center.x, view.center.y) == pytest.approx(((west + east) / 2, (south + north) / 2))
    assert north - south < view.height < 2 * max(east - west, north - south)


def test_dxf_has_one_polyline_with_bulge_and_declares_unit():
    drawing = ezdxf.read(io.StringIO(serialize_dxf(make_curved_road_layers()).decode()))
    (road,) = drawing.modelspace().query("LWPOLYLINE[layer ? 'roads.*']")
    expected_vertices = [(0, 0, 0), (100, 0, math.tan(math.pi / 8)), (150, 50, 0), (150, 130, 0)]
    vertices = np.array(road.get_points("xyb")) - (EASTING, NORTHING, 0)
    assert vertices == pytest.approx(np.array(expected_vertices), abs=1e-6)
    assert drawing.units == ezdxf.units.M


def sample_entity_points(entity):
    """Return points on a LINE or ARC `entity`. ezdxf's paths are Bézier curves with centimetre errors."""
    points = entity.flattening(0.001) if entity.dxftype() == "ARC" else (entity.dxf.start, entity.dxf.end)
    return [(point.x, point.y) for point in points]


def test_exported_arcs_are_within_5_cm_of_roads(design_layers):
    drawing = ezdxf.read(io.StringIO(serialize_dxf(design_layers).decode()))
    polylines = drawing.modelspace().query("*[layer ? 'roads.*']")
    alignments = ElementTree.fromstring(serialize_landxml(design_layers)).findall(".//{*}Alignment")
    for road, polyline, alignment in zip(design_layers.roads.geometry, polylines, alignments, strict=True):
        flattened = shapely.MultiLineString(
            [sample_entity_points(entity) for entity in polyline.virtual_entities()]
        )
        assert shapely.hausdorff_distance(flattened, road, densify=0.5) < 0.05
        assert float(alignment.get("length")) == pytest.approx(flattened.length, abs=0.05)
        is_straight = np.array([entity.dxftype() == "LINE" for entity in polyline.virtual_entities()])
        assert not (is_straight[1:] & is_straight[:-1]).any()  # every bend is an arc, not chords
    assert any(polyline.has_arc for polyline in polylines)


def test_contours_of_ramp_are_straight_with_round_interval():
    contour_frame = generate_contours(RAMP_DEM, box(5, 5, 295, 295))
    assert contour_frame["height_m"].tolist() == list(range(21, 35))
    assert contour_frame.centroid.x.tolist() == pytest.approx(list(range(20, 300, 20)))


def test_figure_and_map_show_relaxed_rule_and_grades(design_layers):
    summary = design_layers.summary | {"relaxed": {"max_grade": 0.1}}
    summary["rules"] = summary["rules"] | {"max_grade": 0.125}
    layers = replace(design_layers, summary=summary, roads=design_layers.roads.assign(grade=0.117))
    assert "grade up to 12.5% in place of 10%" in sentences.format_relaxed_rules(layers)
    figure = plan_figure.draw_plan(layers, Figure().add_subplot()).figure
    figure_text = " ".join(" ".join(artist.get_text().split()) for artist in figure.findobj(Text))
    for output_text in (figure_text, build_map(layers).get_root().render()):
        assert "12.5% in place of 10%" in output_text
        assert "11.7%" in output_text
