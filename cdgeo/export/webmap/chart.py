"""The web map of a sweep, with a chart for selecting a layout."""

from collections.abc import Sequence
from typing import Any

import folium
import numpy as np
import pandas as pd
from matplotlib.ticker import EngFormatter, MaxNLocator

from cdgeo.export import palette, text
from cdgeo.export.webmap.page import build_multi_layout_map
from cdgeo.results.layers import PlanLayers

TICK_STEPS = (1, 2, 2.5, 5, 10)
PLOT_X, PLOT_Y = (44, 326), (138, 10)  # ranges of the chart's axes in assets/panel.html


def build_sweep_map(
    table: pd.DataFrame, layouts: Sequence[PlanLayers], *, basemap: str | None = None
) -> folium.Map:
    """Return a map that switches between `layouts`. See `build_map` for `basemap`."""
    return build_multi_layout_map(layouts, basemap=basemap, chart=_build_chart_context(table, layouts[0]))


def _build_chart_context(table: pd.DataFrame, layers: PlanLayers) -> dict[str, Any]:
    costs, axis_label = text.get_sweep_cost_axis(table, layers)
    warning_s = table.get("secured_s", table["warning_s"])
    cost_ticks = MaxNLocator(5, steps=TICK_STEPS).tick_values(0, costs.max() or 1)
    time_ticks = MaxNLocator(4, steps=TICK_STEPS).tick_values(0, warning_s.max() or 1)

    def scale_cost(cost: float) -> float:
        return round(float(np.interp(cost, (0, cost_ticks[-1]), PLOT_X)), 1)

    def scale_time(time_s: float) -> float:
        return round(float(np.interp(time_s, (0, time_ticks[-1]), PLOT_Y)), 1)

    def build_point(row: Any, curve: str) -> dict[str, Any]:
        budget = text.format_metres(row.budget)
        time_text = f"{text.format_seconds(row.warning_s)}, {text.format_seconds(row.offroad_s)} off road"
        if "secured_s" in table:
            budget = text.format_cost(layers, row.budget)
            time_text = f"{text.format_seconds(row.secured_s)} secured"
        position = {"x": scale_cost(costs.iloc[row.Index]), "y": scale_time(warning_s.iloc[row.Index])}
        label = f"Budget {budget}{curve and ', '}{curve}: {time_text}"
        return {"layout": row.Index, **position, "label": label}

    return {
        "shown": len(table) - 1,
        "title": text.format_sweep_title(table),
        "axis": axis_label,
        "x_ticks": [
            (scale_cost(cost), EngFormatter(sep="")(cost) if cost >= 1000 else f"{cost:g}")
            for cost in cost_ticks
        ],
        "y_ticks": [(scale_time(time_s), f"{time_s:g} s") for time_s in time_ticks],
        "curves": [
            {"colour": colour, "points": [build_point(row, label) for row in rows.itertuples()]}
            for label, colour, rows in palette.iter_sweep_curves(table)
        ],
    }
