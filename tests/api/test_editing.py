"""Editing, re-evaluating, warm-starting from, comparing and reporting on a saved plan."""

import io
import json
import shutil
from pathlib import Path

import ezdxf
import geopandas as gpd
import pandas as pd
import pyogrio
import pypdf
import pytest
import shapely
from shapely import LineString, box
from typer.testing import CliRunner

import cdgeo
from cdgeo.cli import app
from cdgeo.errors import CdgeoWarning, InputError, NoLayoutError
from cdgeo.export.document.report import render_report_pdf
from cdgeo.export.webmap.page import render_map_html
from tests.local_sites import build_local_site
from tests.network.sites import CRS, make_grid_site, make_road_site

pytestmark = pytest.mark.filterwarnings("ignore::cdgeo.CdgeoWarning")

QUICK = {"cell": 15, "restarts": 1, "tuning": {"rounds.work": 1500}}
PRICES = {"currency": "EUR", "road_m": 1000, "barrier_line_m": 400, "closure": 8000, "gate": 30000}
RELEASES_DIRECTORY = Path(__file__).parents[1] / "released"


def make_open_site():
    return build_local_site(
        box(-300, -200, 300, 200), [(-290, 0)], [(200, 120), (220, -110)], [box(-20, -30, 60, 30)]
    )


@pytest.fixture(scope="module", params=["bare", "built"])
def saved_design(request, tmp_path_factory):
    """A site, its plan, and the plan's output directory, which tests must not modify."""
    site = make_open_site() if request.param == "bare" else make_grid_site(1, size=4, is_busy=True)
    plan, directory = cdgeo.design(site, prices=PRICES, **QUICK), tmp_path_factory.mktemp("plans") / "first"
    plan.save(directory)
    return site, plan, directory


def edit_layer(directory, destination, layer, transform):
    if directory != destination:
        shutil.copytree(directory, destination, dirs_exist_ok=True)
    path = destination / "design.gpkg"
    pyogrio.write_dataframe(transform(gpd.read_file(path, layer=layer)), path, layer=layer)
    return path


def evaluate_new_roads(new_roads, obstacles=(), **options):
    """Evaluate an existing road to A, with `new_roads` that lead from it to B."""
    roads, others = [[(0, 0), (400, 0)], *new_roads], {"exclusions": list(obstacles)} if obstacles else None
    status = ["existing", *["New"] * len(new_roads)]
    site = make_road_site(roads, [(400, 0), new_roads[-1][-1]], site_kwargs=others, status=status)
    return cdgeo.evaluate(site, secure=None, out_crs=CRS, **options)


def test_unedited_plan_reproduces_metrics_without_violations(saved_design):
    _, plan, directory = saved_design
    reevaluated = cdgeo.evaluate(cdgeo.read_site(directory / "design.gpkg"), prices=PRICES, secure=None)
    assert "new" in set(plan.roads["status"]) and not plan.roads["keep"].any()
    assert reevaluated.cd == pytest.approx(plan.cd, rel=1e-4)
    assert reevaluated.price == pytest.approx(plan.price, rel=1e-4)
    assert sorted(reevaluated.works["id"]) == sorted(plan.works["id"]) and reevaluated.violations.empty


@pytest.mark.parametrize(
    ("new_roads", "rules", "expected_rule", "expected_xy"),
    [
        ([[(100, 0), (100, 200)]], {}, "width", (100, 100)),
        ([[(200, 0), (200, 150), (260, 150)]], {}, "min_radius", (200, 150)),
        ([[(200, 0), (400, 90)]], {"separation": None}, "junction_angle", (200, 0)),
        ([[(15, 0), (15, -200)]], {}, "junction_spacing", (15, 0)),
        ([[(360, 0), (360, 200)]], {"standoff": 60}, "standoff", (360, 0)),
        ([[(200, 0), (200, -12), (380, -12)]], {"min_radius": None}, "separation", (300, -12)),
        (
            [[(200, 0), (200, -200), (300, -200), (300, -60)]],
            {"min_radius": None, "max_detour": None},
            "max_winding",
            (220, -200),
        ),
        (
            [[(350, 0), (350, -90), (30, -90)]],
            {"min_radius": None, "max_winding": None},
            "max_detour",
            (235, -90),
        ),
    ],
)
def test_evaluate_reports_rule_and_location_of_violation(new_roads, rules, expected_rule, expected_xy):
    with pytest.warns(CdgeoWarning, match="violates a road rule: R1"):
        plan = evaluate_new_roads(new_roads, [box(80, 90, 120, 110)], rules=cdgeo.RoadRules(**rules))
    assert set(plan.violations["rule"]) == {expected_rule}
    assert plan.violations.distance(shapely.Point(expected_xy)).min() < 40


