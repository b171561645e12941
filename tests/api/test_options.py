"""An option is declared once, and reaches the API, the CLI, the plugin, the summary and the checkpoint."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import cdgeo
from cdgeo.api.settings import Settings, read_settings
from cdgeo.api.sweep.checkpoint import compute_fingerprint
from cdgeo.option import list_options
from tests import tiny

OPTION_LINE = '    kerb: float = declare_option(SEARCH_SECTION, option_types.LENGTH, "Kerb height.", "1m")\n'
INTERFACES_SCRIPT = """
import json, zipfile, cdgeo
from typer.testing import CliRunner
from cdgeo.cli import app
from cdgeo.api.settings import read_settings
from cdgeo.api.sweep.checkpoint import compute_fingerprint
CliRunner().invoke(app, ["qgis-plugin"])
site = cdgeo.read_site("site.geojson")
print(json.dumps({
    "api": cdgeo.design.__doc__,
    "cli": CliRunner().invoke(app, ["sweep", "--help"]).stdout,
    "error": CliRunner().invoke(app, ["design", "site.geojson", "--kerb", "tall"]).stderr,
    "plugin": zipfile.ZipFile("cdgeo.zip").read("cdgeo_qgis/parameters.ini").decode(),
    "record": read_settings("design", {"kerb": "10ft"}).to_dict(),
    "digests": [compute_fingerprint(site, read_settings("sweep", {"kerb": k})) for k in (None, "1m", 2)],
}))
"""
NON_DEFAULT_VALUES = {
    "rules": cdgeo.RoadRules(standoff=5),
    "may_split": True,
    "prices": {"currency": "EUR", "road_m": 9, "barrier_line_m": 1, "closure": 5, "gate": 7},
    "speed": 60,
    "offroad_speed": 10,
    "vehicle": "truck",
    "aim": "road",
    "dem": "dem.tif",
    "cost_raster": "cost.tif",
    "mask": "mask.tif",
    "reuse_cost": 0.5,
    "method": "random",
    "cell": 9,
    "mesh": "square",
    "seed": 1,
    "restarts": 3,
    "time_limit": 5,
    "tuning": {"rounds.work": 5},
}


def test_one_declaration_adds_option_to_every_interface(workdir):
    settings_path = shutil.copytree(Path(cdgeo.__file__).parent, workdir / "trial/cdgeo") / "api/settings.py"
    settings_path.write_text(
        settings_path.read_text().replace("    seed: int", f"{OPTION_LINE}    seed: int")
    )
    environment = os.environ | {"PYTHONPATH": str(workdir / "trial")}
    outputs = json.loads(subprocess.check_output([sys.executable, "-c", INTERFACES_SCRIPT], env=environment))
    assert "kerb\n    Kerb height. Default 1m." in outputs["api"]
    assert "--kerb LENGTH" in outputs["cli"] and "'tall'" in outputs["error"]
    assert "[KERB]\nkind = text\nflag = --kerb\ncommands = design sweep" in outputs["plugin"]
    assert outputs["record"]["kerb"] == pytest.approx(3.048)
    unset, default, other = outputs["digests"]
    site = cdgeo.read_site("site.geojson")
    assert unset == default == compute_fingerprint(site, read_settings("sweep", {}))
    assert other != default


def test_every_layout_option_changes_checkpoint_fingerprint():
    layout_options = [name for name, option in list_options(Settings, "sweep").items() if option.shapes_roads]
    variants = [{}, *({name: NON_DEFAULT_VALUES[name]} for name in layout_options)]
    fingerprints = {compute_fingerprint(tiny.build_site(), read_settings("sweep", v)) for v in variants}
    assert len(fingerprints) == len(variants)


def test_tuning_changes_search_and_recorded_tuning_reproduces_plan():
    tuning = {"rounds.work": 300.0, "rounds.softness": [0.2, 0.05]}
    plan = cdgeo.design(tiny.build_site(), tuning=tuning, **tiny.QUICK)
    record = plan.summary["settings"]
    assert record["tuning"] == tuning
    options = {name: record[name] for name in list_options(Settings, "design")} | {"rules": None}
    repeated = cdgeo.design(tiny.build_site(), **options).summary
    assert repeated | {"given_options": []} == plan.summary | {"given_options": []}
    assert cdgeo.design(tiny.build_site(), **options | {"tuning": {"rounds.work": 400}}).cd != plan.cd


@pytest.mark.parametrize(
    "tuning",
    [
        "fast",
        {"rounds.wrok": 1},
        {"work": 1},
        {"rounds.rounds": 0},
        {"rounds.rounds": 1.5},
        {"lns.lead": 0.5},
    ],
)
def test_design_rejects_invalid_tuning(tuning):
    with pytest.raises(cdgeo.InputError, match="tuning"):
        cdgeo.design(tiny.build_site(), tuning=tuning)
