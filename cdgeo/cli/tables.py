"""Format results as terminal tables."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, Group, JustifyMethod, RenderableType, RenderResult
from rich.table import Table
from rich.text import Text

from cdgeo.cli.terminal import escape_controls
from cdgeo.export import sentences
from cdgeo.export.rows import Row, build_target_rows, build_total_rows, build_work_rows, get_cost_column
from cdgeo.export.text import format_factor, format_metres, format_seconds
from cdgeo.model.costs import Prices
from cdgeo.results.layers import PlanLayers

OPTIONAL_COLUMNS = ("Gap", "Detour", "Route", "Distance")  # in removal order
WRAPPED_COLUMNS = ("Target", "Item", "Kind", "Where")  # these are also left-aligned
MAX_WORK_ROWS = 40  # more would scroll the headline off a tall screen
MIN_NAME_WIDTH = 16  # characters of a target's name that take priority over an optional column


@dataclass
class _FittedTable:
    """A table of targets that drops `OPTIONAL_COLUMNS` when the terminal is too narrow for the names."""

    rows: list[Row]

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        widths = {key: max(cell_len(key), *(cell_len(row[key]) for row in self.rows)) for key in self.rows[0]}
        widths["Target"] = min(widths["Target"], MIN_NAME_WIDTH)
        for heading in OPTIONAL_COLUMNS:
            if sum(widths.values()) + 2 * (len(widths) - 1) > options.max_width:
                widths.pop(heading, None)
        yield _build_table([{heading: row[heading] for heading in widths} for row in self.rows])


def build_plan_report(layers: PlanLayers) -> Group:
    """Return the headline, a row for each target, and the metrics of the whole layout."""
    layers = layers.with_display_names()
    rows = [(row.label, row.full_value) for row in build_total_rows(layers)]
    rows += [("Breaks a rule", text) for text in layers.summary.get("violations", [])[:MAX_WORK_ROWS]]
    rows += [("Limit", sentences.get_advice(layers)), ("Rules", sentences.format_rules(layers))]
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold", no_wrap=True)
    grid.add_column(overflow="fold")
    for label, text in rows:
        if text:
            grid.add_row(_build_text(label), _build_text(text))
    headline = _build_text(f"{layers.summary['title']}: {sentences.format_headline(layers)}", "bold")
    table = _FittedTable(_select_target_rows(layers))
    hint = "" if layers.uses_vehicle_dynamics else " Design for it with --vehicle car."
    return Group(
        headline,
        _build_text(sentences.describe_vehicle_dynamics(layers) + hint),
        "",
        table,
        "",
        *_build_works_table(layers),
        grid,
        "",
    )


def _build_works_table(layers: PlanLayers) -> list[RenderableType]:
    """Return the schedule of works, truncated to `MAX_WORK_ROWS` rows."""
    rows = build_work_rows(layers)[:MAX_WORK_ROWS]
    if not layers.prices.currency:
        for row in rows:
            del row[get_cost_column(layers)[0]]
    footer = [f"works.csv has {count:,} more."] if (count := len(layers.work_items) - len(rows)) else []
    return [_build_table(rows), *footer, ""] if rows else []


def build_sweep_report(summary: dict[str, Any], points: Sequence[dict[str, Any]]) -> Group:
    """Return a headline and a row for each point of a sweep."""
    is_secured, settings = summary["aim"] == "secured", summary["settings"]
    columns: list[tuple[str, str, Callable[[Any], str]]] = []
    if len({point["max_detour"] for point in points}) > 1:
        columns += [("Detour limit", "max_detour", lambda limit: format_factor(limit) if limit else "none")]
    if is_secured:
        format_cost = Prices(**settings["prices"] or {}).format_cost
        columns += [("Budget", "budget", format_cost), ("Works", "works_cost", format_cost)]
        columns += [("Secured", "secured_s", format_seconds), ("New road", "new_m", format_metres)]
        columns += [("Closures", "closures", "{:.0f}".format), ("Lines", "barrier_line_m", format_metres)]
        scenario = "on the roads or off them"
    else:
        columns += [("Budget", "budget", format_metres), ("Cost", "cost", format_metres)]
        columns += [("Warning", "cd_m", format_metres), ("Time", "warning_s", format_seconds)]
        columns += [("Off road", "offroad_s", format_seconds)]
        columns += [] if settings["vehicle"] else [("Flat out", "flat_out_s", format_seconds)]
        columns += [("Weighted", "weighted_cd_m", format_metres), ("Ceiling", "ceiling_m", format_metres)]
        columns += [("Worst detour", "detour", format_factor)]
        scenario = f"at {summary['speed_kmh']:.0f} km/h"
        if settings["vehicle"]:
            scenario = f"for {sentences.describe_vehicle(summary)} that is driven flat out"
        scenario += f" on the roads and {summary['offroad_speed_kmh']:.0f} km/h across open ground"
    rows = [{name: to_text(row[key]) for name, key, to_text in columns if key in row} for row in points]
    headline = f"{summary['title']}: the least warning of any target, {scenario}."
    return Group(_build_text(headline, "bold"), "", _build_table(rows), "")


def build_comparison_report(layers_by_name: dict[str, PlanLayers]) -> Group:
    """Return a table with a column for each plan and a row for each metric."""
    from cdgeo.export.document.comparison import format_comparison_table

    names, *rows = format_comparison_table(layers_by_name)
    table = Table(box=None, pad_edge=False, header_style="bold")
    for name in names:
        table.add_column(_build_text(name), justify="right" if name else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(_build_text, row))
    return Group(table, "")


def format_written_files(directory: Path, paths: Sequence[Path]) -> str:
    """Return a line that lists the top-level entries of `paths` in `directory`."""
    relative_parts = [path.relative_to(directory).parts for path in paths]
    names = dict.fromkeys(parts[0] + (os.sep if len(parts) > 1 else "") for parts in relative_parts)
    return escape_controls(f"Wrote {', '.join(names)} in {directory}{os.sep}")


def _build_table(rows: Sequence[Row]) -> Table:
    table = Table(box=None, pad_edge=False, header_style="bold")
    for heading in rows[0]:
        justify: JustifyMethod = "left" if heading in WRAPPED_COLUMNS else "right"
        table.add_column(heading, justify=justify, no_wrap=heading not in WRAPPED_COLUMNS, overflow="fold")
    for row in rows:
        table.add_row(*(_build_text(cell) for cell in row.values()))
    return table


def _select_target_rows(layers: PlanLayers) -> list[Row]:
    """Return a row per target: in input order, or with the critical target first for an evaluation."""
    rows, is_evaluation = build_target_rows(layers), layers.summary["command"] == "evaluate"
    omitted = {"Goal", "Flat out", "Route today", "Route change", "Passing", "Also serves"}
    if not layers.uses_vehicle_dynamics:
        omitted.add("Arrival")
    if not is_evaluation and max(layers.targets.get("gap_m", [0])) < 1:
        omitted.add("Gap")
    for row in rows:
        if change := row.get("Route change"):
            row["Route"] += f" ({change})"
    order = layers.rank_targets() if is_evaluation else range(len(rows))
    first = [] if layers.has_barrier_lines else ["Target", "Distance", "On road"]
    return [{key: rows[index][key] for key in (*first, *rows[0]) if key not in omitted} for index in order]


def _build_text(text: str, style: str = "") -> Text:
    """Return `text` with control characters escaped, and no-break spaces replaced so it is searchable."""
    return Text(escape_controls(text).replace("\N{NO-BREAK SPACE}", " "), style)
