"""A drawing's declared CRS, and data that it stores but does not display."""

import ezdxf
import pytest
from pyproj import CRS

from cdgeo.site import read_site
from tests.site.samples import ORIGIN, UTM, assert_matches_sample, expect_input_error, expect_warnings
from tests.site.test_drawings import DrawingBuilder

ALIAS = '<Alias id="{}" type="{}"><ObjectId>X</ObjectId><Namespace>EPSG Code</Namespace></Alias>'
AUTOCAD_CRS_XML = (
    "<Dictionary>" + ALIAS.format(6326, "Datum") + ALIAS.format(CRS(UTM).to_epsg(), "CoordinateSystem")
)


def save_drawing(drawing, definition=None, **geodata_attributes):
    if definition:
        drawing.doc.modelspace().new_geodata(geodata_attributes).coordinate_system_definition = definition
    drawing.doc.saveas(drawing.path)
    return drawing.path


@pytest.mark.parametrize("definition", [AUTOCAD_CRS_XML, CRS(UTM).to_wkt("WKT1_ESRI"), UTM])
def test_dxf_uses_crs_from_geodata(tmp_path, definition):
    assert_matches_sample(read_site(save_drawing(DrawingBuilder(tmp_path), definition)))


def test_dxf_uses_crs_from_sidecar_prj(tmp_path):
    (tmp_path / "plan.prj").write_text(CRS(UTM).to_wkt("WKT1_ESRI"))
    assert_matches_sample(read_site(save_drawing(DrawingBuilder(tmp_path))))


def test_crs_option_does_not_override_plausible_declared_crs(tmp_path):
    with expect_warnings("so it was not read in WGS 84 / UTM zone 1N"):
        assert_matches_sample(read_site(save_drawing(DrawingBuilder(tmp_path), UTM), crs="EPSG:32601"))


def test_implausible_or_unknown_declared_crs_is_ignored(tmp_path):
    with expect_warnings("British National Grid, but lies far outside"):
        assert_matches_sample(read_site(save_drawing(DrawingBuilder(tmp_path), "EPSG:27700"), crs=UTM))
    with expect_warnings("'Mine grid 7'"), expect_input_error("Name it with --crs"):
        read_site(save_drawing(DrawingBuilder(tmp_path), "<Name>Mine grid 7</Name>"))


def test_local_grid_drawing_is_translated_and_rotated_by_tie_point(tmp_path):
    drawing = DrawingBuilder(tmp_path, units=4, scale=1000, origin=(0, 0))
    for entity in drawing.space:
        entity.rotate_z(0.5).translate(7000, 2000, 0)
    north = ezdxf.math.Vec2(0, 1).rotate(0.5)
    path = save_drawing(
        drawing,
        UTM,
        coordinate_type=1,
        design_point=(7000, 2000),
        reference_point=ORIGIN,
        north_direction=north,
    )
    with expect_warnings("by a tie at one point"):
        assert_matches_sample(read_site(path))


def test_unknown_entity_type_is_skipped_with_warning(tmp_path):
    path = save_drawing(DrawingBuilder(tmp_path), UTM)
    wall = "  0\nAEC_WALL\n  5\nABCD\n100\nAcDbEntity\n  8\nA-WALL\n100\nAecDbWall\n"
    path.write_text(path.read_text().replace("\nENTITIES\n", f"\nENTITIES\n{wall}", 1))
    with expect_warnings("AEC_WALL"):
        assert_matches_sample(read_site(path))


@pytest.mark.parametrize("method_name", ["add_polyline2d", "add_polyline3d"])
def test_fitted_polyline_excludes_control_points(tmp_path, method_name):
    drawing = DrawingBuilder(tmp_path, omit_role="road")
    line = getattr(drawing.space, method_name)([], dxfattribs={"layer": "road"})
    for x, y, flag in [(100, 300, 16), (100, 100, 8), (400, 100, 8), (400, 300, 16)]:
        line.append_vertices(drawing.transform_points((x, y)), dxfattribs={"flags": flag})
    assert read_site(save_drawing(drawing, UTM)).roads.length.sum() == pytest.approx(300, rel=1e-3)
