"""Pack the plugin as a ZIP for QGIS's "Install from ZIP"."""

import io
import json
import os
import zipfile
from collections.abc import Sequence
from configparser import ConfigParser
from importlib import metadata
from pathlib import Path

PLUGIN_NAME = "cdgeo_qgis"  # not "cdgeo", which would shadow the package in QGIS's Python console
PACKAGED_SUFFIXES = (".py", ".ini", ".txt", ".svg")

Sections = dict[str, dict[str, str]]


def write_plugin(path: str | os.PathLike[str], command: Sequence[str], options: Sections) -> Path:
    """Write the plugin, which will run cdgeo as `command` and offer `options`, and return its path.

    Raises
    ------
    OSError
        If the file cannot be written, or exists and is not an earlier copy of the plugin.
    """
    path = Path(path)
    if path.exists() and not _is_plugin(path):
        raise FileExistsError(f"{path} exists and is not the cdgeo plugin. Choose another name with -o.")
    temporary_path = path.with_name(f".{path.name}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        temporary_path.write_bytes(_build_archive(command, options))
        temporary_path.replace(path)
    except OSError as error:
        temporary_path.unlink(missing_ok=True)
        raise OSError(f"Cannot write {path}: {error.strerror}. Choose another path with -o.") from error
    return path


def _build_archive(command: Sequence[str], options: Sections) -> bytes:
    paths = (path for path in sorted(Path(__file__).parent.iterdir()) if path.suffix in PACKAGED_SUFFIXES)
    files = {path.name: path.read_text("utf-8") for path in paths if path.name != "build.py"}
    files["metadata.txt"] += f"version={metadata.version('cdgeo')}\n"
    config, config_text = ConfigParser(interpolation=None), io.StringIO()
    config.read_dict(options)
    config.write(config_text)
    files["parameters.ini"] += f"\n{config_text.getvalue()}"
    files["command.json"] = json.dumps(list(command))
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(f"{PLUGIN_NAME}/{name}", content)
    return buffer.getvalue()


def _is_plugin(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return f"{PLUGIN_NAME}/command.json" in archive.namelist()
