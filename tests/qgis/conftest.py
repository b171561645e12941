"""A real, headless QGIS with the plugin's ZIP unpacked in an empty profile."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from cdgeo.cli.qgis_plugin import build_plugin_parameters
from cdgeo.export.sweep import save_sweep
from cdgeo.qgis_plugin.build import PLUGIN_NAME, write_plugin
from cdgeo.storage.save import save_plan
from tests import tiny
from tests.export import layouts
from tests.export.apps import require_application

TEST_DIRECTORY = Path(__file__).parent
# Debian's qgis_process is a wrapper that fails on an option of its own.
QGIS_PROCESS = shutil.which("qgis_process.bin") or shutil.which("qgis_process")


class QgisRunner:
    """Runs QGIS programs in a dedicated directory, which also contains the tiny site's files."""

    def __init__(self, directory: Path) -> None:
        self.directory, self.bin_directory = directory, Path(QGIS_PROCESS).parent
        self.plugin_directory = directory / "config/profiles/default/python/plugins"
        self.environment = {
            "PATH": f"{self.bin_directory}:/usr/bin:/bin",  # a virtual environment on PATH crashes QGIS
            "LANG": "C.UTF-8",
            "QT_QPA_PLATFORM": "offscreen",
            "HOME": str(directory),
            "XDG_RUNTIME_DIR": str(directory),
            "QGIS_CUSTOM_CONFIG_PATH": str(directory / "config"),
            # cdgeo reuses its caches from outside QGIS.
            "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
            **{name: value for name, value in os.environ.items() if name.startswith("NUMBA_")},
        }

    def run_program(self, program: str, *arguments: object) -> str:
        command = [self.bin_directory / program, *map(str, arguments)]
        completed = subprocess.run(
            command,
            cwd=self.directory,
            env=self.environment,
            capture_output=True,
            text=True,
            timeout=900,
            check=False,
        )
        assert completed.returncode == 0, completed.stdout + completed.stderr
        return completed.stdout

    def run_qgis_process(self, *arguments: object) -> str:
        return self.run_program(Path(QGIS_PROCESS).name, *arguments)


def has_pyqgis() -> bool:
    python = Path(QGIS_PROCESS).with_name("python3")
    code = "import importlib.util, sys; sys.exit(importlib.util.find_spec('qgis') is None)"
    return python.exists() and subprocess.run([python, "-I", "-c", code], check=False).returncode == 0


@pytest.fixture(scope="session")
def qgis(tmp_path_factory):
    require_application(
        QGIS_PROCESS and has_pyqgis(), "QGIS with its Python bindings", "qgis python3-qgis qgis-providers"
    )
    qgis = QgisRunner(tmp_path_factory.mktemp("qgis é"))
    command = [sys.executable, "-m", "cdgeo"]
    plugin_path = write_plugin(qgis.directory / "cdgeo.zip", command, build_plugin_parameters())
    with zipfile.ZipFile(plugin_path) as archive:
        archive.extractall(qgis.plugin_directory)
    settings = qgis.directory / "config/profiles/default/QGIS/QGIS3.ini"
    settings.parent.mkdir()
    settings.write_text(f"[PythonPlugins]\n{PLUGIN_NAME}=true\n")
    tiny.write_inputs(qgis.directory)
    return qgis


@pytest.fixture(scope="session")
def scenario_result(qgis):
    """A getter for the results of in_qgis.py. Scenarios share a process, as QGIS takes seconds to start."""
    target_names = [*layouts.SPECIAL_CHARACTER_NAMES, "Two\nlines"]
    layers = layouts.add_mixed_exclusions(layouts.make_comb_layers(target_names))
    save_plan(layouts.reproject_layers(layers, 32611), qgis.directory / "stored")
    with_lines = layouts.add_barrier_lines(layers)
    save_plan(layouts.reproject_layers(with_lines, 32611), qgis.directory / "stored_lines")
    with pytest.MonkeyPatch.context() as monkeypatch:
        layouts.register_trial_kinds(monkeypatch)
        trial = layouts.add_trial_items(layouts.make_edited_layers())
        save_plan(layouts.reproject_layers(trial, 32611), qgis.directory / "stored_trial")
    table, plans = layouts.make_sweep()
    reprojected_plans = [layouts.reproject_layers(plan, 32611) for plan in plans]
    save_sweep(table, reprojected_plans, qgis.directory / "stored_sweep")
    shutil.copy(TEST_DIRECTORY / "depot.osm", qgis.directory)
    qgis.run_program("python3", TEST_DIRECTORY / "in_qgis.py", qgis.plugin_directory, sys.executable)
    results = json.loads((qgis.directory / "scenario_results.json").read_text("utf-8"))

    def get_result(name: str):
        assert "crash" not in results[name], results[name]["crash"]
        return results[name]

    return get_result