def test_proposed_roads_are_priced_and_exported_to_cad_with_ids(tmp_path):
    plan = evaluate_new_roads([[(200, 0), (200, 150)]], prices=PRICES)
    assert (plan.price, plan.summary["new_m"], plan.cost) == pytest.approx((150_000, 150, 550))
    plan.save(tmp_path, formats=["dxf", "landxml", "shp"])
    drawing = ezdxf.readfile(tmp_path / "design.dxf").modelspace()
    assert [entity.text for entity in drawing.query('MTEXT[layer=="works_ids"]')] == ["R1"]
    assert (tmp_path / "design.xml").read_text().count("<Alignment ") == 1
    assert cdgeo.evaluate(make_road_site([[(0, 0), (400, 0)]], [(400, 0)])).violations is None


def test_warm_start_with_short_search_preserves_cd(saved_design):
    site, plan, _ = saved_design
    redesigned = cdgeo.design(
        site, start_from=plan, seed=7, secure=None, **QUICK | {"tuning": {"rounds.work": 20}}
    )
    assert redesigned.cd > 0.97 * plan.cd


def test_kept_items_are_unchanged_and_count_against_budget(saved_design, tmp_path):
    site, plan, directory = saved_design
    longest_id = plan.roads.dropna(subset="id").sort_values("length_m")["id"].iloc[-1]
    path = edit_layer(
        directory, tmp_path, "roads", lambda roads: roads.assign(keep=roads["id"] == longest_id)
    )
    if plan.closures is not None:
        edit_layer(
            tmp_path, tmp_path, "closures", lambda closures: closures.assign(keep=closures["id"] == "B1")
        )
    redesigned = cdgeo.design(site, start_from=path, seed=3, prices=PRICES, **QUICK)
    kept, road = redesigned.roads[redesigned.roads["keep"]], plan.roads[plan.roads["id"] == longest_id]
    assert kept.union_all().hausdorff_distance(road.union_all()) < 0.01 and set(kept["status"]) == {"new"}
    assert kept["cost"].sum() == pytest.approx(road["cost"].sum(), rel=1e-4)
    assert redesigned.cost <= redesigned.summary["budget"] + 0.1
    assert redesigned.summary["budget"] == pytest.approx(plan.summary["budget"], rel=0.03)
    assert redesigned.cd > 0.9 * plan.cd
    if plan.closures is not None:
        kept_closures = redesigned.closures[redesigned.closures["keep"]]
        assert kept_closures.distance(plan.closures.geometry[0]).tolist() == pytest.approx([0], abs=0.01)
        assert redesigned.summary["before"]["cd_m"] == pytest.approx(plan.summary["before"]["cd_m"])
    with pytest.raises(NoLayoutError, match="The kept roads and closures cost"):
        cdgeo.design(site, start_from=path, budget="1m", **QUICK)


def test_warm_start_rejects_other_site_and_invalid_kept_road(tmp_path):
    plan = evaluate_new_roads([[(100, 0), (100, 200)]], [box(80, 90, 120, 110)])
    plan.save(tmp_path / "drawn")
    with pytest.raises(InputError, match=r"drawn, which is a plan for another site"):
        cdgeo.design(make_open_site(), start_from=tmp_path / "drawn")
    path = edit_layer(tmp_path / "drawn", tmp_path / "kept", "roads", lambda roads: roads.assign(keep=True))
    result = CliRunner().invoke(app, ["design", "--from", str(path), "-o", str(tmp_path / "out")])
    assert result.exit_code == 2 and "The kept road R1 of" in result.stderr and "width" in result.stderr


