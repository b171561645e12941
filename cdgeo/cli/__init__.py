"""The command line. Each command parses its options, calls the library and prints."""

import gc
import os

import typer

import cdgeo
from cdgeo.cli.compare import compare
from cdgeo.cli.design import design
from cdgeo.cli.evaluate import evaluate
from cdgeo.cli.example import example
from cdgeo.cli.groups import SectionedCommand
from cdgeo.cli.osm import CONTEXT_SETTINGS, osm
from cdgeo.cli.qgis_plugin import qgis_plugin
from cdgeo.cli.sweep import sweep
from cdgeo.worker_process import exit_with_parent

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for command in (design, evaluate, compare, sweep, osm, example, qgis_plugin):
    app.command(cls=SectionedCommand, context_settings=CONTEXT_SETTINGS if command is osm else None)(command)


def _print_version(requested: bool) -> None:
    if requested:
        print(f"cdgeo {cdgeo.__version__}")
        raise typer.Exit


@app.callback()
def _handle_global_options(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
    ),
) -> None:
    """Lay out a site's roads so that a vehicle shows its destination as early as the budget allows.

    \b
    To try it:
      cdgeo example
      cdgeo design tonopah.geojson
    """


def main() -> None:
    """Run the command line."""
    # The libraries create a million long-lived objects. Scanning them for cycles, at import and again at
    # exit, takes a fifth of a short run. A small young generation is cheap to scan.
    gc.set_threshold(10_000, 1000)
    # Nothing here multiplies large matrices, and each BLAS's idle threads busy-wait after it loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if os.environ.pop("CDGEO_END_WITH_INPUT", None):  # the QGIS plugin sets it
        exit_with_parent()
    try:
        app(prog_name="cdgeo")
    finally:
        gc.freeze()
