"""Reading the visible content of CAD drawings as features."""

import ezdxf
import numpy as np
import pytest
import shapely
from ezdxf.math import Vec2
from ezdxf.render.mleader import ConnectionSide
from shapely import Point, box

from cdgeo.site import read_site
from cdgeo.site.projection import is_local_grid
from cdgeo.site.readers.cad import layers
from tests.site.samples import (
    FEATURES,
    ORIGIN,
    TARGETS,
    UTM,
    assert_matches_sample,
    expect_input_error,
    expect_warnings,
    get_role_frame,
    to_sample_xy,
)

HALL, SHED = box(200, 600, 260, 640), box(500, 600, 520, 620)


class DrawingBuilder:
    """A DXF drawing of the sample site, with any unit and origin, to which a test adds entities."""

    def __init__(self, directory, *, omit_role="", units=6, scale=1.0, origin=ORIGIN, in_block=False):
        self.path, self.scale, self.origin = directory / "plan.dxf", scale, origin
        self.doc = ezdxf.new("R2010", units=units)
        self.space = self.doc.blocks.new("SURVEY") if in_block else self.doc.modelspace()
        if in_block:
            self.doc.modelspace().add_blockref("SURVEY", (0, 0))
        for role, name, shape in (row for row in FEATURES if row[0] != omit_role):
            self.draw_shape(role, shape)
            if shape.geom_type == "Point":
                self.draw_label(role, (shape.x + 4, shape.y + 2), name)

    def transform_points(self, *points):
        return ((np.array(points, float) + self.origin) * self.scale).tolist()

    def draw_shape(self, layer, shape):
        if shape.geom_type == "Point":
            self.space.add_point(*self.transform_points(*shape.coords), dxfattribs={"layer": layer})
        for line in shapely.get_rings(shape) if shape.area else [shape] * (shape.length > 0):
            self.space.add_lwpolyline(self.transform_points(*line.coords), dxfattribs={"layer": layer})

    def draw_walls(self, layer, shape):
        corners = self.transform_points(*shape.exterior.coords)
        for index in (0, 2, 1, 3):
            self.space.add_line(corners[index], corners[index + 1], dxfattribs={"layer": layer})

    def draw_hatch(self, layer, *shapes):
        hatch = self.space.add_hatch(dxfattribs={"layer": layer})
        for ring in shapely.get_rings(shapes):
            hatch.paths.add_polyline_path(self.transform_points(*ring.coords))

    def draw_label(self, layer, point, text):
        attributes = {"layer": layer, "insert": self.transform_points(point)[0]}
        self.space.add_text(text, height=2 * self.scale, dxfattribs=attributes)

    def load_site(self, crs=UTM, fmt="asc", **options):
        self.doc.saveas(self.path, fmt=fmt)
        return read_site(self.path, crs=crs, **options)


def compute_areas(layer):
    return dict(zip(layer["name"], to_sample_xy(layer).area.round(), strict=True))


@pytest.mark.parametrize(("fmt", "in_block"), [("asc", False), ("bin", False), ("asc", True)])
def test_dxf_is_read_from_ascii_binary_and_block(tmp_path, fmt, in_block):
    assert_matches_sample(DrawingBuilder(tmp_path, in_block=in_block).load_site(fmt=fmt))


def test_r2000_unicode_escapes_are_decoded(tmp_path):
    drawing = DrawingBuilder(tmp_path)
    drawing.draw_shape("target", Point(300, 700))
    (position,) = drawing.transform_points((303, 700))
    drawing.space.add_mtext(r"{\fArial|b1;Склад}\P2", {"layer": "target", "insert": position})
    drawing.doc.dxfversion = "R2000"
    assert drawing.load_site().targets["name"].tolist() == [*TARGETS, "Склад 2"]


@pytest.mark.parametrize(("units", "scale", "name"), [(2, 1 / 0.3048, "feet"), (4, 1000, "millimetres")])
def test_declared_unit_is_converted_to_metres(tmp_path, units, scale, name):
    with expect_warnings(f"declares {name}, so it was converted"):
        assert_matches_sample(DrawingBuilder(tmp_path, units=units, scale=scale).load_site())


@pytest.mark.parametrize("units", [1, 4])
def test_implausible_declared_unit_is_overridden(tmp_path, units):
    with expect_warnings("only in its own unit, the metre"):
        assert_matches_sample(DrawingBuilder(tmp_path, units=units).load_site())


@pytest.mark.parametrize(("crs", "units", "scale"), [(None, 6, 1), (UTM, 2, 1 / 0.3048), (27700, 4, 1000)])
def test_local_grid_preserves_coordinates_and_lengths(tmp_path, crs, units, scale):
    drawing = DrawingBuilder(tmp_path, units=units, scale=scale, origin=(-150_000, 2000))
    with expect_warnings("on a local grid. It is 1,000 m across"):
        site = drawing.load_site(crs)
    assert is_local_grid(site.output_crs)
    assert site.boundary.area.sum() == pytest.approx(790_000, rel=1e-6)
    (expected_xy,) = drawing.transform_points((10, 400))
    assert site.starts.to_crs(site.output_crs).geometry[0].coords[0] == pytest.approx(expected_xy, abs=1e-3)
    assert site.targets["name"].tolist() == TARGETS


