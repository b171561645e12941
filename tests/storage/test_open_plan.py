"""A saved plan opens whole: its work items as they now stand, and the assumptions that its user set."""

import json
import shutil
import stat
import sys
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyogrio
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from shapely import box

import cdgeo
from cdgeo.errors import CdgeoWarning, InputError
from cdgeo.model.work_item import WORK_KINDS, WorkKind
from cdgeo.storage.save import save_plan
from tests import tiny
from tests.local_sites import build_local_site
from tests.network.sites import make_grid_site, make_road_site

pytestmark = pytest.mark.filterwarnings("ignore::cdgeo.CdgeoWarning")

QUICK = {"cell": 15, "restarts": 1, "tuning": {"rounds.work": 1000}}
PRICES = {"currency": "EUR", "road_m": 1000, "barrier_line_m": 400, "closure": 8000, "gate": 30000}
METRICS = ["cd_m", "warning_s", "flat_out_s", "offroad_s", "secured_s", "barrier_line_m", "length_m", "price"]
RELEASES = Path(__file__).parents[1] / "released"


def save_without_images(plan, directory):
    save_plan(plan.layers, directory, overwrite=True, renderer=lambda *_: {})
    return directory


def evaluate_saved(directory, **options):
    return cdgeo.evaluate(cdgeo.read_site(directory / "design.gpkg"), **options)


def edit_layer(directory, name, transform):
    path = directory / "design.gpkg"
    pyogrio.write_dataframe(transform(gpd.read_file(path, layer=name)), path, layer=name)


def make_parallel_site():
    """Two roads 60 m apart, of which one is new, with a link between them."""
    roads = [[(0, 0), (100, 0)], [(100, 0), (100, 30), (500, 30)], [(100, 0), (100, -30), (500, -30)]]
    status = ["existing", "existing", "new", "existing"]
    return make_road_site([*roads, [(200, 30), (200, -30)]], [(504, 33), (500, -30)], status=status)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """The directory of a plan with a new road, a closure and barrier lines, which tests must not modify."""
    directory = save_without_images(
        cdgeo.evaluate(make_parallel_site(), secure=None), tmp_path_factory.mktemp("plan")
    )
    link = gpd.read_file(directory / "design.gpkg", layer="roads").query("59 < length_m < 61")
    gpd.GeoDataFrame(geometry=link.centroid).to_file(directory / "design.gpkg", layer="closures")
    return save_without_images(evaluate_saved(directory, prices=PRICES, secure="90%"), directory)


@pytest.fixture
def directory(original, tmp_path):
    return shutil.copytree(original, tmp_path / "plan")


@settings(max_examples=6, phases=[Phase.generate])
@given(
    seed=st.integers(0, 50),
    has_roads=st.booleans(),
    options=st.fixed_dictionaries(
        {},
        optional={"speed": st.sampled_from([30, 80]), "vehicle": st.just("truck"), "out_crs": st.just(3857)},
    ),
)
def test_saving_and_opening_changes_no_metric(tmp_path_factory, seed, has_roads, options):
    targets = [(200, 60 + seed), box(190, -130, 230, -90 + seed)]
    bare = build_local_site(box(-300, -200, 300, 200), [(-290, 0)], targets, [box(-20, -30, 60, 30)])
    site = make_grid_site(seed, size=4, is_busy=True) if has_roads else bare
    plan = cdgeo.design(site, prices=PRICES, seed=seed, **QUICK, **options)
    opened = evaluate_saved(save_without_images(plan, tmp_path_factory.mktemp("plan")))
    for name in METRICS:
        assert opened.summary[name] == pytest.approx(plan.summary[name], rel=0.005, abs=0.01), name
    columns = ["id", "kind", "quantity", "price", "stage", "without_s"]
    pd.testing.assert_frame_equal(opened.works[columns], plan.works[columns], rtol=0.02, atol=0.05)
    assert opened.targets["secured_s"].tolist() == pytest.approx(plan.targets["secured_s"].tolist(), rel=0.02)
    assert "saved_secured_s" not in opened.summary


def delete_row(frame, row, _):
    return frame.drop(index=row)


