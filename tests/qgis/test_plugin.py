"""Tests of the plugin and the stored styles in real QGIS. in_qgis.py runs the scenarios."""

import json
import re
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from PIL import Image

import cdgeo
from cdgeo.export import palette
from tests import tiny
from tests.export.layouts import EDITED_IDS, SPECIAL_CHARACTER_NAMES, TRIAL_SYMBOLS


def count_pixels(path, colour):
    return (np.asarray(Image.open(path).convert("RGB")) == tuple(bytes.fromhex(colour[1:]))).all(axis=2).sum()


def assert_succeeded(result):
    assert result["ok"] and not result["errors"], result["errors"]
    return result


def test_toolbox_lists_five_algorithms_with_help_texts(scenario_result):
    toolbox = scenario_result("list_algorithms")
    assert set(toolbox) == {
        "Design roads",
        "Evaluate roads",
        "Compare plans",
        "Budget sweep",
        "Site from OpenStreetMap",
    }
    assert all(text.endswith(".") for help_texts in toolbox.values() for text in help_texts.values())
    assert "SECURE" in toolbox["Design roads"].keys() & toolbox["Evaluate roads"].keys()
    assert "cdgeo" not in scenario_result("unloaded")["providers"]


def test_geopackage_with_special_names_loads_styles_and_labels(scenario_result, qgis):
    stored, colours = scenario_result("render_stored_styles"), palette.TARGETS[:6]
    assert [drawn[0] for drawn in stored["roads"]["colours"]] == [palette.SHARED] * 5 + list(colours)
    assert all(
        expected in drawn for expected, drawn in zip(colours, stored["targets"]["colours"], strict=True)
    )
    assert count_pixels(qgis.directory / "stored.png", palette.OTHER) < 10
    assert {
        "Gate",
        f"{SPECIAL_CHARACTER_NAMES[0]}\n30 s, 300 m\n15 s off road",
        f"{SPECIAL_CHARACTER_NAMES[3]}\n45 s, 450 m\n23 s off road",
    } <= set(stored["labels"])
    for colour in (
        *colours,
        palette.SHARED,
        palette.ALERT,
        palette.DRIVABLE,
        palette.FENCE,
        palette.lighten_colour(colours[0]),
    ):
        assert count_pixels(qgis.directory / "stored.png", colour) > 10, colour


def test_barrier_lines_load_styled_by_stage_with_containment_hidden(scenario_result, qgis):
    stored, (first, second) = scenario_result("render_stored_lines"), palette.STAGES[::3]
    assert [drawn[0] for drawn in stored["barrier_lines"]["colours"]] == [first, first, second]
    target_label = f"{SPECIAL_CHARACTER_NAMES[0]}\n27 s secured\n15 s without lines"
    assert {"L1", "L2", "L3", target_label} <= set(stored["labels"])
    assert stored["shortcuts"]["colours"] == [[palette.MUTED]] * 6
    assert not any(stored["containment"]["colours"])
    for colour in (first, second, palette.PERIMETER):
        assert count_pixels(qgis.directory / "lines.png", colour) > 10, colour


def test_plugin_loads_trial_kinds_and_edited_ids_with_styles_and_labels(scenario_result, qgis):
    loaded = scenario_result("load_trial_kinds")
    assert {"P7", "P2", "D1", *EDITED_IDS} <= set(loaded["labels"])
    assert list(loaded).index("Planters") < list(loaded).index("Roads")
    for name, key in (("Planters", "planter"), ("Ditches", "ditch")):
        assert loaded[name]["colours"][0] == [TRIAL_SYMBOLS[key].colour]
        assert count_pixels(qgis.directory / "trial.png", TRIAL_SYMBOLS[key].colour) > 10


def test_sweep_style_shows_only_last_layout(scenario_result):
    is_drawn = [bool(colours) for colours in scenario_result("load_stored_sweep")["colours"]]
    assert is_drawn == [False] * 10 + [True] * 5


def test_geopackage_open_in_qgis_is_not_overwritten(scenario_result):
    assert "open in another program, such as QGIS" in scenario_result("overwrite_open_geopackage")["error"]


def test_design_accepts_memory_layers_selections_and_unsaved_edits(scenario_result, qgis):
    result = assert_succeeded(scenario_result("run_design"))
    summary = json.loads((qgis.directory / "designed/summary.json").read_text("utf-8"))
    assert sorted(target["name"] for target in summary["targets"]) == ["A & B", "Dépôt"]
    assert summary["settings"]["budget"] == "1.5x"
    assert summary["settings"]["cost_raster"].endswith("cost.tif")
    assert result["outputs"]["CD_M"] == summary["cd_m"] > 0
    assert result["outputs"]["OFFROAD_S"] == summary["offroad_s"] > 0
    assert result["outputs"]["SECURED_S"] == summary["secured_s"] > summary["offroad_s"]
    assert result["outputs"]["BARRIER_LINE_M"] == summary["barrier_line_m"] > 0
    works = pd.read_csv(result["outputs"]["WORKS"])
    assert result["outputs"]["PRICE"] == summary["price"] == pytest.approx(works["price"].sum(), abs=1)
    assert result["outputs"]["BARRIER_LINES_LAYER"].endswith("design.gpkg|layername=barrier_lines")
    exclusions = gpd.read_file(qgis.directory / "designed/design.gpkg", layer="exclusions")
    assert set(exclusions["name"]) == {"Store", "Fence"}


