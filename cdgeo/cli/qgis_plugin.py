"""`cdgeo qgis-plugin`: write the QGIS plugin."""

import sys
from pathlib import Path

from cdgeo.api.settings import ALL_COMMANDS, get_command_flags
from cdgeo.cli.options import make_cli_option
from cdgeo.cli.terminal import escape_controls, open_terminal
from cdgeo.option import AIM_SECTION, OUTPUT_SECTION

PARAMETER_TYPES = {"SWITCH": "switch", "RASTER": "raster", "FILE": "file"}  # any other type is text


def qgis_plugin(
    out: Path = make_cli_option(
        OUTPUT_SECTION, "--out -o FILE", "The ZIP file, or a folder for it.", Path("cdgeo.zip")
    ),
) -> None:
    """Write the QGIS plugin as a ZIP.

    The plugin runs this installation of cdgeo, so write it again if that moves.
    """
    from cdgeo.qgis_plugin.build import write_plugin

    with open_terminal() as terminal:
        path = out / "cdgeo.zip" if out.is_dir() else out
        write_plugin(path, [sys.executable, "-m", "cdgeo"], build_plugin_parameters())
        terminal.print_result(escape_controls(f"Wrote {path}."))
        terminal.print_result("In QGIS, choose Plugins > Manage and Install Plugins > Install from ZIP.")
        terminal.print_result("Its tools then appear in the Processing Toolbox, under cdgeo.")


def build_plugin_parameters() -> dict[str, dict[str, str]]:
    """Return a section of the plugin's parameters.ini for each of the library's options."""
    sections = {}
    for command in ALL_COMMANDS:
        for name, declared in get_command_flags(command).items():
            words = declared.format_flag(name).removeprefix("--").split("-")
            label = " ".join(word.upper() if word in ("dem", "crs") else word for word in words)
            default = f" (default {declared.default_text})" if declared.default_text else ""
            sections["_".join(words).upper()] = {
                "kind": PARAMETER_TYPES.get(declared.kind.name, "text"),
                "flag": declared.format_flag(name),
                "commands": " ".join(declared.commands),
                "advanced": "no" if declared.section == AIM_SECTION else "yes",
                "label": label[0].upper() + label[1:] + default,
                "help": declared.help,
            }
    return sections
