"""Barrier lines in the headline, the plan figure and every export format, and when read as input."""

import io
import itertools
from dataclasses import replace
from xml.etree import ElementTree

import ezdxf
import geopandas as gpd
import numpy as np
import pyogrio
import pytest
from geopandas.testing import assert_geodataframe_equal
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

import cdgeo
from cdgeo.export import palette, rows, sentences, symbology
from cdgeo.export.gis.landxml import serialize_landxml
from cdgeo.export.plots.plan_figure import build_plan_figure, configure_fonts
from cdgeo.export.staging import write_output_files
from cdgeo.storage.save import save_plan, serialize_optional_formats
from tests import tiny
from tests.export import layouts

pytestmark = pytest.mark.filterwarnings("error::cdgeo.errors.CdgeoWarning")


@pytest.fixture(scope="module")
def secured_layers():
    return layouts.reproject_layers(layouts.add_barrier_lines(layouts.make_comb_layers()), 32611)


@pytest.fixture(scope="module")
def output_directory(secured_layers, tmp_path_factory):
    directory = tmp_path_factory.mktemp("secured")
    save_plan(secured_layers, directory, formats="shp,kml,dxf,landxml")
    return directory


def normalize_spaces(text):
    return text.replace("\xa0", " ")


def collect_metrics(layers):
    return {
        normalize_spaces(label): normalize_spaces(value) for label, value, _ in rows.build_total_rows(layers)
    }


def test_headline_reports_line_length_and_times_with_and_without_lines(secured_layers):
    assert normalize_spaces(sentences.format_headline(secured_layers)) == (
        "every target gets at least 27 s of warning behind 300 m of barrier lines; 15 s without them, "
        "across open ground at 18 km/h; and 30 s if vehicles keep to the roads (300 m at 36 km/h)."
    )


def test_stage_and_perimeter_metrics_replace_containment_metric(secured_layers):
    assert list(collect_metrics(secured_layers).items())[1:4] == [
        ("Stage 1: L1 and L2", "200 m secures 21 s"),
        ("Stage 2: L3", "300 m in all secures 27 s"),
        ("Boundary that must stop a vehicle", "150 m"),
    ]
    assert "Road to line, for 30 s to hold" in collect_metrics(layouts.make_comb_layers())
    assert "Road to line, for 30 s to hold" not in collect_metrics(secured_layers)


def test_metrics_count_targets_below_response_time_or_goal():
    metric_values = collect_metrics(layouts.make_all_metrics_layers())
    assert metric_values["Warned in time, behind the lines"] == "1 of 3 targets"
    assert metric_values["Warned in time, on the roads"] == "2 of 3 targets"
    assert metric_values["Secured short of the goal"] == "1 of 3 targets"


def test_rank_targets_orders_by_secured_time_with_barrier_lines(secured_layers):
    modified = replace(secured_layers, targets=secured_layers.targets.assign(secured_s=[27, 31, 20]))
    assert modified.rank_targets() == [2, 0, 1]


def test_shortcut_is_red_only_if_unblocked(secured_layers):
    assert {"shortcut", "blocked_shortcut"} & dict(symbology.list_legend_entries(secured_layers)).keys() == {
        "blocked_shortcut"
    }
    modified = replace(secured_layers, targets=secured_layers.targets.assign(secured_s=[15, 31, 36]))
    assert {"shortcut", "blocked_shortcut"} & dict(symbology.list_legend_entries(modified)).keys() == {
        "shortcut"
    }
    assert symbology.assign_feature_colours(modified)["shortcuts"] == [
        palette.ALERT,
        palette.MUTED,
        palette.MUTED,
    ]


