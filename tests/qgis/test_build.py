"""Tests of the plugin ZIP and its consistency with the command line. They do not need QGIS."""

import ast
import configparser
import json
import sys
import zipfile

import pytest
import typer

import cdgeo
from cdgeo.cli import app
from cdgeo.cli.qgis_plugin import build_plugin_parameters
from cdgeo.qgis_plugin.build import PLUGIN_NAME, write_plugin


@pytest.fixture
def files(tmp_path):
    command = ["C:\\José's\\python", "-m", "cdgeo"]
    with zipfile.ZipFile(write_plugin(tmp_path / "cdgeo.zip", command, build_plugin_parameters())) as archive:
        return {
            name.removeprefix(f"{PLUGIN_NAME}/"): archive.read(name).decode() for name in archive.namelist()
        }


def parse_ini(text):
    parser = configparser.ConfigParser(interpolation=None)
    parser.read_string(text)
    return parser


def test_plugin_zip_contains_metadata_and_command(files):
    general = parse_ini(files["metadata.txt"])["general"]
    assert general["version"] == cdgeo.__version__
    assert general["icon"] in files
    assert json.loads(files["command.json"]) == ["C:\\José's\\python", "-m", "cdgeo"]


def test_plugin_code_imports_only_qgis_and_parses_as_python_3_8(files):
    trees = [ast.parse(code, feature_version=(3, 8)) for name, code in files.items() if name.endswith(".py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level]
    packages = {module.split(".")[0] for module in modules}
    assert packages - sys.stdlib_module_names == {"qgis", "processing", "osgeo"}


def test_plugin_flags_exist_in_cli(files):
    commands = typer.main.get_command(app).commands.values()
    cli_flags = {flag for command in commands for parameter in command.params for flag in parameter.opts}
    plugin_flags = {section.get("flag") for section in parse_ini(files["parameters.ini"]).values()} - {None}
    assert len(plugin_flags) > 20
    assert {flag.partition("=")[0] for flag in plugin_flags} <= cli_flags


def test_write_plugin_overwrites_only_existing_plugin(tmp_path):
    path = write_plugin(tmp_path / "cdgeo.zip", ["old"], build_plugin_parameters())
    with zipfile.ZipFile(write_plugin(path, ["new"], build_plugin_parameters())) as archive:
        assert archive.read(f"{PLUGIN_NAME}/command.json") == b'["new"]'
    path.write_text("my notes")
    with pytest.raises(FileExistsError, match="not the cdgeo plugin"):
        write_plugin(path, ["new"], build_plugin_parameters())
    assert path.read_text() == "my notes"
