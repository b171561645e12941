"""Selection of the output directory, and its contents after saving."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pyogrio
import pytest

from cdgeo.errors import InputError
from cdgeo.export.output_directory import DESIGN_FILES, choose_output_directory, parse_formats
from cdgeo.storage.save import save_plan
from tests.export import layouts


def test_default_directory_name_increments_and_is_not_created(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for expected in ("base_design", "base_design-2", "base_design-3"):
        before = set(tmp_path.iterdir())
        assert choose_output_directory("base", None) == Path(expected)
        assert set(tmp_path.iterdir()) == before
        Path(expected).mkdir()
    assert choose_output_directory("base", None, overwrite=True) == Path("base_design")
    assert choose_output_directory("base", None, suffix="sweep") == Path("base_sweep")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("../up: a/b", "up_a_b"),
        ("São Tomé", "São_Tomé"),
        ("-rf", "rf"),
        ("???", "site"),
        ("x" * 300, "x" * 60),
    ],
)
def test_default_directory_name_is_sanitized(name, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert choose_output_directory(name, None) == Path(f"{expected}_design")


def test_overwrite_is_required_only_for_conflicting_files(tmp_path):
    (tmp_path / "design.dxf").write_text("mine")
    assert choose_output_directory("site", tmp_path) == tmp_path
    with pytest.raises(InputError, match=r"design\.dxf.*--overwrite"):
        choose_output_directory("site", tmp_path, formats="dxf")


@pytest.mark.parametrize("subdirectory", ["", "deeper"])
def test_output_directory_at_or_below_a_file_is_rejected(tmp_path, subdirectory):
    (tmp_path / "out").touch()
    with pytest.raises(InputError, match="is a file"):
        choose_output_directory("site", tmp_path / "out" / subdirectory)


def test_output_directory_with_overlong_name_is_rejected(tmp_path):
    with pytest.raises(InputError, match="too long"):
        choose_output_directory("site", tmp_path / ("x" * 300))


def test_parse_formats_normalizes_names_and_rejects_unknown_format():
    assert parse_formats(["DXF, shapefile", ".kml", "gpkg"]) == ["shp", "kml", "dxf"]
    with pytest.raises(InputError, match=r"'dwg'.*shp, kml, dxf"):
        parse_formats("dwg")


def test_summary_json_round_trips(saved_directory, retrofit_layers):
    assert json.loads((saved_directory / "summary.json").read_text("utf-8")) == retrofit_layers.summary


def test_reading_geopackage_creates_no_sidecar_files(saved_directory, tmp_path):
    pyogrio.list_layers(shutil.copy(saved_directory / "design.gpkg", tmp_path))
    assert [path.name for path in tmp_path.iterdir()] == ["design.gpkg"]


def test_overwrite_replaces_previous_results_and_keeps_other_files(saved_directory, tmp_path):
    output_directory = shutil.copytree(saved_directory, tmp_path / "out")
    (output_directory / "notes.txt").write_text("mine")
    layers = layouts.make_comb_layers(["Alone"])
    with pytest.raises(InputError, match="--overwrite"):
        save_plan(layers, output_directory)

    paths = save_plan(layers, output_directory, overwrite=True)

    assert [path.name for path in paths] == list(DESIGN_FILES)
    assert {path.name for path in output_directory.iterdir()} == {*DESIGN_FILES, "notes.txt"}
    assert all(path.read_bytes() != (saved_directory / path.name).read_bytes() for path in paths)


def test_output_directory_module_does_not_import_numpy():
    code = "import sys, cdgeo.export.output_directory; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
