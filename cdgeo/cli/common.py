"""The steps that design, evaluate and sweep have in common."""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from cdgeo.cli.options import OutputOptions
from cdgeo.cli.terminal import Terminal, report_compilation
from cdgeo.optimization.rules import RULE_OPTIONS, RoadRules

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from cdgeo import Plan, Site
    from cdgeo.export.render_process import Renderer


def group_road_rules(options: dict[str, Any]) -> dict[str, Any]:
    """Return `options` with the road rules collected into one `RoadRules`, as the library takes them."""
    rules = RoadRules(**{name: value for name, value in options.items() if name in RULE_OPTIONS})
    return {name: value for name, value in options.items() if name not in RULE_OPTIONS} | {"rules": rules}


@contextmanager
def open_search_session(terminal: Terminal, scheduler: str | None) -> Iterator[Executor | None]:
    """Yield an executor for `scheduler`, or None. In this context, Ctrl-C stops the search gracefully."""
    from cdgeo.parallel.executors import connect_dask_executor

    with ExitStack() as stack:
        executor = stack.enter_context(connect_dask_executor(scheduler)) if scheduler else None
        stack.enter_context(report_compilation(terminal))
        stack.enter_context(terminal.handle_stop_signals())
        yield executor


def save_and_print_plan(
    plan: Plan,
    site: Site,
    suffix: str,
    formats: Sequence[str],
    output: OutputOptions,
    terminal: Terminal,
    renderer: Renderer,
) -> None:
    """Save `plan`, then print its table or its JSON summary."""
    from cdgeo.cli.tables import build_plan_report, format_written_files
    from cdgeo.storage.save import save_plan

    terminal.report_progress("Writing", 0.0)
    directory = output.resolve_directory(site, suffix, formats)  # again: another run may have taken it
    paths = save_plan(
        plan.layers,
        directory,
        overwrite=output.overwrite,
        formats=formats,
        basemap=output.basemap,
        renderer=renderer,
    )
    if output.as_json:
        terminal.print_result(json.dumps(json.loads((directory / "summary.json").read_bytes()), indent=2))
        terminal.print_message(format_written_files(directory, paths))
    else:
        terminal.print_result(build_plan_report(plan.layers))
        terminal.print_result(format_written_files(directory, paths))
