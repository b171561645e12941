"""Repeated options, limits, and the results of a site on a local grid."""

import json
from pathlib import Path

import ezdxf
import geopandas as gpd
import pytest
from shapely import LineString
from typer.testing import CliRunner

import cdgeo
from cdgeo.cli import app
from tests.site.samples import make_sample_frame, save_frame
from tests.site.test_drawings import DrawingBuilder
from tests.site.test_rasters import compute_ramp_height, write_tiles

QUICK = "--method reattachment --cell 40m --secure none"


def run_cli(command):
    return CliRunner().invoke(app, command.split())


def test_repeated_raster_flags_accumulate_and_repeated_scalar_flag_warns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_frame(make_sample_frame(), Path("site.gpkg"))
    write_tiles(Path(), compute_ramp_height)
    result = run_cli(f"design site.gpkg --dem west.tif --dem east.tif --seed 1 --seed 2 {QUICK} --json")
    assert result.exit_code == 0, result.output
    assert json.loads(result.stdout)["settings"]["dem"] == ["../west.tif", "../east.tif"]
    assert [line for line in result.stderr.splitlines() if line.startswith("Warning")] == [
        "Warning: --seed was given 2 times, and only the last counts."
    ]


def test_design_rejects_restarts_above_maximum(workdir):
    result = run_cli("design site.geojson --restarts 100000000")
    assert (result.exit_code, "limit of 100,000" in result.stderr) == (2, True)


@pytest.fixture
def drawing(tmp_path, monkeypatch):
    """A drawing in millimetres, with a road from the start to each target."""
    monkeypatch.chdir(tmp_path)
    builder = DrawingBuilder(Path(), units=4, scale=1000, origin=(2000, 3000))
    for end in [(800, 150), (900, 420), (750, 700)]:
        builder.draw_shape("roads", LineString([(10, 400), (700, 400), end]))
    builder.doc.saveas(builder.path)
    return builder


def test_local_grid_outputs_keep_coordinates_without_georeference(drawing):
    result = run_cli("evaluate plan.dxf -o out --format shp,dxf,landxml --json")
    assert result.exit_code == 0, result.output
    assert json.loads(result.stdout)["cd_m"] == pytest.approx((200**2 + 20**2) ** 0.5)
    for path in ("out/design.gpkg", "out/shapefiles/starts.shp"):
        starts = gpd.read_file(path, layer="starts")
        assert starts.crs.is_engineering
        assert starts.geometry[0].coords[0] == pytest.approx((2_010_000, 3_400_000))
    assert gpd.read_file("out/roads.geojson").total_bounds[0] == pytest.approx(2_010_000)
    assert ezdxf.readfile("out/design.dxf").units == 4
    assert "PROJCS" not in Path("out/design.xml").read_text("utf-8")
    assert "arcgisonline" not in Path("out/map.html").read_text("utf-8")
    with pytest.warns(cdgeo.CdgeoWarning, match="local grid|were replaced"):
        sites = [
            cdgeo.read_site("out", roads=roads)
            for roads in (None, "out/roads.geojson", "out/shapefiles/roads.shp")
        ]
    assert [cdgeo.evaluate(site).cd for site in sites] == pytest.approx([201] * 3, abs=0.01)


@pytest.mark.parametrize("option", ["--format kml", "--basemap street", "--out-crs EPSG:4326"])
def test_local_grid_rejects_options_that_require_georeference(drawing, option):
    result = run_cli(f"evaluate plan.dxf {option}")
    assert (result.exit_code, "needs a georeferenced site" in result.stderr) == (2, True)
