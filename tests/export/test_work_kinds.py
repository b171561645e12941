"""Work items of trial kinds, and items with edited ids, in every output.

The web map and the QGIS plugin have the same cases in test_webmap.py and tests/qgis.
"""

import sqlite3
from contextlib import closing
from xml.etree import ElementTree

import ezdxf
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from PIL import Image
from pypdf import PdfReader
from rich.console import Console

from cdgeo.cli.tables import build_comparison_report, build_plan_report
from cdgeo.export import palette
from cdgeo.export.document.comparison import build_comparison_figure, save_comparison
from cdgeo.export.plots.plan_figure import build_plan_figure, configure_fonts
from cdgeo.export.rows import build_stage_rows
from cdgeo.export.sweep import save_sweep
from cdgeo.export.symbols import SYMBOLS
from cdgeo.export.text import format_ids
from cdgeo.model.work_item import WORK_KINDS
from cdgeo.storage.save import save_plan
from tests.export import layouts
from tests.export.layouts import EDITED_IDS, TRIAL_KINDS, TRIAL_SYMBOLS

pytestmark = pytest.mark.filterwarnings("error::cdgeo.errors.CdgeoWarning")

TRIAL_IDS = {"planter": ["P7", "P2"], "ditch": ["D1"]}
ALL_IDS = [*EDITED_IDS, "P7", "P2", "D1"]
each_trial_kind = pytest.mark.parametrize("key", TRIAL_KINDS)


@pytest.fixture(scope="module")
def layers():
    with pytest.MonkeyPatch.context() as monkeypatch:
        layouts.register_trial_kinds(monkeypatch)
        yield layouts.reproject_layers(layouts.add_trial_items(layouts.make_edited_layers()), 32611)


@pytest.fixture(scope="module")
def output_directory(layers, tmp_path_factory):
    directory = tmp_path_factory.mktemp("trial")
    save_plan(layers, directory, formats="shp,kml,dxf,landxml,pdf")
    return directory


def render_terminal_lines(renderable):
    console = Console(width=200)
    with console.capture() as captured:
        console.print(renderable)
    return [" ".join(line.split()) for line in captured.get().splitlines()]


def assert_layer_is_styled(path, key):
    with closing(sqlite3.connect(path)) as database:
        query = "SELECT styleQML FROM layer_styles WHERE f_table_name = ?"
        (qml,) = database.execute(query, [TRIAL_KINDS[key].layer]).fetchone()
    assert TRIAL_SYMBOLS[key].label in qml
    assert ",".join(map(str, bytes.fromhex(TRIAL_SYMBOLS[key].colour[1:]))) in qml


def assert_axes_show_every_item(ax):
    assert set(ALL_IDS) <= {text.get_text() for text in ax.texts}
    labels = {text.get_text() for text in ax.get_legend().get_texts()}
    assert {"Concrete planter", "Drainage ditch", "Barrier line, stage 1", "Barrier line, stage 3"} <= labels


def test_every_work_kind_has_symbol_that_suits_its_unit():
    for key, kind in WORK_KINDS.items():
        assert bool(SYMBOLS[key].strokes) == (kind.unit == "m")


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (["L5"], "L5"),
        (["L5", "L6"], "L5 and L6"),
        (["L10", "L9", "L11"], "L9 to L11"),
        (["L5", "L7", "L8"], "L5, L7 and L8"),
        (["L5", "north", "L7"], "L5, north and L7"),
        (["L1", "P2", "L3"], "L1, P2 and L3"),
        (["L1", "L2", "L3", "L5", "L6"], "L1, L2, L3 and 2 more"),
    ],
)
def test_format_ids_gives_range_only_for_consecutive_numbers(ids, expected):
    assert format_ids(ids) == expected


def test_stage_rows_keep_stage_numbers_with_gaps(layers):
    labels = [row.label for row in build_stage_rows(layers).values()]
    assert labels == ["Stage 1: L7, <b>, P7 and 2 more", f"Stage 3: {EDITED_IDS[-1]}"]


def test_terminal_lists_every_item(layers):
    lines = render_terminal_lines(build_plan_report(layers))
    assert "behind 300 m of barrier lines, 2 planters and 150 m of ditches;" in lines[0]
    assert {"P7 planter By the gate 1 15 s", "D1 ditch South of Vault 150 m 1 15 s"} <= set(lines)
    assert all(any(line.startswith(f"{item_id} ") for line in lines) for item_id in ALL_IDS)