def test_plan_png_draws_stages_and_perimeter_but_no_containment(output_directory):
    pixels = np.asarray(Image.open(output_directory / "plan.png").convert("RGB"))
    map_pixels = pixels[: pixels.shape[0] * 7 // 8, : pixels.shape[1] * 2 // 3]

    def count_pixels(colour):
        return (map_pixels == tuple(bytes.fromhex(colour[1:]))).all(axis=2).sum()

    assert min(map(count_pixels, [*palette.STAGES[::3], palette.PERIMETER])) > 100
    assert count_pixels(palette.CONTAINMENT[0]) < 10


def test_plan_figure_with_all_metrics_has_no_clipped_or_overlapping_text():
    layers = layouts.make_all_metrics_layers()
    with configure_fonts(layers, use_default_style=True):
        figure = build_plan_figure(layers)
        FigureCanvasAgg(figure).draw()
        map_axes, bar_axes = figure.axes
        texts = [text for text in (*figure.texts, *bar_axes.texts) if text.get_text()]
        boxes = [artist.get_window_extent().padded(-1) for artist in (*texts, map_axes.get_legend())]
    assert "Stage 5: L6" in [text.get_text() for text in texts]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.parametrize("name", ["barrier_lines", "perimeter"])
def test_line_layers_have_linestring_type_even_if_empty(output_directory, secured_layers, name, tmp_path):
    save_plan(layouts.reproject_layers(layouts.make_comb_layers(), 32611), tmp_path, formats="shp")
    for path in ("design.gpkg", f"shapefiles/{name}.shp"):
        actual = gpd.read_file(output_directory / path, layer=name)
        assert_geodataframe_equal(actual, getattr(secured_layers, name), check_dtype=False)
        empty_info = pyogrio.read_info(tmp_path / path, layer=name)
        assert (empty_info["geometry_type"], empty_info["features"]) == ("LineString", 0)


def test_shapefile_truncates_long_protects_field(tmp_path):
    layers = layouts.add_barrier_lines(layouts.make_comb_layers([f"Entrepôt numéro {n}" for n in range(20)]))
    write_output_files(tmp_path, serialize_optional_formats(layers, ["shp"]))
    assert gpd.read_file(tmp_path / "shapefiles/barrier_lines.shp")["protects"][0].endswith("…")


def test_kml_names_each_line_and_colours_it_by_stage(output_directory):
    folders = ElementTree.parse(output_directory / "design.kml").findall(".//{*}Folder")
    folders_by_name = {kml_folder.findtext("{*}name"): kml_folder for kml_folder in folders}
    first, second = (f"#c{colour[1:]}" for colour in palette.STAGES[::3])
    placemarks = folders_by_name["barrier_lines"].findall("{*}Placemark")
    styles = {placemark.findtext("{*}name"): placemark.findtext("{*}styleUrl") for placemark in placemarks}
    assert styles == {"L1": first, "L2": first, "L3": second}
    assert folders_by_name["containment"].findtext("{*}visibility") == "0"


def test_dxf_has_one_layer_per_stage_with_lines_and_ids(output_directory):
    modelspace = ezdxf.read(io.StringIO((output_directory / "design.dxf").read_text())).modelspace()
    for stage, ids in ((1, ["L1", "L2"]), (2, ["L3"])):
        layer_filter = f"[layer == 'barrier_lines_stage_{stage}']"
        assert [text.text for text in modelspace.query(f"MTEXT{layer_filter}")] == ids
        assert len(modelspace.query(f"LWPOLYLINE{layer_filter}")) == len(ids)
    assert len(modelspace.query("LWPOLYLINE[layer == 'perimeter']")) == 1


def test_landxml_without_new_roads_writes_plan_features_and_does_not_warn(secured_layers):
    evaluated = replace(secured_layers, summary=secured_layers.summary | {"command": "evaluate"})
    root = ElementTree.fromstring(serialize_landxml(evaluated))
    features = root.findall("{*}PlanFeatures/{*}PlanFeature")
    assert root.find("{*}Alignments") is None
    assert [feature.get("name") for feature in features] == ["L1", "L2", "L3"]
    assert features[2].get("desc") == "Stage 2, protects Lab"
    north, east = map(float, features[0].findtext(".//{*}Start").split())
    assert (east, north) == pytest.approx(secured_layers.barrier_lines.geometry[0].coords[0], abs=1e-3)


@pytest.mark.parametrize("path", ["design.gpkg", "shapefiles", "design.kml"])
def test_read_site_ignores_barrier_lines_and_perimeter_of_result(output_directory, secured_layers, path):
    site = cdgeo.read_site(output_directory / path)
    assert site.exclusions["name"].tolist() == ["Pond"]
    assert site.boundary.area.sum() == pytest.approx(secured_layers.boundary.area.sum(), rel=0.002)


def test_result_provides_roads_and_optionally_barrier_lines_as_exclusions(output_directory):
    path = output_directory / "design.gpkg"
    layers = {role: f"{path}:{role}" for role in ("boundary", "starts", "targets")}
    site = cdgeo.Site(roads=path, **layers)
    assert (len(site.roads), len(site.exclusions)) == (5, 0)
    assert len(cdgeo.read_site(path, exclusions=f"{path}|layername=barrier_lines").exclusions) == 4
    assert len(cdgeo.read_site(path, roles={"barrier_lines": "exclusion"}).exclusions) == 4


def test_evaluate_with_barrier_lines_as_exclusions_reproduces_secured_time(short_runs, tmp_path):
    plan = cdgeo.design(tiny.build_site(), **tiny.QUICK)
    plan.save(tmp_path)
    path = tmp_path / "design.gpkg"
    site = cdgeo.read_site(path, exclusions=f"{path}|layername=barrier_lines")
    assert plan.secured > 1.1 * plan.summary["offroad_s"]
    assert cdgeo.evaluate(site, secure="none").summary["offroad_s"] == pytest.approx(plan.secured, rel=0.02)
