"""Reading a saved plan, with and without the edits that a user makes in QGIS."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from shapely import LineString, Point, box

import cdgeo
from cdgeo.model.work_item import WORK_KINDS, WorkKind
from tests.site.samples import (
    ORIGIN,
    UTM,
    expect_input_error,
    expect_warnings,
    make_sample_frame,
    save_frame,
    to_sample_xy,
)

RELEASED = Path(__file__).parents[1] / "released"
KILN, MILL = box(700, 100, 760, 200), box(700, 400, 760, 500)
ROADS = [[(5, 300), (100, 300)], [(100, 300), (697, 150)], [(100, 300), (697, 450)]]
BARRIER_LINE = LineString([(200, 300), (600, 300)])


def make_layer(geometries, **columns):
    shapes = [LineString(item) if isinstance(item, list) else item for item in geometries]
    return gpd.GeoDataFrame(
        columns, range(len(shapes)), geometry=gpd.GeoSeries(shapes, crs=UTM).translate(*ORIGIN)
    )


def make_targets(points=((697, 150), (697, 450)), name=("Kiln", "Mill"), gap_m=3.0, **columns):
    return make_layer(map(Point, points), name=name, unique_m=600.0, warning_s=43.0, gap_m=gap_m, **columns)


def make_roads(**columns):
    fields = {"kind": ["shared", "private", "private"], "serves": ["Kiln, Mill", "Kiln", "Mill"]}
    return make_layer(ROADS, **fields, length_m=100.0, cost=100.0, **columns)


def make_closures(**columns):
    return make_layer([Point(50, 300)], **columns)


@pytest.fixture
def write_plan(tmp_path):
    """A function that writes a result with the given layers replaced, or deleted if they are None."""

    def write_layers(rename=str, file_name="design.gpkg", **replaced):
        layers = {
            "roads": make_roads(status=["existing", "new", "existing"], id=[None, "R7", None]),
            "targets": make_targets(),
            "starts": make_layer([Point(5, 300)], name="Gate"),
            "junctions": make_layer([Point(100, 300)], reveals="Kiln, Mill"),
            "shortcuts": make_layer([[(650, 400), (700, 200)]], target="Kiln", offroad_s=9.0),
            "barrier_lines": make_layer([BARRIER_LINE], id="L4", stage=2),
            "perimeter": make_layer([[(0, 0), (300, 0)]], length_m=300.0),
            "boundary": make_layer([box(0, 0, 800, 600)]),
            "exclusions": make_layer([KILN, MILL], drivable=False, outline_of=["Kiln", "Mill"]),
        }
        for name, frame in (layers | replaced).items():
            if frame is not None:
                save_frame(frame, tmp_path / file_name, layer=rename(name))
        return tmp_path / file_name

    return write_layers


def assert_geometries(layer, expected):
    assert len(layer) == len(expected)
    assert (shapely.hausdorff_distance(to_sample_xy(layer).to_numpy(), expected) < 0.01).all()


@pytest.mark.parametrize(
    "rename",
    [str, str.upper, "design_{}".format, "design — {}".format, "{}_copy".format, "Gate roads {} v2".format],
)
def test_plan_with_renamed_layers_is_read_whole(write_plan, rename):
    site = cdgeo.read_site(write_plan(rename))
    assert site.plan_path and site.exclusions.empty and len(site.boundary) == 1
    assert site.roads["item"].tolist() == ["", "R7", ""]
    assert site.obstacle_items.drop(columns="geometry").to_numpy().tolist() == [
        ["barrier_line", "L4", 2, False]
    ]
    assert_geometries(site.obstacle_items, [BARRIER_LINE])
    assert_geometries(site.targets, [KILN, MILL])


def test_plan_with_deleted_and_added_layers_is_recognised(write_plan):
    fences = make_layer([[(300, 0), (300, 100)]])
    site = cdgeo.read_site(write_plan(shortcuts=None, junctions=None, barrier_lines=None, fences=fences))
    assert site.plan_path and site.obstacle_items.empty and len(site.exclusions) == 1


def test_plan_given_as_roads_does_not_make_site_a_saved_plan(write_plan, tmp_path):
    site = cdgeo.read_site(save_frame(make_sample_frame(), tmp_path / "site.gpkg"), roads=write_plan())
    assert not site.plan_path and site.roads["proposed"].tolist() == [False, True, False]
    assert site.obstacle_items.empty and site.obstacle_items.crs == site.crs
    assert site.obstacle_items.columns.tolist() == ["kind", "item", "stage", "keep", "geometry"]
    assert "snap_point" not in {*site.targets, *site.starts}


@pytest.mark.parametrize("release", ["7519cc7", "3753981", "bdbc175"])
def test_released_geopackage_and_kml_have_same_work_items(release):
    package, kml = (cdgeo.read_site(RELEASED / release / f"design/design.{end}") for end in ("gpkg", "kml"))
    assert package.plan_path and kml.plan_path
    assert package.closures["proposed"].all() and kml.closures["proposed"].all()
    assert package.roads["proposed"].tolist() == kml.roads["proposed"].tolist()
    assert len(package.obstacle_items) == (18 if release == "bdbc175" else 0)
    assert package.obstacle_items.drop(columns="geometry").equals(kml.obstacle_items.drop(columns="geometry"))


def test_status_synonyms_ignore_case_and_spaces(write_plan):
    site = cdgeo.read_site(write_plan(roads=make_roads(status=["As-built", " Proposed ", "PLANNED"])))
    assert site.roads["proposed"].tolist() == [False, True, True]


@pytest.mark.parametrize("status", ["phase 2", "?"])
def test_unknown_status_in_plan_is_quoted_in_error(write_plan, status):
    with expect_input_error("gpkg:roads is .* new, proposed or planned .* existing") as error:
        cdgeo.read_site(write_plan(roads=make_roads(status=["existing", status, "new"])))
    assert repr(status) in str(error.value)


def test_unknown_status_in_foreign_layer_means_existing(write_plan):
    with expect_warnings("were replaced"):
        site = cdgeo.read_site(write_plan(), roads=make_layer(ROADS, status=["paved", "Planned", None]))
    assert site.roads["proposed"].tolist() == [False, True, False]


def test_road_with_empty_status_is_new_with_warning(write_plan):
    with expect_warnings("1 of the roads"):
        site = cdgeo.read_site(write_plan(roads=make_roads(status=["existing", None, "existing"])))
    assert site.roads["proposed"].tolist() == [False, True, False]


def test_early_design_on_bare_ground_has_proposed_roads(write_plan):
    assert cdgeo.read_site(write_plan(roads=make_roads())).roads["proposed"].all()


def test_only_road_added_to_evaluation_is_new(write_plan):
    roads = make_roads(oneway=False)
    assert "proposed" not in cdgeo.read_site(write_plan(roads=roads)).roads
    with expect_warnings("1 of the roads"):
        site = cdgeo.read_site(
            write_plan(roads=pd.concat([roads, make_layer([[(50, 300), (50, 400)]])], ignore_index=True))
        )
    assert site.roads["proposed"].tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({}, {"proposed": True}),
        ({"id": 3, "keep": "yes"}, {"proposed": True, "keep": True, "item": "3"}),
        (
            {"reason": "warning", "kind": " Gate"},
            {"proposed": True, "reason": "warning", "closure_kind": "gate"},
        ),
        ({"reason": "given", "kind": "gate"}, {"closure_kind": "gate"}),
        ({"reason": "given", "status": "new"}, {"proposed": True}),
        ({"status": "Built", "kind": "fixed"}, {"closure_kind": "fixed"}),
    ],
)
def test_closure_in_plan_is_proposed_unless_given_or_existing(write_plan, columns, expected):
    closures = cdgeo.read_site(write_plan(closures=make_closures(**columns))).closures
    assert closures.drop(columns=["name", "geometry"]).iloc[0].to_dict() == expected


def test_unknown_closure_kind_is_quoted_in_error(write_plan):
    with expect_input_error("'bollard'. Write fixed or gate"):
        cdgeo.read_site(write_plan(closures=make_closures(kind="bollard")))


@pytest.mark.parametrize(("stage", "expected"), [(None, 1), (" ", 1), ("2", 2), (2.0, 2), ("3.0", 3)])
def test_stage_is_parsed_as_integer(write_plan, stage, expected):
    stages = cdgeo.read_site(
        write_plan(barrier_lines=make_layer([BARRIER_LINE], stage=stage))
    ).obstacle_items["stage"]
    assert stages.tolist() == [expected] and stages.dtype.kind == "i"


@pytest.mark.parametrize("stage", [0, -1, 1.5, "later"])
def test_invalid_stage_is_quoted_in_error(write_plan, stage):
    with expect_input_error(f"barrier_lines is '{stage}'"):
        cdgeo.read_site(write_plan(barrier_lines=make_layer([BARRIER_LINE], stage=stage)))


def test_obstacle_items_are_reprojected_lines_that_leave_site_unchanged(write_plan):
    distant_area = box(3000, 0, 3100, 100)
    lines = make_layer([distant_area, None], keep=True).to_crs(4326)
    with expect_warnings("no geometry", "no boundary"):
        site = cdgeo.read_site(write_plan(barrier_lines=lines, boundary=None))
        expected = cdgeo.read_site(write_plan(file_name="other.gpkg", barrier_lines=None, boundary=None))
    assert site.crs == expected.crs and site.boundary.equals(expected.boundary)
    assert site.obstacle_items.geom_type.tolist() == ["LineString"] and site.obstacle_items["keep"].all()
    assert_geometries(site.obstacle_items, [distant_area.boundary])


def test_point_among_barrier_lines_is_rejected(write_plan):
    with expect_input_error("barrier line must be a line, but .* number 2 .* is a point"):
        cdgeo.read_site(write_plan(barrier_lines=make_layer([BARRIER_LINE, Point(300, 200)])))


def test_added_work_kind_is_read_from_its_layer(write_plan, monkeypatch):
    monkeypatch.setitem(
        WORK_KINDS, "boulder", WorkKind("boulder", "boulders", "K", "closure", "each", "obstacle")
    )
    site = cdgeo.read_site(write_plan("plan_{}".format, boulders=make_layer([Point(300, 200)])))
    assert site.obstacle_items["kind"].tolist() == ["barrier_line", "boulder"]


@pytest.mark.parametrize("prefix", ["", "design_"])
def test_barrier_lines_with_user_role_are_not_items(write_plan, prefix):
    path = write_plan(f"{prefix}{{}}".format)
    for options in (
        {"exclusions": f"{path}|layername={prefix}barrier_lines"},
        {"roles": {"barrier_lines": "exclusion"}},
        {"roles": {f"{prefix}barrier_lines": "exclusion"}},
    ):
        site = cdgeo.read_site(path, **options)
        assert site.obstacle_items.empty
        assert_geometries(site.exclusions, [BARRIER_LINE])


@pytest.mark.parametrize("gap_m", [3.0, np.nan])
@pytest.mark.parametrize(
    ("target_names", "outline_names"),
    [
        (["Furnace", "Mill"], ["Kiln", "Mill"]),
        (["Mill", "Kiln"], ["Kiln", "Mill"]),
        (["Kiln", "Mill"], ["Furnace", "Kiln"]),
    ],
)
def test_renamed_target_keeps_its_outline_and_door(write_plan, target_names, outline_names, gap_m):
    path = write_plan(
        targets=make_targets(name=target_names, gap_m=gap_m),
        exclusions=make_layer([KILN, MILL], outline_of=outline_names),
        doors=make_layer([Point(700, 150)], target="Kiln"),
    )
    site = cdgeo.read_site(path)
    assert_geometries(site.targets, [KILN, MILL])
    assert site.exclusions.empty and site.doors["target"].tolist() == target_names[:1]


@pytest.mark.parametrize(("name", "x", "gap_m"), [("Kiln", 660, 40), ("Mill", 660, 40), ("Furnace", 692, 3)])
def test_distant_or_slightly_moved_target_keeps_its_outline(write_plan, name, x, gap_m):
    site = cdgeo.read_site(write_plan(targets=make_targets([(x, 150)], [name], gap_m)))
    assert_geometries(site.targets, [KILN])
    assert_geometries(site.exclusions, [MILL])


@pytest.mark.parametrize(("name", "x", "gap_m"), [("Kiln", 640, 3), ("Mill", 690, 0), ("Mill", 690, np.nan)])
def test_outline_of_moved_or_deleted_target_stays_an_obstacle(write_plan, name, x, gap_m):
    path = write_plan(targets=make_targets([(x, 150)], [name], gap_m), doors=make_layer([Point(700, 150)]))
    with expect_warnings("no longer targets"):
        site = cdgeo.read_site(path)
    assert_geometries(site.targets, [Point(x, 150)])
    assert_geometries(site.exclusions, [KILN, MILL])


def test_first_release_outlines_are_matched_by_name(write_plan):
    pond = box(690, 210, 720, 230)
    site = cdgeo.read_site(
        write_plan(exclusions=make_layer([pond, KILN, MILL], name=["Pond", "Kiln", "Mill"]))
    )
    assert_geometries(site.targets, [KILN, MILL])
    assert_geometries(site.exclusions, [pond])


def test_offsets_restore_original_points_and_snap_points_are_stored_points(write_plan):
    targets = make_targets(gap_x_m=[None, -3.0], gap_y_m=[None, 0.0])
    starts = make_layer([Point(5, 300)], gap_x_m=0.0, gap_y_m=-2.0)
    site = cdgeo.read_site(write_plan(targets=targets, starts=starts))
    assert_geometries(site.targets, [KILN, Point(694, 450)])
    assert_geometries(site.starts, [Point(5, 298)])
    for layer, expected in (
        (site.targets, [Point(697, 150), Point(697, 450)]),
        (site.starts, [Point(5, 300)]),
    ):
        assert layer["snap_point"].dtype == object
        assert_geometries(gpd.GeoDataFrame(geometry=layer["snap_point"].tolist(), crs=site.crs), expected)


def test_invalid_offset_is_quoted_in_error(write_plan):
    with expect_input_error("gap_x_m of target number 1 .* is 'east'"):
        cdgeo.read_site(write_plan(targets=make_targets(gap_x_m="east")))