def test_plan_figure_draws_and_labels_every_item(layers, output_directory):
    with configure_fonts(layers, use_default_style=True):
        assert_axes_show_every_item(build_plan_figure(layers).axes[0])
    pixels = np.asarray(Image.open(output_directory / "plan.png").convert("RGB"))
    map_pixels = pixels[: pixels.shape[0] * 4 // 5, : pixels.shape[1] * 2 // 3]
    for colour in (*(symbol.colour for symbol in TRIAL_SYMBOLS.values()), *palette.STAGES[::3]):
        assert (map_pixels == tuple(bytes.fromhex(colour[1:]))).all(axis=2).sum() > 200


def test_report_and_works_csv_list_every_item(output_directory):
    pages = PdfReader(output_directory / "report.pdf").pages
    text = " ".join(" ".join(page.extract_text() for page in pages).split())
    for expected in (*ALL_IDS, "P7 planter By the gate", "Barrier north gate", "10 per planter"):
        assert expected in text
    assert pd.read_csv(output_directory / "works.csv")["id"].tolist() == ALL_IDS


@each_trial_kind
@pytest.mark.parametrize("path", ["design.gpkg", "shapefiles"])
def test_layer_of_trial_kind_round_trips(layers, output_directory, key, path):
    name = TRIAL_KINDS[key].layer
    actual = gpd.read_file(output_directory / path, layer=name)
    assert actual["id"].tolist() == TRIAL_IDS[key]
    assert actual.geom_equals(layers.other_work_layers[name].geometry, align=False).all()
    assert_layer_is_styled(output_directory / "design.gpkg", key)


@each_trial_kind
def test_kml_names_and_colours_items_of_trial_kind(output_directory, key):
    root = ElementTree.parse(output_directory / "design.kml")
    placemarks = root.findall(f".//{{*}}Folder[{{*}}name='{TRIAL_KINDS[key].layer}']/{{*}}Placemark")
    styles = {placemark.findtext("{*}name"): placemark.findtext("{*}styleUrl") for placemark in placemarks}
    assert styles == dict.fromkeys(TRIAL_IDS[key], f"#c{TRIAL_SYMBOLS[key].colour[1:]}")


def test_dxf_has_every_part_and_id(output_directory):
    modelspace = ezdxf.readfile(output_directory / "design.dxf").modelspace()
    assert set(ALL_IDS) <= set(gpd.read_file(output_directory / "design.dxf")["Text"])
    for key, part_count in (("planter", 3), ("ditch", 2)):
        colours = [
            entity.dxf.true_color for entity in modelspace.query(f"*[layer == '{TRIAL_KINDS[key].layer}']")
        ]
        assert colours == [int(TRIAL_SYMBOLS[key].colour[1:], 16)] * part_count
    counts = [len(modelspace.query(f"LWPOLYLINE[layer == 'barrier_lines_stage_{n}']")) for n in (1, 2, 3)]
    assert counts == [3, 0, 1]


def test_landxml_has_every_part_and_id(layers, output_directory):
    root = ElementTree.parse(output_directory / "design.xml")
    points = {node.get("name"): node.text for node in root.findall("{*}CgPoints/{*}CgPoint")}
    assert list(points) == ["north gate", "P7", "P2", "P2 (2)"]
    expected = shapely.get_coordinates(layers.other_work_layers["planters"].geometry)[0, ::-1]
    assert list(map(float, points["P7"].split())) == pytest.approx(expected, abs=1e-3)
    names = [node.get("name") for node in root.findall("{*}PlanFeatures/{*}PlanFeature")]
    assert names == ["L7", "L7 (2)", *EDITED_IDS[3:], "D1", "D1 (2)"]
    assert root.find(".//{*}Alignment").get("desc") == "Lane, to Vault"


@pytest.mark.usefixtures("layers")
def test_sweep_has_styled_layers_that_only_later_layout_uses(tmp_path):
    table, plans = layouts.make_sweep()
    save_sweep(table, [*plans[:2], layouts.add_trial_items(plans[2])], tmp_path)
    for key, kind in TRIAL_KINDS.items():
        frame = gpd.read_file(tmp_path / "sweep.gpkg", layer=kind.layer)
        assert dict(zip(frame["id"], frame["layout"], strict=True)) == dict.fromkeys(TRIAL_IDS[key], 3)
        assert_layer_is_styled(tmp_path / "sweep.gpkg", key)


def test_comparison_totals_and_draws_trial_kinds(layers, tmp_path):
    plans = {"before": layouts.reproject_layers(layouts.make_retrofit_layers(), 32611), "after": layers}
    save_comparison(plans, tmp_path, overwrite=False, basemap=None)
    table = pd.read_csv(tmp_path / "comparison.csv")
    assert (table["planters"].tolist(), table["ditches"].tolist()) == ([0, 2], [0, 150])
    assert {"Planters 0 2", "Ditches 0 m 150 m"} <= set(render_terminal_lines(build_comparison_report(plans)))
    assert_axes_show_every_item(build_comparison_figure(plans).axes[1])
