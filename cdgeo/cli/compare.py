"""`cdgeo compare`: compare saved plans."""

from pathlib import Path

import typer

import cdgeo
from cdgeo.cli.groups import expand_option_groups
from cdgeo.cli.options import OutputOptions, make_cli_option
from cdgeo.cli.terminal import open_terminal
from cdgeo.export.output_directory import check_basemap, choose_output_directory
from cdgeo.option import OUTPUT_SECTION


@expand_option_groups
def compare(
    *,
    results: list[Path] = typer.Argument(
        metavar="RESULT...", help="Two to four folders, or their design.gpkg."
    ),
    title: str | None = make_cli_option(OUTPUT_SECTION, "--title TEXT", "Heads the sheet and the map."),
    output: OutputOptions,
) -> None:
    """Set two to four results side by side, in a table, on a sheet and on a map.

    \b
    Example:
      cdgeo compare site_design site_evaluation
    """
    from cdgeo.cli.tables import build_comparison_report, format_written_files

    with open_terminal(quiet=output.quiet, verbose=output.verbose) as terminal:
        check_basemap(output.basemap)
        comparison = cdgeo.compare(*results, title=title)
        site = next(iter(comparison.plans.values())).summary["site"]
        directory = choose_output_directory(site, output.out, suffix="comparison", overwrite=output.overwrite)
        paths = comparison.save(directory, overwrite=output.overwrite, basemap=output.basemap)
        if output.as_json:
            terminal.print_result(comparison.table.to_json(orient="records", indent=2))
            terminal.print_message(format_written_files(directory, paths))
        else:
            layers_by_name = {name: plan.layers for name, plan in comparison.plans.items()}
            terminal.print_result(build_comparison_report(layers_by_name))
            terminal.print_result(format_written_files(directory, paths))
