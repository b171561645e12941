"""Requirements of other platforms and services. Windows is simulated with mock paths and commands."""

import ast
import re
import sqlite3
import stat
import sys
import tomllib
from contextlib import closing
from importlib.metadata import packages_distributions
from pathlib import Path
from types import SimpleNamespace

import pytest

import cdgeo
from cdgeo.cli.shell import format_command
from cdgeo.export import staging
from cdgeo.export.gis.geopackage import read_recorded_exports
from cdgeo.export.webmap.page import build_map, render_map_html
from cdgeo.qgis_plugin import child_process
from tests.export.layouts import make_comb_layers

PACKAGE = Path(cdgeo.__file__).parent


def test_every_imported_library_is_a_declared_dependency():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    requirements = project["dependencies"] + extras["cluster"] + extras["parquet"]
    declared = {re.match(r"[\w-]+", requirement)[0] for requirement in requirements}
    imported = {
        name.partition(".")[0]
        for path in PACKAGE.rglob("*.py")
        if path.parent.name != "qgis_plugin"
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for name in ([node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names])
    }
    distributions = packages_distributions()
    assert not {
        name
        for name in imported - sys.stdlib_module_names - {"cdgeo"}
        if not declared & {distribution.lower().replace("_", "-") for distribution in distributions[name]}
    }


def test_staging_directory_has_default_permissions(tmp_path):
    (tmp_path / "plain").mkdir()
    expected_mode = stat.S_IMODE((tmp_path / "plain").stat().st_mode)
    with staging._create_staging_directory(tmp_path) as staging_directory:
        assert stat.S_IMODE(staging_directory.stat().st_mode) == expected_mode
    assert not staging_directory.exists()


def test_recorded_exports_are_read_from_network_share(tmp_path, monkeypatch):
    path = tmp_path / "design.gpkg"
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("CREATE TABLE gpkg_metadata AS SELECT 'CDGEO_EXPORTS [design.dxf]' AS metadata")
    # The URI of \\server\share has a host. Here the first directory simulates the host.
    uri = path.as_uri().replace("file:///", "file://")
    monkeypatch.setattr(type(path), "as_uri", lambda _: uri)
    assert read_recorded_exports(path) == ["design.dxf"]
    path.write_text("Not a database, though long enough to have been one. " * 9)
    with pytest.warns(cdgeo.CdgeoWarning, match="Cannot read the list of exports"):
        assert read_recorded_exports(path) == []


def test_command_line_uses_cmd_quoting_on_windows():
    arguments = ["cdgeo", r"C:\sites\a.gpkg", "My sites\\", "R&D.gpkg"]
    assert format_command(arguments, "win32") == r'cdgeo C:\sites\a.gpkg "My sites\\" "R&D.gpkg"'
    assert format_command(arguments[::3], "linux") == "cdgeo 'R&D.gpkg'"


def test_cancel_on_windows_kills_process_tree(monkeypatch):
    calls = []
    mock_subprocess = SimpleNamespace(run=lambda command, **_: calls.append(command), CREATE_NO_WINDOW=0)
    monkeypatch.setattr(child_process, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(child_process, "subprocess", mock_subprocess)
    child_process._kill_process_tree(SimpleNamespace(pid=42, kill=lambda: calls.append("kill")))
    assert calls == [["taskkill", "/F", "/T", "/PID", "42"], "kill"]


def test_esri_basemaps_have_required_attribution():
    assert render_map_html(build_map(make_comb_layers())).count(b'"credit":"Powered by Esri') == 2
