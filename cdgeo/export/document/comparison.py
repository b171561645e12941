"""The table, figure and web map that compare several plans."""

import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import folium
import pandas as pd
import shapely
from matplotlib.figure import Figure

from cdgeo.errors import catch_warnings_locked
from cdgeo.export import palette, sentences, text
from cdgeo.export.output_directory import COMPARISON_FILES, check_output_directory
from cdgeo.export.plots.layout import add_legend, draw_layout
from cdgeo.export.plots.plan_figure import DPI, add_heading, configure_fonts, render_png
from cdgeo.export.staging import write_output_files
from cdgeo.export.webmap.page import build_multi_layout_map, render_map_html
from cdgeo.model.work_item import WORK_KINDS
from cdgeo.results.layers import PlanLayers

PlansByName = Mapping[str, PlanLayers]  # keyed by display name

PANEL_WIDTH_IN, FIGURE_HEIGHT_IN = 5.6, 10.0  # one panel per plan
ROW_HEIGHT = 0.0185  # height of a table row, as a fraction of the figure height
_format_count = "{:,.0f}".format
# The column and the heading of a layer's total quantity, if they do not follow from its name.
QUANTITY_COLUMNS = {
    "roads": ("new_m", "New road"),
    "closures": ("closures", "Barriers to put up"),
    "barrier_lines": ("barrier_line_m", "Barrier lines"),
}

type Cell = tuple[str, Callable[[Any], str], Any]  # heading, formatter and value


def _collect_metrics(layers: PlanLayers) -> dict[str, Cell]:
    """Return the cells of a plan, keyed by their column in comparison.csv."""
    summary, works, closures = layers.summary, layers.works, layers.select_closures(existing=False)
    quantities: dict[str, Cell] = {}
    item_layers = works["kind"].map(lambda key: WORK_KINDS[key].layer)
    for kind in WORK_KINDS.values():
        default_heading = kind.layer.replace("_", " ").capitalize()
        column, heading = QUANTITY_COLUMNS.get(kind.layer, (kind.layer, default_heading))
        total, is_length = works["quantity"][item_layers == kind.layer].sum(), kind.unit == "m"
        quantities[column] = (
            (heading, text.format_metres, total) if is_length else (heading, _format_count, int(total))
        )
    critical_target = layers.targets["name"].iloc[layers.targets["secured_s"].argmin()]
    extra_m = closures["extra_m"].max() if len(closures) else 0.0
    violation_count = len(summary["violations"]) if "violations" in summary else math.nan
    return {
        "secured_s": ("Warning that holds", text.format_seconds, summary["secured_s"]),
        "weakest": ("The least warned", _format_name, critical_target),
        "offroad_s": ("Off road, without lines", text.format_seconds, summary["offroad_s"]),
        "warning_s": ("On the roads", text.format_seconds, summary["warning_s"]),
        "flat_out_s": ("On the roads, flat out", text.format_seconds, summary["flat_out_s"]),
        **quantities,
        "works_cost": ("Cost of the works, as road", text.format_metres, works["cost"].sum()),
        "price": ("Price", _format_count, summary.get("price")),
        "currency": ("Currency", str, summary.get("currency")),
        "extra_m": ("Most added to a trip", text.format_metres, extra_m),
        "violations": ("Places that break a rule", _format_count, violation_count),
    }


def _format_name(name: str) -> str:
    return text.truncate_middle(text.sanitize_text(name), 30)


def build_comparison_table(plans: PlansByName) -> pd.DataFrame:
    """Return one row per plan, with the metrics that any of `plans` has."""
    rows = [
        {"name": name} | {key: value for key, (*_, value) in _collect_metrics(layers).items()}
        for name, layers in plans.items()
    ]
    return pd.DataFrame(rows).dropna(axis="columns", how="all")


def format_comparison_table(plans: PlansByName) -> list[list[str]]:
    """Return a header row of plan names, then one row of formatted values per metric."""
    table = build_comparison_table({name: layers.with_display_names() for name, layers in plans.items()})
    rows = [["", *map(_format_name, plans)]]
    for key, (heading, formatter, _) in _collect_metrics(next(iter(plans.values()))).items():
        if key in table:
            rows.append([heading, *("-" if pd.isna(value) else formatter(value) for value in table[key])])
    return rows


def build_comparison_figure(plans: PlansByName) -> Figure:
    """Draw `plans` side by side above their metrics. Plans with overlapping extents share a scale."""
    layouts = [layers.with_display_names() for layers in plans.values()]
    figure = Figure(figsize=(PANEL_WIDTH_IN * len(layouts), FIGURE_HEIGHT_IN), dpi=DPI)
    rows = format_comparison_table(plans)
    width, row_height = 0.95 / len(layouts), min(ROW_HEIGHT, 0.27 / len(rows))
    views = [layers.unwrap_longitudes().compute_view_extent() for layers in layouts]
    with configure_fonts(*layouts, use_default_style=True):
        add_heading(figure, layouts[0], f"{len(layouts)} plans compared")
        for index, (layers, view) in enumerate(zip(layouts, views, strict=True)):
            left = 0.025 + index * width
            right = left + 0.9 * width
            ax = figure.add_axes((left, 0.42, 0.97 * width, 0.44))
            overlapping_views = [other for other in views if other.intersects(view)]
            draw_layout(ax, layers, shapely.GeometryCollection(overlapping_views).envelope)
            ax.set_title(rows[0][index + 1], loc="left", weight="bold", size=11, color=palette.FOREGROUND)
            add_legend(ax, layers, ncols=4, fontsize=6, labelspacing=0.3)
            for row_index, (heading, *values) in enumerate(rows[1:]):
                weight = "normal" if row_index else "bold"
                style: dict[str, Any] = {"y": 0.29 - row_height * row_index, "size": 9, "weight": weight}
                figure.text(left, s=heading, color=palette.MUTED, **style)
                figure.text(right, s=values[index], ha="right", color=palette.FOREGROUND, **style)
    return figure


def build_comparison_map(plans: PlansByName, basemap: str | None) -> folium.Map:
    """Return a web map that switches between `plans`."""
    points = [
        {"layout": index, "label": f"{text.sanitize_text(name)}: {sentences.format_caption(layers)}"}
        for index, (name, layers) in enumerate(plans.items())
    ]
    chart = {"shown": 0, "title": f"{len(points)} plans compared", "curves": [{"points": points}]}
    return build_multi_layout_map(list(plans.values()), basemap=basemap, chart=chart)


@catch_warnings_locked()  # see `save_plan`
def save_comparison(
    plans: PlansByName, output_directory: str | os.PathLike[str], *, overwrite: bool, basemap: str | None
) -> list[Path]:
    """Write the comparison to `output_directory` (see `Comparison.save`), and return the paths."""
    output_directory = Path(output_directory).expanduser()
    check_output_directory(output_directory, COMPARISON_FILES, overwrite=overwrite)
    with configure_fonts(*plans.values()):
        figure_png = render_png(build_comparison_figure(plans))
    files = {
        "comparison.csv": text.serialize_csv(build_comparison_table(plans), ["name", "weakest"]),
        "comparison.png": figure_png,
        "map.html": render_map_html(build_comparison_map(plans, basemap)),
    }
    return write_output_files(output_directory, files)
