"""What was released still works. Each directory here was written by the commit that it is named for."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import cdgeo
from cdgeo.cli import app
from tests import tiny
from tests.released import surface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.txt"))

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


@pytest.mark.filterwarnings("ignore::cdgeo.CdgeoWarning")
def test_released_names_flags_keys_and_fields_still_exist(workdir, short_runs):
    current = {*surface.list_python_names(), *surface.list_commands(), *surface.list_outputs()}
    released = {line for release in RELEASES for line in (release / "surface.txt").read_text().splitlines()}
    assert len(released) > 500
    assert sorted(released - current) == []


@each_release
def test_stored_design_opens_with_unchanged_metrics(release):
    stored = json.loads((release / "design/summary.json").read_text("utf-8"))
    site = cdgeo.read_site(release / "design/design.gpkg")
    plan = cdgeo.evaluate(site)
    assert len(site.closures) == stored["closures"] > 0
    assert plan.summary["length_m"] == pytest.approx(stored["length_m"], abs=0.01)
    for expected, actual in zip(stored["targets"], plan.summary["targets"], strict=True):
        for field in ("name", "unique_m", "warning_s", "route_m"):
            assert actual[field] == pytest.approx(expected[field], abs=0.01)


@each_release
def test_overwriting_stored_design_removes_its_exports(release, tmp_path):
    directory = shutil.copytree(release / "design", tmp_path / "design")
    cdgeo.evaluate(tiny.build_site(with_roads=True)).save(directory, overwrite=True)
    assert not (directory / "design.kml").exists()


@each_release
def test_stored_checkpoint_resumes_to_released_table(release, tmp_path, short_runs):
    checkpoint = Path(shutil.copy(release / "sweep.checkpoint", tmp_path))
    site = cdgeo.read_site(release / "site.geojson")
    budgets = pd.read_csv(release / "sweep.csv")
    with pytest.warns(cdgeo.CdgeoWarning) as caught:
        table = cdgeo.sweep(site, budgets="1.3x,2x", checkpoint=checkpoint, **tiny.QUICK).table
    assert "2 of 2 points" in str(caught[-1].message)
    for column in ("budget", "cost", "cd_m", "warning_s"):
        assert table[column].tolist() == pytest.approx(budgets[column].tolist(), rel=1e-6)
    assert (
        checkpoint.read_bytes() == (release / "sweep.checkpoint").read_bytes()
    )  # nothing was searched again


@each_release
def test_cli_finds_stored_checkpoint_by_name(release, tmp_path, short_runs):
    fingerprint = json.loads((release / "sweep.checkpoint").read_text().splitlines()[1])["sweep"]
    shutil.copy(release / "sweep.checkpoint", tmp_path / f"sweep-{fingerprint}.checkpoint")
    command = ["sweep", str(release / "site.geojson"), "--budgets", "1.3x,2x", "-o", str(tmp_path), "--json"]
    result = CliRunner().invoke(app, [*command, *tiny.QUICK_FLAGS], catch_exceptions=False)
    assert "2 of 2 points" in result.stderr
    aim = json.loads((release / "design/summary.json").read_text("utf-8")).get("aim", "road")
    assert json.loads(result.stdout)["aim"] == aim  # the default of the release that began the sweep