def move_row(frame, row, distance_m):
    return frame.set_geometry(frame.geometry.mask(frame.index == row, frame.translate(0, distance_m)))


def duplicate_row(frame, row, distance_m):
    return pd.concat([frame, move_row(frame, row, distance_m).loc[[row]]], ignore_index=True)


@settings(max_examples=8, phases=[Phase.generate])
@given(
    edits=st.lists(
        st.tuples(
            st.sampled_from(["closures", "barrier_lines"]),
            st.sampled_from([delete_row, move_row, duplicate_row]),
            st.integers(0, 20),
            st.floats(0.01, 10),
        ),
        min_size=1,
        max_size=3,
    )
)
def test_compare_agrees_with_evaluate_and_with_the_layers_after_an_edit(original, tmp_path_factory, edits):
    directory = shutil.copytree(original, tmp_path_factory.mktemp("edited") / "plan")
    for layer, edit, row, distance_m in edits:
        if row_count := pyogrio.read_info(directory / "design.gpkg", layer=layer)["features"]:
            edit_layer(directory, layer, lambda frame: edit(frame, row % row_count, distance_m))  # noqa: B023
    plan = evaluate_saved(directory)
    compared = cdgeo.compare(plan, directory).table.iloc[1]
    for name in "secured_s", "offroad_s", "warning_s", "new_m", "barrier_line_m", "price":
        assert compared[name] == pytest.approx(plan.summary[name]), name
    closures, lines = (
        gpd.read_file(directory / "design.gpkg", layer=name) for name in ("closures", "barrier_lines")
    )
    assert plan.price == pytest.approx(
        1000 * 430 + 8000 * len(closures) + 400 * lines.length.sum(), rel=0.002
    )
    assert plan.works["id"].is_unique and {*closures["id"], *lines["id"]} <= set(plan.works["id"])


def test_deleting_every_line_leaves_the_offroad_time_and_reports_the_change(directory):
    saved = json.loads((directory / "summary.json").read_text())
    edit_layer(directory, "barrier_lines", lambda lines: lines[:0])
    with pytest.warns(CdgeoWarning, match="was saved with a secured warning time of"):
        plan = evaluate_saved(directory)
    assert plan.secured == pytest.approx(saved["offroad_s"], rel=0.01) and plan.barrier_lines.empty
    assert plan.summary["saved_secured_s"] == saved["secured_s"] > 2 * plan.secured


def test_explicit_secure_adds_lines_in_later_stages_and_keeps_the_others(directory):
    edit_layer(directory, "barrier_lines", lambda lines: lines[:1].assign(id="north fence", stage=2))
    kept = gpd.read_file(directory / "design.gpkg", layer="barrier_lines")
    plan = evaluate_saved(directory, secure="25s")
    first, *added = plan.barrier_lines.itertuples()
    assert (first.id, first.stage) == ("north fence", 2) and first.geometry.equals_exact(
        kept.geometry[0], 0.001
    )
    assert added and min(line.stage for line in added) == 3 and plan.secured >= 25


def test_closure_keeps_the_id_and_the_kind_that_it_is_given(directory):
    edit_layer(directory, "closures", lambda closures: closures.assign(id="B7", kind="gate"))
    plan = evaluate_saved(directory)
    assert plan.works.set_index("id").loc["B7", ["kind", "price"]].tolist() == ["gate", 30000]
    assert plan.closures[["id", "kind"]].values.tolist() == [["B7", "gate"]]


def test_new_kind_of_obstacle_is_saved_opened_priced_and_assessed(directory, monkeypatch):
    monkeypatch.setitem(
        WORK_KINDS, "ditch", WorkKind("ditch", "ditches", "D", "barrier_line_m", "m", "obstacle")
    )
    expected = evaluate_saved(directory)
    expected.barrier_lines[["geometry"]].to_file(directory / "design.gpkg", layer="ditches")
    edit_layer(directory, "barrier_lines", lambda lines: lines[:0])
    plan = evaluate_saved(directory)
    assert (plan.secured, plan.price) == pytest.approx((expected.secured, expected.price), rel=0.005)
    assert plan.layers.other_work_layers["ditches"]["id"][0] == "D1" and "ditch" in set(plan.works["kind"])


