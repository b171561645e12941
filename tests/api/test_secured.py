"""The aim "secured": one budget for roads, closures and barrier lines, and its schedule of works."""

import csv
import io
import math
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from shapely import box
from typer.testing import CliRunner

import cdgeo
from cdgeo.cli import app
from cdgeo.errors import InputError, NoLayoutError
from cdgeo.export.webmap.page import render_map_html
from cdgeo.storage.save import serialize_works_csv
from tests import tiny
from tests.local_sites import build_local_site
from tests.network.sites import make_road_site

pytestmark = pytest.mark.filterwarnings("ignore::cdgeo.CdgeoWarning")

DATA = Path(__file__).parents[2] / "data"
FAST_TUNING = {"rounds.work": 2000, "secured.attempts": 2, "secured.steps": 4}
QUICK = {"aim": "secured", "tuning": FAST_TUNING, **tiny.QUICK}
PRICES = {"currency": "EUR", "road_m": 1000, "barrier_line_m": 400, "closure": 8000, "gate": 30000}


@pytest.fixture(scope="module")
def campus():
    return cdgeo.read_site(DATA / "campus.geojson")


@pytest.fixture(scope="module")
def plan(campus):
    with warnings.catch_warnings(action="ignore"):
        return cdgeo.design(campus, warning="10s", prices=PRICES, **QUICK | {"cell": 8, "restarts": 2})


def evaluate_without_item(campus, plan, item_id):
    roads, closures, lines = (
        frame[frame["id"].fillna("") != item_id] for frame in (plan.roads, plan.closures, plan.barrier_lines)
    )
    edited = cdgeo.Site(
        boundary=campus.boundary,
        exclusions=[campus.exclusions, lines],
        starts=campus.starts,
        targets=campus.targets,
        doors=campus.doors,
        places=campus.places,
        roads=pd.concat([roads.assign(role="road"), closures.assign(role="closure")], ignore_index=True),
    )
    try:
        return cdgeo.evaluate(edited, secure=None).offroad
    except InputError:
        return math.nan


def test_secured_time_and_without_s_match_reevaluation(campus, plan):
    assert plan.secured >= 10
    assert evaluate_without_item(campus, plan, "none") == pytest.approx(plan.secured, rel=0.02)
    assert {"road", "barrier_line"} <= set(plan.works["kind"]) and len(plan.closures)
    expected = [evaluate_without_item(campus, plan, item) for item in plan.works["id"]]
    assert plan.works["without_s"].tolist() == pytest.approx(expected, rel=0.03, abs=0.05, nan_ok=True)


def test_price_sums_work_items_and_excludes_existing_roads(plan):
    new_roads = plan.roads[plan.roads["status"] == "new"]
    gate_count = (plan.closures["kind"] == "gate").sum()
    expected_price = 1000 * new_roads["cost"].sum() + 400 * plan.barrier_lines["length_m"].sum()
    expected_price += 30000 * gate_count + 8000 * (len(plan.closures) - gate_count)
    assert (plan.price, plan.works["price"].sum(), 1000 * plan.total_cost) == pytest.approx(
        (expected_price,) * 3
    )
    assert plan.summary["currency"] == "EUR"


def test_work_items_are_labelled_and_located_by_site_names(campus, plan):
    ids = [*plan.roads["id"].dropna().unique(), *plan.closures["id"], *plan.barrier_lines["id"]]
    assert sorted(ids) == sorted(plan.works["id"])
    assert "".join(dict.fromkeys(plan.works["id"].str[0])) == "RBL"
    assert plan.works["stage"].is_monotonic_increasing
    layers = campus.roads, campus.exclusions, campus.targets, campus.places
    names = [name for layer in layers for name in layer["name"]]
    assert all(any(name and name in location for name in names) for location in plan.works["where"])
    html = render_map_html(plan.explore()).decode()
    plot_labels = {text.get_text() for text in plan.plot().texts}
    assert all(f"<b><bdi>{item}</bdi></b>. " in html and item in plot_labels for item in ids)


def test_design_without_prices_uses_cost_weights_and_has_no_price():
    link = [(100, 250), (250, 250), (250, 0)]
    site = make_road_site(
        [[(0, 0), (100, 0)], [(100, 0), (100, 300)], [(100, 0), (300, 0)], link], [(100, 300), (300, 0)]
    )
    plan = cdgeo.design(site, new_roads=False)
    assert plan.total_cost == pytest.approx(
        plan.cost + 10 * len(plan.closures) + plan.summary["barrier_line_m"] / 2
    )
    assert len(plan.closures) and plan.price is None and "currency" not in plan.summary
    assert plan.works["price"].isna().all()


def test_secured_aim_costs_no_more_than_both_or_offroad_aims():
    site, both_options = tiny.build_site(), QUICK | {"aim": "both"}
    plan = cdgeo.design(site, warning="18s", **QUICK)
    both_plan = cdgeo.design(site, warning="20s", secure="18s", **both_options)
    offroad_plan = cdgeo.design(site, warning="18s", secure=None, **both_options | {"aim": "offroad"})
    assert plan.secured >= 18
    assert plan.total_cost <= 1.002 * min(both_plan.total_cost, offroad_plan.total_cost)