def test_local_grid_accepts_only_inputs_on_same_grid(tmp_path):
    (tmp_path / "more.csv").write_text("name,x,y\nPump,1300,1500\n")
    drawing = DrawingBuilder(tmp_path, omit_role="target", origin=(1000, 1000))
    site = drawing.load_site("local", targets=tmp_path / "more.csv")
    assert site.starts.distance(site.targets)[0] == pytest.approx(np.hypot(290, 100))
    with expect_input_error("all lack a CRS"):
        drawing.load_site("local", targets=get_role_frame("target"))
    with expect_input_error("only 1.00 m across.*millimetre"):
        DrawingBuilder(tmp_path, units=4, origin=(0, 0)).load_site(None)


@pytest.mark.parametrize("hide_method", ["freeze", "off"])
def test_hidden_layers_and_paper_space_are_skipped(tmp_path, hide_method):
    drawing = DrawingBuilder(tmp_path)
    getattr(drawing.doc.layers.add("Targets 2"), hide_method)()
    drawing.draw_shape("TARGETS 2", HALL)
    drawing.space.add_point(*drawing.transform_points((5, 5)), dxfattribs={"layer": "target", "invisible": 1})
    drawing.doc.paperspace().add_circle((0, 0), 5, dxfattribs={"layer": "target"})
    with expect_warnings("frozen or off: 'Targets 2'"):
        assert_matches_sample(drawing.load_site())


def test_annotations_are_skipped_and_multileader_names_feature(tmp_path):
    drawing = DrawingBuilder(tmp_path)
    attributes = {"layer": "exclusion"}
    dimension_points = drawing.transform_points((300, 20), (300, 0), (300, 800))
    drawing.space.add_linear_dim(*dimension_points, angle=90, dxfattribs=attributes).render()
    drawing.space.add_leader(drawing.transform_points((20, 20), (90, 700)), dxfattribs=attributes)
    leader = drawing.space.add_multileader_mtext(dxfattribs=attributes)
    leader.set_content("Canteen")
    leader.add_leader_line(ConnectionSide.left, [Vec2(drawing.transform_points((430, 320))[0])])
    leader.build(Vec2(drawing.transform_points((590, 200))[0]))
    site = drawing.load_site()
    assert_matches_sample(site)
    assert site.exclusions["name"].tolist() == ["Canteen", ""]


def test_nearest_label_names_feature_and_distant_label_is_ignored(tmp_path):
    drawing = DrawingBuilder(tmp_path)
    drawing.draw_label("target", (800, 150), "GL 1612.40")
    drawing.draw_label("target", (900, 440), "to be painted")
    drawing.draw_shape("target", Point(300, 700))
    drawing.draw_label("target", (300, 950), "DO NOT SCALE")
    drawing.draw_shape("target", SHED)
    drawing.draw_label("Annotation", (510, 610), "Shed")
    assert drawing.load_site().targets["name"].tolist() == [*TARGETS, "Target 4", "Shed"]


@pytest.mark.parametrize("role", ["target", "exclusion"])
@pytest.mark.parametrize("styles", ["walls", "shape hatch", "hatch walls", "hatch"])
def test_building_entities_merge_into_one_feature(tmp_path, role, styles):
    drawing = DrawingBuilder(tmp_path)
    for name, shape in {"Hall": HALL, "Shed": SHED}.items():
        for style in styles.split():
            getattr(drawing, f"draw_{style}")(role, shape)
        drawing.draw_label(role, shape.centroid.coords[0], name)
    features = getattr(drawing.load_site(), f"{role}s")
    assert len(features) == len(get_role_frame(role)) + 2
    assert compute_areas(features).items() >= {"Hall": 2400, "Shed": 400}.items()


def test_hatch_with_two_parts_and_hole_gives_two_features(tmp_path):
    drawing = DrawingBuilder(tmp_path, omit_role="target")
    drawing.draw_hatch("target", HALL.difference(box(220, 610, 230, 620)), SHED)
    assert sorted(compute_areas(drawing.load_site().targets).values()) == [400, 2300]


def test_adjacent_buildings_stay_separate_and_fence_gap_is_preserved(tmp_path):
    drawing = DrawingBuilder(tmp_path, omit_role="target")
    for shape in (SHED, box(520, 600, 550, 620)):
        drawing.draw_shape("target", shape)
    for side in ([(480, 609), (480, 580), (570, 580)], [(570, 580), (570, 640), (480, 640), (480, 612)]):
        drawing.draw_shape("fence", shapely.LineString(side))
    site = drawing.load_site()
    assert list(compute_areas(site.targets).values()) == [400, 600]
    assert to_sample_xy(site.exclusions).distance(Point(480, 610.5)).min() == pytest.approx(1.5, abs=0.01)