def test_compare_assesses_saved_and_edited_plans(saved_design, tmp_path):
    _, plan, directory = saved_design

    def add_spur(roads):
        start = roads.geometry[0].coords[0]
        spur = gpd.GeoDataFrame(geometry=[LineString([start, (start[0] + 3, start[1] + 4)])], crs=roads.crs)
        return pd.concat([roads, spur], ignore_index=True)

    edited = edit_layer(directory, tmp_path / "=edited", "roads", add_spur)
    comparison = cdgeo.compare(directory, plan, edited)
    table = comparison.table
    assert table["name"].tolist() == ["first", "Plan 2", "=edited"]
    assert table["secured_s"][:2].tolist() == pytest.approx([plan.secured] * 2)
    assert table["price"][0] == pytest.approx(plan.price)
    assert table["new_m"][2] == pytest.approx(table["new_m"][0] + 5, abs=0.1)
    comparison.save(tmp_path / "out")
    assert pd.read_csv(tmp_path / "out/comparison.csv")["name"][2] == "'=edited"
    assert (tmp_path / "out/map.html").read_text("utf-8").count("<option") == 3


def test_compare_warns_about_differences_and_reads_earlier_releases():
    new_roads = [[(200, 0), (200, 150)]]
    with pytest.warns(CdgeoWarning, match="differ in their speed, vehicle"):
        cdgeo.compare(evaluate_new_roads(new_roads), evaluate_new_roads(new_roads, speed=30, vehicle="truck"))
    directories = [RELEASES_DIRECTORY / "7519cc7/design", RELEASES_DIRECTORY / "3753981/design"]
    with pytest.warns(CdgeoWarning, match="differ in their sites"):
        table = cdgeo.compare(*directories, evaluate_new_roads(new_roads)).table
    expected = [
        json.loads((directory / "summary.json").read_text())["warning_s"] for directory in directories
    ]
    assert table["warning_s"][:2].tolist() == pytest.approx(expected, rel=0.01)
    for plans, message in (
        ((evaluate_new_roads(new_roads),), "two to 4"),
        (("nowhere", "else"), "nowhere does not exist"),
    ):
        with pytest.raises(InputError, match=message):
            cdgeo.compare(*plans)


def test_pdf_report_has_sections_work_items_and_vector_plan(saved_design):
    plan = saved_design[1]
    pages = pypdf.PdfReader(io.BytesIO(render_report_pdf(plan.layers))).pages
    text = " ".join(" ".join(page.extract_text() for page in pages).split())
    for expected in (
        "The works, in order",
        "Each target",
        "Whose trips change",
        "What is assumed",
        f"{plan.price:,.0f}",
    ):
        assert expected in text
    assert all(f" {item} " in text for item in plan.works["id"]) and "--" not in text
    assert not any(page.images for page in pages) and len(pages[0].get_contents().operations) > 1000


def test_outputs_keep_unicode_names_literal_and_replace_osm_ids():
    names = ["way/148475892", "Склад **1** <b>{nb}", "مخزن"]
    roads = [[(0, 0), (100, 0)], [(100, 0), (300, 0)], [(100, 0), (100, 200)], [(100, 0), (100, -200)]]
    site = make_road_site(roads, [(300, 0), (100, 200), (100, -200)], name=["", "Mill Lane", "", ""])
    site.targets["name"] = names
    plan = cdgeo.evaluate(site, title="Αποθήκη & Co")
    text = " ".join(
        page.extract_text() for page in pypdf.PdfReader(io.BytesIO(render_report_pdf(plan.layers))).pages
    )
    assert "Αποθήκη & Co" in text and names[1] in text
    assert any("\u0600" < c < "\u06ff" or c > "\ufe70" for c in text)
    for output in (text, render_map_html(plan.explore()).decode()):
        assert "Building 1 (Mill Lane)" in output and names[0] not in output
    assert plan.targets["name"].tolist() == names


@pytest.mark.parametrize(
    ("boundary", "expected"),
    [("Mill Works", "Mill Works"), ("Boundary", "North depot"), ("way/5", "North depot")],
)
def test_title_defaults_to_boundary_name_then_file_name(boundary, expected):
    site = make_road_site([[(0, 0), (400, 0)]], [(400, 0)])
    site.name, site.boundary["name"] = "north_depot", boundary
    assert cdgeo.evaluate(site, secure=None).summary["title"] == expected
