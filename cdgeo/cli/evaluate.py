"""`cdgeo evaluate`: evaluate a site's existing roads."""

from typing import Any

import cdgeo
from cdgeo.cli.common import group_road_rules, open_search_session, save_and_print_plan
from cdgeo.cli.groups import expand_option_groups
from cdgeo.cli.options import FORMATS, OutputOptions, SiteOptions
from cdgeo.cli.terminal import open_terminal


@expand_option_groups
def evaluate(
    *,
    source: SiteOptions,
    options: dict[str, Any],
    output: OutputOptions,
    formats: list[str] | None = FORMATS,
) -> None:
    """Score the roads that a site has. Those whose status is new are priced, and checked against the rules.

    \b
    Examples:
      cdgeo evaluate site.geojson --roads roads.gpkg
      cdgeo evaluate site_design/design.gpkg
    """
    from cdgeo.export.render_process import start_render_process

    with (
        open_terminal(quiet=output.quiet, verbose=output.verbose) as terminal,
        start_render_process() as renderer,
    ):
        site = source.load_site(terminal.report_progress)
        output.resolve_directory(site, "evaluation", formats or ())
        terminal.report_progress("Scoring", 0.0)
        with open_search_session(terminal, None):
            plan = cdgeo.evaluate(site, progress=terminal.report_progress, **group_road_rules(options))
            save_and_print_plan(plan, site, "evaluation", formats or (), output, terminal, renderer)