def test_design_reports_progress_and_loads_layers_in_order(scenario_result, qgis):
    result = assert_succeeded(scenario_result("run_design"))
    assert len(result["stages"]) > 2
    assert any("repair" in warning.lower() for warning in result["warnings"])
    assert "Dépôt" in result["table"]
    expected_order = [
        "Targets",
        "Starts",
        "Junctions",
        "Barrier lines",
        "Shortcuts",
        "Roads",
        "Exclusions (lines)",
        "Exclusions (areas)",
        "Boundary",
        "Perimeter",
    ]
    assert list(result["layers"]) == expected_order
    assert result["tables"] == {"Works": len(pd.read_csv(result["outputs"]["WORKS"]))}
    assert {label.split("\n")[0] for label in result["labels"]} >= {"Gate", "A & B", "Dépôt", "L1", "R1"}
    assert count_pixels(qgis.directory / "designed.png", palette.TARGETS[1]) > 200


def test_design_accepts_raster_table_assigned_crs_and_duplicate_fields(scenario_result, qgis):
    assert_succeeded(scenario_result("run_with_rasters"))
    roads = gpd.read_file(qgis.directory / "on_rasters/design.gpkg", layer="roads")
    assert roads["grade"].max() > 0
    assert {"Lab", "Depot"} <= set(roads["serves"])


def test_sweep_outputs_table_chart_and_layers(scenario_result):
    result = assert_succeeded(scenario_result("run_sweep"))
    assert len(pd.read_csv(result["outputs"]["TABLE"])) == 2
    assert Path(result["outputs"]["CHART"]).is_file()
    assert result["layers"]["Roads"]["renderer"] == "RuleRenderer"
    assert max(result["progress"]) > 0


def test_osm_algorithm_converts_extract_to_site(scenario_result):
    result = assert_succeeded(scenario_result("import_osm_extract"))
    assert sorted(result["labels"]) == ["Hall, south", "North hall", "West gate"]
    site = cdgeo.read_site(result["outputs"]["OUTPUT"])
    assert site.targets["name"].tolist() == ["North hall", "Hall, south"]


def test_plugin_reports_cdgeo_errors_verbatim(scenario_result):
    with pytest.raises(cdgeo.CdgeoError) as raised:
        cdgeo.RoadRules(width="<b>wide")
    assert scenario_result("pass_invalid_option")["errors"] == [str(raised.value)]
    assert "Nothing is selected in 'My <Points>'" in scenario_result("pass_empty_selection")["errors"][0]


def test_cancel_stops_run_without_output(scenario_result, qgis):
    result = scenario_result("cancel_design")
    assert result["stages"] and not result["layers"] and not result["errors"]
    assert not (qgis.directory / "cancelled").exists()


def test_program_setting_overrides_stored_command(scenario_result):
    errors = scenario_result("override_program_setting")
    assert errors["other"] == "the other one, for design"
    assert re.search("not found at .*other cdgeo.*Settings > Options > Processing", errors["missing"])
    assert re.search("not installed for .*`cdgeo qgis-plugin`", errors["not_installed"])


def test_qgis_process_evaluates_roads_with_closure_and_place(qgis):
    canteen = gpd.points_from_xy([tiny.EAST + 300], [tiny.NORTH + 362], crs=tiny.CRS)
    gpd.GeoDataFrame({"name": ["Canteen"]}, geometry=canteen).to_file(qgis.directory / "canteen.shp")
    closure = gpd.points_from_xy([tiny.EAST + 440], [tiny.NORTH + 270], crs=tiny.CRS)
    gpd.GeoDataFrame(geometry=closure).to_file(qgis.directory / "closure.shp")
    inputs = ["SITE=site.geojson", "ROADS=roads.geojson", "CLOSURES=closure.shp", "OUTPUT=closed"]
    inputs.append("PLACES=canteen.shp")
    results = json.loads(qgis.run_qgis_process("--json", "run", "cdgeo:evaluate", "--", *inputs))["results"]
    path, layer = results["TARGETS_LAYER"].split("|layername=")
    # With the ring closed, Depot's last ambiguous point is the canteen, and Lab's the junction to Vault.
    expected = [140 + 30 + 40, 130 + 100, 40]
    assert gpd.read_file(path, layer=layer)["unique_m"].tolist() == pytest.approx(expected, rel=1e-3)
    assert results["CD_M"] == pytest.approx(40, rel=1e-3)


def test_edited_plan_can_be_evaluated_resumed_and_compared(scenario_result, qgis):
    results = scenario_result("run_round_trip")
    steps = "evaluated", "resumed", "compared"
    evaluated, _, compared = (assert_succeeded(results[step]) for step in steps)
    assert evaluated["layers"]["Violations"]["colours"][0] == [palette.PERIMETER]  # as on the map
    assert (qgis.directory / "evaluated/report.pdf").read_bytes().startswith(b"%PDF")
    roads = gpd.read_file(qgis.directory / "resumed/design.gpkg", layer="roads")
    assert roads["length_m"][roads["keep"]].sum() == pytest.approx(results["kept_m"], rel=1e-4)
    assert compared["tables"]["Comparison"] == 2
