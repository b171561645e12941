"""Each command prints its report, writes its files, and fails with a message and an exit code."""

import json
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest
from rich.console import Console
from typer.testing import CliRunner

import cdgeo
from cdgeo.api.settings import read_settings
from cdgeo.api.sweep.checkpoint import compute_fingerprint
from cdgeo.cli import app
from cdgeo.cli.tables import build_plan_report
from tests import tiny
from tests.export import layouts

pytestmark = pytest.mark.usefixtures("workdir", "short_runs")

PAPER_FLAGS = "--method reattachment --cell 20m"
DESIGN_FILES = {"design.gpkg", "roads.geojson", "map.html", "plan.png", "works.csv", "summary.json"}


def run_cli(command, exit_code=0):
    result = CliRunner().invoke(app, shlex.split(command), catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result


def list_filenames(directory):
    return {path.name for path in Path(directory).iterdir()}


def find_row(prefix, output):
    return next(line for line in output.splitlines() if line.startswith(prefix))


def test_design_prints_targets_budget_gain_and_output_directory():
    result = run_cli("design site.geojson --cell 20m --restarts 1 --budget 1.5km --speed 30mph")
    summary = json.loads(Path("site_design/summary.json").read_text())
    assert list_filenames("site_design") == DESIGN_FILES
    for target in summary["targets"]:
        distance_m = target["unique_m"]
        assert f"{distance_m:,.0f} m" in find_row(target["name"], result.stdout)
        assert f"{distance_m / 13.4112:.0f} s" in find_row(target["name"], result.stdout)
    gain_s = summary["warning_s"] - summary["cheapest"]["warning_s"]
    assert "of 1,500 m" in find_row("Budget used", result.stdout)
    assert f"+{gain_s:.0f} s" in find_row("Cheapest network", result.stdout)
    assert "site_design" in result.stdout.splitlines()[-1]
    assert all(line.endswith("%") or "Compiling" in line for line in result.stderr.splitlines())


def test_report_lists_secured_time_first_unless_secure_is_none():
    output = run_cli(f"design site.geojson {PAPER_FLAGS} -o out").stdout
    summary = json.loads(Path("out/summary.json").read_text())
    assert f"behind {summary['barrier_line_m']:,.0f} m of barrier lines" in " ".join(output.split())
    assert find_row("Target", output).split()[:2] == ["Target", "Secured"]
    assert find_row("Boundary that must stop a vehicle", output) and "Road to line" not in output
    output = run_cli(f"design site.geojson {PAPER_FLAGS} --secure none").stdout
    assert find_row("Road to line", output) and "Secured" not in output


def test_narrow_terminal_drops_optional_columns_before_wrapping_names():
    layers = layouts.add_barrier_lines(layouts.make_comb_layers(["The long name", "Lab"]))

    def render_header_row(width):
        console = Console(width=width)
        with console.capture() as captured:
            console.print(build_plan_report(layers))
        assert find_row("The long name", captured.get())
        return find_row("Target", captured.get())

    assert "Detour" in render_header_row(100)
    assert "Detour" not in render_header_row(70) and "Secured" in render_header_row(70)


def test_design_reads_one_file_per_role_with_response_times():
    roles = "--boundary boundary.shp --exclude buildings.shp --start gate.kml --target targets.csv"
    result = run_cli(f"design {roles} {PAPER_FLAGS} -o out --format kml --out-crs EPSG:3857")
    assert "Margin" in find_row("Target", result.stdout)
    assert list_filenames("out") == DESIGN_FILES | {"design.kml"}
    assert gpd.read_file("out/design.gpkg", layer="roads").crs == "EPSG:3857"


def test_json_prints_summary_and_quiet_suppresses_stderr():
    result = run_cli(f"design site.geojson {PAPER_FLAGS} --width 10ft --json -q -o out")
    assert json.loads(result.stdout) == json.loads(Path("out/summary.json").read_text())
    assert json.loads(result.stdout)["rules"]["width_m"] == pytest.approx(3.048)
    assert result.stderr == ""


def test_evaluate_lists_critical_target_first_and_preserves_results():
    command = "evaluate site.geojson --roads roads.geojson --secure none"
    lines = run_cli(command).stdout.splitlines()
    assert "--vehicle" in lines[1]
    assert lines[6].split()[:3] == ["Lab", "100", "m"]  # the longest approach, so the last of three rows
    assert "site_evaluation-2" in run_cli(command).stdout
    assert "--overwrite" in run_cli(f"{command} -o site_evaluation", exit_code=2).stderr


def test_retrofit_report_includes_existing_network_column():
    result = run_cli("design site.geojson --roads roads.geojson --no-new-roads --restarts 1")
    assert "Today" in find_row("Target", result.stdout)
    assert find_row("New road", result.stdout).split()[2:4] == ["0", "m;"]


def test_terminal_escapes_markup_and_control_characters_in_names():
    names = ["[bold]A[/x] :smile:", "\x1b[2JB\nError: forged", "東京\u202egpj"]
    tiny.write_site(Path("[red].geojson"), names=names)
    result = run_cli("evaluate [red].geojson --roads roads.geojson")
    assert result.stdout.startswith("[red]: ") and find_row(names[0], result.stdout)
    assert "東京\\u202egpj" in result.stdout
    assert "\x1b" not in result.output and "\nError" not in result.output


def test_sweep_writes_files_and_deletes_checkpoint():
    result = run_cli(f"sweep site.geojson {PAPER_FLAGS} --budgets 1.2x,2km --json")
    assert list_filenames("site_sweep") == {"sweep.csv", "sweep.png", "sweep.gpkg", "map.html"}
    table, points = pd.read_csv("site_sweep/sweep.csv"), json.loads(result.stdout)["points"]
    assert table.budget[1] == 2000
    assert list(table.cd_m) == pytest.approx([point["cd_m"] for point in points], abs=1e-3)


def test_stale_checkpoint_does_not_allow_overwriting_other_results():
    site = cdgeo.read_site("site.geojson")
    options = {"method": "reattachment", "cell": 20}
    checkpoint = Path(f"out/sweep-{compute_fingerprint(site, read_settings('sweep', options))}.checkpoint")
    cdgeo.sweep(site, budgets="2x", checkpoint=checkpoint, **options)
    Path("out/sweep.csv").write_text("another sweep")
    assert "--overwrite" in run_cli(f"sweep site.geojson {PAPER_FLAGS} -o out", exit_code=2).stderr
    assert Path("out/sweep.csv").read_text() == "another sweep"


@pytest.mark.parametrize(
    ("command", "exit_code", "message"),
    [
        ("design", 2, "cdgeo example"),
        ("design nowhere.geojson", 2, "nowhere.geojson"),
        ("design --boundary boundary.shp --start gate.kml", 2, "target"),
        ("design site.geojson --budget 3parsecs", 2, "'3parsecs'"),
        ("design site.geojson --separation -4", 2, "separation"),
        ("design site.geojson --cell 0.01m", 2, "cell"),
        ("design site.geojson --format dwg", 2, "'dwg'"),
        ("design site.geojson --basemap moon", 2, "'moon'"),
        ("design site.geojson -o roads.geojson", 2, "is a file"),
        ("design site.geojson --with-roads", 2, "--osm"),
        ("design site.geojson --osm extract.osm", 2, "cdgeo osm"),
        (f"design site.geojson {PAPER_FLAGS} --budget 100m", 3, "budget"),
        (f"sweep site.geojson {PAPER_FLAGS} --budgets 100m", 3, "budget"),
        ("evaluate site.geojson", 2, "--roads"),
        ("example atlantis", 2, "tonopah, depot, campus, prices, vehicle"),
    ],
)
def test_failed_command_prints_one_line_and_writes_no_files(command, exit_code, message):
    initial_files = list_filenames(".")
    result = run_cli(command, exit_code)
    last_line = result.stderr.splitlines()[-1]
    assert last_line.startswith("Error: ") and message in last_line
    assert result.stdout == "" and "Traceback" not in result.stderr
    assert list_filenames(".") == initial_files


@pytest.mark.parametrize(("name", "target_count"), [("tonopah", 5), ("depot", 4)])
def test_example_writes_valid_site_and_preserves_edited_file(name, target_count):
    assert f"cdgeo design 'my sites/{name}.geojson'" in run_cli(f"example {name} 'my sites'").stdout
    path = Path(f"my sites/{name}.geojson")
    assert len(cdgeo.read_site(path).targets) == target_count
    path.write_text("edited")
    assert "--overwrite" in run_cli(f"example {name} 'my sites'", exit_code=2).stderr
    assert path.read_text() == "edited"


def test_qgis_plugin_records_current_interpreter():
    run_cli("qgis-plugin")
    with zipfile.ZipFile("cdgeo.zip") as plugin:
        assert any(json.dumps(sys.executable).encode() in plugin.read(name) for name in plugin.namelist())


def test_help_imports_no_heavy_dependency():
    command = [sys.executable, "-X", "importtime", "-m", "cdgeo", "--help"]
    process = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split()[-1] for line in process.stderr.splitlines()}
    assert "typer" in imported and "sweep" in process.stdout
    assert not imported & {"numpy", "numba", "pandas", "shapely", "rich", "networkx", "folium", "pydantic"}
