"""`cdgeo sweep`: compute warning time against cost."""

import json
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import typer

import cdgeo
from cdgeo.api.settings import read_settings
from cdgeo.cli.common import group_road_rules, open_search_session
from cdgeo.cli.groups import expand_option_groups
from cdgeo.cli.options import SCHEDULER, OutputOptions, SiteOptions
from cdgeo.cli.terminal import EXIT_INTERRUPTED, Terminal, open_terminal

_TABLE_FILENAME = "sweep.csv"
_COMMON_SUMMARY_KEYS = "format command site title speed_kmh offroad_speed_kmh vehicle aim settings"


@expand_option_groups
def sweep(
    *,
    source: SiteOptions,
    options: dict[str, Any],
    scheduler: str | None = SCHEDULER,
    output: OutputOptions,
) -> None:
    """Show how much warning each budget buys.

    If it is interrupted, the same command resumes from the points that were finished.

    \b
    Example:
      cdgeo sweep site.geojson --budgets 1.2x,2x,3x --detours 1.5,2
    """
    with open_terminal(quiet=output.quiet, verbose=output.verbose) as terminal:
        options = group_road_rules(options)
        site = source.load_site(terminal.report_progress)
        checkpoint = _find_checkpoint(site, options, output)
        _resolve_output_options(checkpoint, output).resolve_directory(site, "sweep")
        with open_search_session(terminal, scheduler) as executor:
            progress = terminal.report_progress
            result = cdgeo.sweep(site, checkpoint=checkpoint, executor=executor, progress=progress, **options)
            terminal.report_progress("Writing", 0.0)
            paths = _save_sweep(result, site, checkpoint, _resolve_output_options(checkpoint, output))
        _print_sweep(result, paths, output.as_json, terminal)
        if not result.complete:
            terminal.print_message(
                "Warning: The sweep is unfinished. Run the same command again to resume it."
            )
            raise typer.Exit(EXIT_INTERRUPTED)


def _find_checkpoint(site: cdgeo.Site, options: dict[str, Any], output: OutputOptions) -> Path:
    """Return the path of an existing checkpoint for this sweep, or the path for a new one."""
    from cdgeo.api.sweep.checkpoint import Checkpoint, compute_fingerprint
    from cdgeo.api.sweep.migrations import list_migrations

    settings = read_settings("sweep", options)
    filename = f"sweep-{compute_fingerprint(site, settings)}.checkpoint"
    directories = [output.out.expanduser()] if output.out else sorted(Path().glob("*_sweep*"), reverse=True)
    for directory in directories:
        if (directory / filename).is_file():
            return directory / filename
    for migration, directory in product(list_migrations(site, settings), directories):
        path = directory / f"sweep-{compute_fingerprint(migration.site, migration.settings)}.checkpoint"
        if path.is_file() and Checkpoint(path, migration.site, migration.settings).layouts:
            return path
    return (output.out.expanduser() if output.out else output.resolve_directory(site, "sweep")) / filename


def _resolve_output_options(checkpoint: Path, output: OutputOptions) -> OutputOptions:
    """Point `output` at the directory of `checkpoint`, unless that holds another sweep's results."""
    from cdgeo.api.sweep.checkpoint import is_recorded_table

    table_path = checkpoint.with_name(_TABLE_FILENAME)
    if is_recorded_table(checkpoint, table_path):
        return replace(output, out=checkpoint.parent, overwrite=True)
    return output if table_path.exists() else replace(output, out=checkpoint.parent)


def _save_sweep(result: cdgeo.Sweep, site: cdgeo.Site, checkpoint: Path, output: OutputOptions) -> list[Path]:
    from cdgeo.api.sweep.checkpoint import record_results

    directory = output.resolve_directory(site, "sweep")
    paths = result.save(directory, overwrite=output.overwrite, basemap=output.basemap)
    if result.complete:
        checkpoint.unlink(missing_ok=True)
    elif checkpoint.exists():
        record_results(checkpoint, directory / _TABLE_FILENAME)
    return paths


def _print_sweep(result: cdgeo.Sweep, paths: list[Path], as_json: bool, terminal: Terminal) -> None:
    from cdgeo.cli.tables import build_sweep_report, format_written_files

    summary = result.plans[0].summary
    rows = json.loads(result.table.to_json(orient="records"))
    if as_json:
        common_fields = {key: summary[key] for key in _COMMON_SUMMARY_KEYS.split()}
        document = common_fields | {"complete": result.complete, "points": rows}
        terminal.print_result(json.dumps(document, indent=2))
        terminal.print_message(format_written_files(paths[0].parent, paths))
    else:
        terminal.print_result(build_sweep_report(summary, rows))
        terminal.print_result(format_written_files(paths[0].parent, paths))