def test_small_block_becomes_one_feature_with_block_attributes(tmp_path):
    drawing = DrawingBuilder(tmp_path, omit_role="start")
    gate, tank = drawing.doc.blocks.new("GATE"), drawing.doc.blocks.new("TANK")
    for side in (-4, 4):
        gate.add_circle((0, side), 0.3)
    tank.add_circle((0, 0), 5, dxfattribs={"layer": "Symbols"})
    tank.add_line((-6, 0), (6, 0), dxfattribs={"layer": "Symbols"})
    gate_xy, tank_xy = drawing.transform_points((10, 400), (300, 700))
    drawing.space.add_blockref("GATE", gate_xy, {"layer": "start"}).add_attrib("GATE_NAME", "West")
    insert = drawing.space.add_blockref("TANK", tank_xy, {"layer": "target", "xscale": 2, "yscale": 2})
    for tag, value in {"HEIGHT": "12", "NAME": "Fuel", "RESPONSE_S": "45"}.items():
        insert.add_attrib(tag, value)
    site = drawing.load_site()
    assert site.starts["name"].tolist() == ["West"]
    assert to_sample_xy(site.starts)[0].distance(Point(10, 400)) < 0.01
    assert compute_areas(site.targets) == {**dict.fromkeys(TARGETS, 0), "Fuel": 314}
    assert site.targets["response_s"].dropna().tolist() == [45]


def test_arcs_and_mirrored_entities_use_world_coordinates(tmp_path):
    drawing = DrawingBuilder(tmp_path)
    (x, y), attributes = drawing.transform_points((300, 700))[0], {"layer": "exclusion"}
    drawing.space.add_lwpolyline([(x - 20, y, 1), (x + 20, y, 1)], "xyb", close=True, dxfattribs=attributes)
    drawing.space.add_circle((-x - 100, y), 20, dxfattribs={**attributes, "extrusion": (0, 0, -1)})
    circles = to_sample_xy(drawing.load_site().exclusions)[2:]
    assert circles.area.tolist() == pytest.approx([np.pi * 400] * 2, rel=0.002)
    assert circles.centroid.x.tolist() == pytest.approx([300, 400], abs=0.01)


def test_inner_of_two_nested_outlines_is_boundary(tmp_path):
    drawing = DrawingBuilder(tmp_path)
    drawing.draw_shape("Border", box(-100, -100, 1100, 900))
    with expect_warnings("two outlines"):
        assert_matches_sample(drawing.load_site())


@pytest.mark.parametrize("layer", ["WATER-MAIN", "Water lines", "GATE_VALVE", "C-ROAD-MARKINGS"])
def test_layer_name_with_disqualifying_word_has_no_role(tmp_path, layer):
    drawing = DrawingBuilder(tmp_path)
    drawing.draw_shape(layer, shapely.LineString([(300, 0), (300, 800)]))
    with expect_warnings(f"plan.dxf:{layer}: the name is not a role"):
        assert_matches_sample(drawing.load_site())


def test_unsupported_entities_and_xrefs_are_reported(tmp_path):
    drawing = DrawingBuilder(tmp_path)
    drawing.space.add_shape("PUMP")
    drawing.doc.add_xref_def("survey.dwg", "BASE")
    drawing.space.add_blockref("BASE", (0, 0))
    with expect_warnings("SHAPE (1)", "block 'BASE'"):
        assert_matches_sample(drawing.load_site())


def test_recursive_block_exceeds_depth_and_entity_limits(tmp_path, monkeypatch):
    drawing = DrawingBuilder(tmp_path)
    drawing.doc.blocks.new("LOOP").add_blockref("LOOP", (1, 1))
    drawing.space.add_blockref("LOOP", (0, 0))
    with expect_input_error("maximum nesting depth is 64"):
        drawing.load_site()
    monkeypatch.setattr(layers, "MAX_ENTITIES", 40)
    with expect_input_error("more than the maximum of 40 entities"):
        drawing.load_site()


def test_dxf_with_nan_coordinate_is_rejected(tmp_path):
    drawing = DrawingBuilder(tmp_path)
    drawing.space.add_point((np.nan, 0), dxfattribs={"layer": "target"})
    with expect_input_error("plan.dxf cannot be read .*not numbers"):
        drawing.load_site()


def test_spline_with_extreme_z_is_flattened_in_2d(tmp_path):
    drawing = DrawingBuilder(tmp_path)
    points = drawing.transform_points((300, 700), (320, 720), (340, 720), (360, 700))
    controls = [(*xy, z) for xy, z in zip(points, [0, 1e30, 0, 0], strict=True)]
    drawing.space.add_open_spline(controls, dxfattribs={"layer": "exclusion"})
    spline = to_sample_xy(drawing.load_site().exclusions)[2]
    assert spline.bounds == pytest.approx((300, 700, 360, 715), abs=0.02)


@pytest.mark.parametrize("crs", [27700, 3857])
def test_drawing_near_crs_origin_uses_local_grid(tmp_path, crs):
    with expect_warnings("but on a local grid"):
        assert is_local_grid(DrawingBuilder(tmp_path, origin=(1000, 1000)).load_site(crs).output_crs)
