"""The sweep chart: warning time or distance against cost."""

import itertools
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cdgeo.export import palette
from cdgeo.export.plots.plan_figure import DPI, add_heading, configure_fonts, render_png
from cdgeo.export.sentences import describe_vehicle
from cdgeo.export.text import format_sweep_title, get_sweep_cost_axis
from cdgeo.results.layers import PlanLayers

MARKERS = "osD^v"


def draw_sweep(table: pd.DataFrame, layers: PlanLayers, ax: Axes | None = None) -> Axes:
    """Plot the sweep `table` and its upper bound on `ax`, or on a new pyplot figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=(9, 5.5), layout="constrained").add_subplot()
    costs, x_label = get_sweep_cost_axis(table, layers)
    vehicle, is_secured = layers.vehicle, "secured_s" in table
    # At maximum acceleration, a time has no equivalent distance.
    plots_distance = not (is_secured or layers.uses_vehicle_dynamics)
    if is_secured:
        column, y_label = "secured_s", "Least warning of any target (s)"
    elif not plots_distance:
        column, y_label = "warning_s", f"Warning time (s), for {describe_vehicle(layers.summary)} flat out"
    elif "weighted_cd_m" in table:
        column, y_label = "weighted_cd_m", "Warning distance (m), weighted by need"
    else:
        column, y_label = "cd_m", "Warning distance (m)"
    for (label, colour, rows), marker in zip(palette.iter_sweep_curves(table), itertools.cycle(MARKERS)):
        name = (label or "best layout found").capitalize()
        names = name, f"{name}, off road"
        if is_secured:
            names = f"Secured, {label or 'on the roads or off them'}", "Without the barrier lines"
        x, offroad = costs.iloc[rows.index], rows["offroad_s"]
        style: dict[str, Any] = {"marker": marker, "clip_on": False}
        style["color"] = palette.SECURED if is_secured and not label else colour
        ax.plot(x, rows[column], label=names[0], lw=2.2, ms=7, mec="white", **style)
        offroad = vehicle.to_metres(offroad) if plots_distance else offroad
        ax.plot(x, offroad, ":", label=names[1], lw=1.6, ms=5, mfc="white", **style)
        if plots_distance and len(bounds := rows.groupby(x.to_numpy())["ceiling_m"].min().dropna()):
            name = f"Ceiling: {label or 'no layout can do better'}"
            ax.plot(bounds.index, bounds, "_--", label=name, color=colour if label else palette.MUTED, lw=1.2)
    ax.set(xlabel=x_label, ylabel=y_label, xlim=(0 if is_secured else None, None), ylim=(0, None))
    if is_secured and not costs.iloc[0]:
        ax.annotate("Today", (0, table[column].iloc[0]), xytext=(10, -4), textcoords="offset points")
    if plots_distance:
        time_axis = ax.secondary_yaxis("right", functions=(vehicle.to_seconds, vehicle.to_metres))  # type: ignore[arg-type]
        time_axis.set_ylabel(f"Warning time (s), at {layers.summary['speed_kmh']:.0f} km/h on roads")
    ax.xaxis.set_major_formatter("{x:,.10g}")
    ax.yaxis.set_major_formatter("{x:,g}")
    ax.grid(color="#e3e5e8")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=3, fontsize="small")
    return ax


def render_sweep_png(table: pd.DataFrame, layers: PlanLayers) -> bytes:
    """Return the content of sweep.png."""
    with configure_fonts(layers, use_default_style=True):
        figure = Figure(figsize=(10, 6.5), dpi=DPI)
        subtitle = f"{format_sweep_title(table)}: the least warning of any target, against cost"
        add_heading(figure, layers, subtitle)
        draw_sweep(table, layers, figure.add_axes((0.09, 0.22, 0.83, 0.63)))
        return render_png(figure)