def test_secured_aim_routes_behind_buildings_to_shorten_barrier_lines():
    """The road to T1 may pass north or south of a row. South is a little shorter, but beside T2's road."""
    buildings = [box(-200, 2, 190, 16)]
    site = build_local_site(box(-300, -50, 300, 50), [(-290, -20)], [(210, 0), (290, -40)], buildings)
    options = QUICK | {"warning": "28s", "cell": 6, "restarts": 4, "rules": cdgeo.RoadRules(max_winding=1.15)}
    plan = cdgeo.design(site, out_crs=site.crs, **options)
    approach = plan.roads[plan.roads["serves"] == "T1"].union_all()
    assert approach.intersection(box(-100, 16, 100, 50)).length > 190
    assert plan.summary["barrier_line_m"] < 150


def test_secured_sweep_starts_at_existing_is_monotonic_and_matches_design(campus, tmp_path):
    options = QUICK | {"prices": PRICES, "cell": 12, "tuning": FAST_TUNING | {"secured.steps": 3}}
    checkpoint = tmp_path / "sweep.checkpoint"
    result = cdgeo.sweep(campus, budgets="€30k,€120k,€400k", checkpoint=checkpoint, **options)
    table = result.table
    assert table["budget"].tolist() == [0, 30, 120, 400] and (table["price"] <= 1000 * table["budget"]).all()
    assert table["secured_s"].is_monotonic_increasing
    assert table["secured_s"].iloc[-1] > 2 * table["secured_s"][0]
    assert table["secured_s"][0] == pytest.approx(cdgeo.evaluate(campus, secure=None).offroad)
    assert result.plot().get_xlabel() == "Price of the works, in EUR"
    result.save(tmp_path)
    assert "Price of the works, in EUR" in (tmp_path / "map.html").read_text("utf-8")

    stored_bytes = checkpoint.read_bytes()
    resumed_table = cdgeo.sweep(campus, budgets="€120k", checkpoint=checkpoint, **options).table
    assert checkpoint.read_bytes() == stored_bytes
    single_plan = cdgeo.design(campus, budget="€120k", **options)
    assert (resumed_table["secured_s"][1], single_plan.secured) == pytest.approx((table["secured_s"][2],) * 2)


def test_secured_sweep_is_monotonic_on_slope_without_existing_roads(workdir):
    table = cdgeo.sweep(
        tiny.build_site(), budgets=list(np.linspace(900, 1800, 7)), dem="dem.tif", **QUICK
    ).table
    assert table["secured_s"].is_monotonic_increasing and table["secured_s"].nunique() > 2
    assert (table["total_cost"] <= table["budget"]).all()


def test_secured_aim_meets_each_target_response_time():
    plan = cdgeo.design(tiny.build_site(response_s=[6, 22, 6]), warning="0s", **QUICK)
    assert (plan.targets["secured_s"] >= plan.targets["response_s"]).all()


def test_secured_aim_without_new_roads_builds_only_closures_and_lines(campus):
    plan = cdgeo.design(campus, new_roads=False, **QUICK)
    assert "road" not in set(plan.works["kind"]) and plan.secured > 0.9 * plan.summary["warning_s"] > 7
    with pytest.raises(NoLayoutError, match=r"requested secured warning time.* of the required 60 s"):
        cdgeo.design(campus, new_roads=False, warning="60s", **QUICK)
    with pytest.raises(NoLayoutError, match=r"costs [\d,]+ EUR, which is over the budget"):
        cdgeo.design(campus, new_roads=False, warning="7s", budget="1000EUR", prices=PRICES, **QUICK)


def test_budget_limited_plan_reports_next_better_plan(campus):
    plan = cdgeo.design(campus, new_roads=False, budget="30000EUR", prices=PRICES, **QUICK)
    limit = plan.summary["limit"]
    assert (limit["cause"], limit["evidence"], limit["currency"]) == ("budget", "next_plan", "EUR")
    assert limit["next_secured_s"] > plan.secured
    assert limit["next_price"] == pytest.approx(1000 * limit["next_total_cost"])
    assert limit["next_price"] > 30000


def test_secured_aim_rejects_secure_option(campus):
    with pytest.raises(InputError, match="takes no --secure"):
        cdgeo.design(campus, aim="secured", secure="5s")


def test_plan_without_work_items_omits_budget_used(workdir):
    command = "design data/campus.geojson --no-new-roads --warning 1s --budget 2km --secure none"
    output = CliRunner().invoke(app, command.split(), catch_exceptions=False).stdout
    assert "Budget used" not in output and "Works" in output
    assert pd.read_csv("campus_design/works.csv").empty


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_works_csv_escapes_spreadsheet_formulas(delimiter):
    names = ["=1+1", '";=cmd|x\t=2\n@SUM(A1)', "Склад; +3"]
    plan = cdgeo.design(tiny.build_site(names=names), method="reattachment", secure=None, **tiny.QUICK)
    content = serialize_works_csv(plan.works)
    cells = [
        cell
        for row in csv.reader(io.StringIO(content.decode("utf-8-sig")), delimiter=delimiter)
        for cell in row
    ]
    assert not any(cell.strip(' "').startswith(("=", "+", "-", "@")) for cell in cells)
    assert content.startswith("\ufeff".encode()) and "Склад" in "".join(cells)