def test_options_that_were_given_are_inherited_unless_they_are_given_again(tmp_path):
    plan = cdgeo.evaluate(make_parallel_site(), speed=80, vehicle="truck", rules=cdgeo.RoadRules(width=9))
    save_without_images(plan, tmp_path)
    summary = evaluate_saved(tmp_path, speed=40, rules=cdgeo.RoadRules(standoff=3)).summary
    assert (summary["speed_kmh"], summary["settings"]["vehicle"]) == (40, "truck")
    assert (summary["rules"]["width_m"], summary["rules"]["standoff_m"]) == (9, 3)


def test_option_that_was_not_given_follows_the_present_default(directory):
    summary = json.loads((directory / "summary.json").read_text())
    summary["settings"]["speed"] = "20km/h"  # as if that had been the default
    (directory / "summary.json").write_text(json.dumps(summary))
    assert evaluate_saved(directory).summary["speed_kmh"] == 50


def test_geopackage_keeps_its_assumptions_without_the_summary(directory):
    (directory / "summary.json").unlink()
    assert evaluate_saved(directory).summary["currency"] == "EUR"


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("settings", None),
        ("settings.prices", {"gate": 1}),
        ("given_options", 3),
        ("rules.width_m", "x"),
        ("format", 2),
    ],
)
def test_damaged_summary_is_named_with_its_key(directory, key, value):
    summary = json.loads((directory / "summary.json").read_text())
    *parents, name = key.split(".")
    (summary[parents[0]] if parents else summary)[name] = value
    (directory / "summary.json").write_text(json.dumps(summary))
    with pytest.raises(InputError, match=rf"summary\.json is damaged.*{name}`"):
        cdgeo.compare(directory, directory)


def test_truncated_summary_is_named(directory):
    (directory / "summary.json").write_text('{"format": 1, "comm')
    with pytest.raises(InputError, match=r"summary\.json is damaged"):
        evaluate_saved(directory)


def test_paths_are_relative_to_the_output_directory_and_a_lost_raster_is_an_error(workdir, tmp_path_factory):
    site = cdgeo.read_site(workdir / "site.geojson", roads="roads.geojson")
    plan = cdgeo.evaluate(site, dem=workdir / "dem.tif", secure=None)
    text = (save_without_images(plan, workdir / "plans/first") / "summary.json").read_text()
    assert str(workdir) not in text and json.loads(text)["settings"]["dem"] == "../../dem.tif"
    moved = shutil.copytree(workdir, tmp_path_factory.mktemp("moved") / "project")
    assert evaluate_saved(moved / "plans/first").cd == pytest.approx(plan.cd)
    (moved / "dem.tif").unlink()
    with pytest.raises(InputError, match=r"Cannot find '../../dem.tif'.*--dem"):
        evaluate_saved(moved / "plans/first")
    assert evaluate_saved(moved / "plans/first", dem="dem.tif").cd == pytest.approx(plan.cd)


def test_summary_outside_the_home_directory_does_not_name_it(workdir, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("HOME", str(workdir))
    plan = cdgeo.evaluate(tiny.build_site(with_roads=True), dem=workdir / "dem.tif", secure=None)
    directory = save_without_images(plan, tmp_path_factory.mktemp("elsewhere"))
    assert json.loads((directory / "summary.json").read_text())["settings"]["dem"] == "~/dem.tif"
    assert "grade" in evaluate_saved(directory).roads


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such permissions")
def test_overwriting_keeps_file_permissions(directory):
    (directory / "design.gpkg").chmod(0o600)
    save_without_images(evaluate_saved(directory), directory)
    assert stat.S_IMODE((directory / "design.gpkg").stat().st_mode) == 0o600


@pytest.mark.parametrize("release", sorted(RELEASES.glob("*/design")), ids=lambda path: path.parent.name)
def test_plan_of_each_release_is_priced_for_exactly_its_work_items(release):
    stored = json.loads((release / "summary.json").read_text())
    expected = 1000 * stored["new_m"] + 8000 * stored["closures"] + 400 * stored.get("barrier_line_m", 0)
    assert evaluate_saved(release, prices=PRICES).price == pytest.approx(expected, rel=0.001)
