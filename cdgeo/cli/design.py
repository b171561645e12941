"""`cdgeo design`: design a site's roads."""

from dataclasses import replace
from typing import Any

import cdgeo
from cdgeo.cli.common import group_road_rules, open_search_session, save_and_print_plan
from cdgeo.cli.groups import expand_option_groups
from cdgeo.cli.options import FORMATS, SCHEDULER, START_FROM, OutputOptions, SiteOptions
from cdgeo.cli.terminal import open_terminal
from cdgeo.export.output_directory import resolve_plan_path


@expand_option_groups
def design(
    *,
    source: SiteOptions,
    options: dict[str, Any],
    start_from: str | None = START_FROM,
    scheduler: str | None = SCHEDULER,
    output: OutputOptions,
    formats: list[str] | None = FORMATS,
) -> None:
    """Lay out roads that give the most warning for a budget.

    Existing roads are reused, and closed where that helps. Ctrl-C writes the best layout so far.

    \b
    Examples:
      cdgeo design site.geojson --budget 12km
      cdgeo design site.geojson --warning 90s --speed 30mph
      cdgeo design --boundary fence.shp --exclude buildings.shp --start gate.kml --target assets.csv
    """
    from cdgeo.export.render_process import start_render_process

    with (
        open_terminal(quiet=output.quiet, verbose=output.verbose) as terminal,
        start_render_process() as renderer,
    ):
        options = group_road_rules(options)
        if start_from and not (source.site or source.osm or source.start or source.target):
            source = replace(source, site=str(resolve_plan_path(start_from)))
        site = source.load_site(terminal.report_progress)
        output.resolve_directory(site, "design", formats or ())
        with open_search_session(terminal, scheduler) as executor:
            plan = cdgeo.design(
                site, start_from=start_from, executor=executor, progress=terminal.report_progress, **options
            )
            save_and_print_plan(plan, site, "design", formats or (), output, terminal, renderer)
