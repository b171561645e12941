"""plan.png: the layout and its metrics on one landscape page."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from cdgeo.errors import catch_warnings_locked, emit_warning
from cdgeo.export import palette, sentences, symbology, text, warning_times
from cdgeo.export.plots.labels import select_fonts
from cdgeo.export.plots.layout import add_legend, draw_badge, draw_layout
from cdgeo.export.rows import build_total_rows
from cdgeo.results.layers import PlanLayers

FIGURE_SIZE_IN = (11.7, 8.3)  # A4
DPI = 160
LEGEND_COLUMNS, LEGEND_ROW_HEIGHT = 5, 0.0185
PANEL_LEFT, PANEL_WIDTH = 0.71, 0.265  # fractions of the figure width
HEADLINE_VALUE_WIDTH = 0.093  # of each warning time in the headline
LINE_HEIGHT = 0.026  # of a text line in the panel
METRICS_HEIGHT = 0.34  # line spacing is reduced if the metric rows exceed this
METRIC_ROW_LENGTH = 47  # characters of a label and its value
NOTE_LINE_HEIGHT = 0.0165  # of a line of notes
TARGET_ROW_HEIGHT = 0.04  # of a target's name and bar
MAX_BAR_WIDTH = 0.5  # fraction of the row width that the longest bar fills
MAX_SECURED_BAR_WIDTH = 0.37  # the same with barrier lines, whose value labels are longer


def draw_plan(layers: PlanLayers, ax: Axes | None = None) -> Axes:
    """Draw a layout with its legend and scale bar, in the CRS of its layers, on `ax` or a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=(9, 7.5)).add_axes((0.02, 0.1, 0.96, 0.84))
    layers = layers.with_display_names()
    with configure_fonts(layers):
        draw_layout(ax, layers)
        add_legend(ax, layers, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4)
        ax.set_title(f"{text.format_title(layers)}: {sentences.format_caption(layers)}")
        relaxed_rules = textwrap.fill(sentences.format_relaxed_rules(layers), 100)
        ax.text(0.01, 0.99, relaxed_rules, va="top", size=8, color=palette.ALERT, transform=ax.transAxes)
        if attribution := layers.summary.get("attribution"):
            ax.text(0.99, 0.01, text.sanitize_text(attribution), ha="right", size=7, transform=ax.transAxes)
    return ax


def render_plan_png(layers: PlanLayers) -> bytes:
    """Return the content of plan.png."""
    layers = layers.with_display_names()
    with configure_fonts(layers, use_default_style=True):
        return render_png(build_plan_figure(layers))


def build_plan_figure(layers: PlanLayers) -> Figure:
    """Return the figure of plan.png. Call it within `configure_fonts`."""
    figure = Figure(figsize=FIGURE_SIZE_IN, dpi=DPI)
    add_heading(figure, layers, sentences.format_subtitle(layers))
    legend_size = len(symbology.list_legend_entries(layers))
    bottom = max(0.115, 0.045 + LEGEND_ROW_HEIGHT * math.ceil(legend_size / LEGEND_COLUMNS))
    ax = figure.add_axes((0.025, bottom, 0.66, 0.88 - bottom))
    draw_layout(ax, layers)
    add_legend(ax, layers, ncols=LEGEND_COLUMNS, columnspacing=1.0, labelspacing=0.35)
    explanation = textwrap.wrap(sentences.explain_warning_times(layers), 58)
    figure.text(PANEL_LEFT, 0.03, "\n".join(explanation), size=7.5, color=palette.MUTED)
    top = _draw_metrics(figure, layers)
    _draw_bars(figure, layers, top, bottom=0.03 + NOTE_LINE_HEIGHT * len(explanation))
    return figure


@contextmanager
def configure_fonts(*layouts: PlanLayers, use_default_style: bool = False) -> Iterator[None]:
    """Select fonts that cover all names and disable math text. `use_default_style` ignores user styles."""
    names = []
    for layers in layouts:
        names += [
            text.format_title(layers),
            *layers.targets["name"],
            *layers.starts["name"],
            *layers.works["id"],
        ]
    fonts, has_all_glyphs = select_fonts(map(text.sanitize_text, names))
    if use_default_style and not has_all_glyphs:
        message = "No installed font has every character of the names, so the figure shows boxes for some."
        emit_warning(f"{message} The map and the layers are not affected.")
    with catch_warnings_locked(), mpl.rc_context():  # the lock also guards rcParams, which are global
        warnings.filterwarnings("ignore", ".*missing from")
        if use_default_style:
            matplotlib.style.use("default")
            mpl.rc("text", hinting="no_hinting")  # hinting takes 20% of the time and is invisible at `DPI`
        mpl.rc("text", parse_math=False, usetex=False)
        mpl.rc("font", family=fonts)
        yield


def add_heading(figure: Figure, layers: PlanLayers, subtitle: str) -> None:
    """Add the title and `subtitle` at the top of `figure`, and the data attribution at the bottom."""
    title = text.truncate_middle(text.format_title(layers), 60)
    figure.text(0.025, 0.94, title, size=18, weight="bold", color=palette.FOREGROUND)
    figure.text(0.025, 0.905, subtitle, size=11, color=palette.MUTED)
    attribution = text.sanitize_text(layers.summary.get("attribution") or "")
    figure.text(0.025, 0.015, attribution, size=7.5, color=palette.MUTED)


def render_png(figure: Figure) -> bytes:
    """Render `figure` as PNG."""
    buffer, canvas = io.BytesIO(), FigureCanvasAgg(figure)
    canvas.print_png(buffer, pil_kwargs={"compress_level": 3})  # type: ignore[no-untyped-call]
    return buffer.getvalue()


def _draw_metrics(figure: Figure, layers: PlanLayers) -> float:
    """Draw the headline and the metric rows. Return the y coordinate at which they end."""
    prefix = sentences.format_headline_prefix(layers)
    figure.text(PANEL_LEFT, 0.875, prefix, size=10, weight="bold", color=palette.FOREGROUND)
    x, y = PANEL_LEFT + HEADLINE_VALUE_WIDTH, 0.838
    for index, headline in enumerate(sentences.list_headlines(layers)):
        time, detail, colour, _ = headline
        is_minor = layers.has_barrier_lines and index > 0
        style: dict[str, Any] = {"size": 16 if is_minor else 23, "color": colour}
        figure.text(x, y, time, weight="bold", ha="right", va="center", **style)
        lines = textwrap.wrap(detail, 34)
        if name := sentences.find_critical_target_name(layers, headline):
            lines.append(f"at {text.truncate_middle(name, 31)}")
        style = {"size": 7.8, "va": "center", "color": palette.FOREGROUND, "linespacing": 1.1}
        figure.text(x + 0.01, y, "\n".join(lines), **style)
        y -= (1.95 if layers.has_barrier_lines else 2.3) * LINE_HEIGHT
    y += (0.4 if layers.has_barrier_lines else 0.7) * LINE_HEIGHT
    dynamics_lines = textwrap.wrap(text.sanitize_text(sentences.describe_vehicle_dynamics(layers)), 56)
    figure.text(PANEL_LEFT, y, "\n".join(dynamics_lines), size=8, va="top", color=palette.FOREGROUND)
    used_height = NOTE_LINE_HEIGHT * (len(dynamics_lines) + 0.4)
    metric_rows = build_total_rows(layers)
    y -= used_height
    step = min(LINE_HEIGHT, (METRICS_HEIGHT - used_height) / len(metric_rows))
    for label, value, _ in metric_rows:
        y -= step
        label = textwrap.shorten(label, max(METRIC_ROW_LENGTH - len(value), 20), placeholder="…")
        figure.text(PANEL_LEFT, y + step / 2, label, size=8.5, color=palette.MUTED)
        figure.text(
            PANEL_LEFT + PANEL_WIDTH, y + step / 2, value, size=8.5, ha="right", color=palette.FOREGROUND
        )
    if relaxed := textwrap.wrap(sentences.format_relaxed_rules(layers), 50):
        figure.text(PANEL_LEFT, y, "\n".join(relaxed), size=8.5, va="top", color=palette.ALERT)
        y -= (0.7 * len(relaxed) + 0.5) * LINE_HEIGHT
    return y - LINE_HEIGHT


def _draw_bars(figure: Figure, layers: PlanLayers, top: float, bottom: float) -> None:
    """Draw a warning time bar per target, in rank order, for as many as fit between `top` and `bottom`."""
    order = layers.rank_targets()
    colours = palette.assign_target_colours(layers)
    notes = warning_times.list_bar_notes(layers)
    height = top - bottom - NOTE_LINE_HEIGHT * (len(notes) + 1.5)
    if len(order) * TARGET_ROW_HEIGHT > height:
        height -= NOTE_LINE_HEIGHT  # for the note on omitted targets
    if (max_rows := int(height / TARGET_ROW_HEIGHT)) < 1:
        figure.text(PANEL_LEFT, top, "map.html lists each target's warning.", size=8, color=palette.MUTED)
        return
    listed = order[:max_rows]
    axes_height = max_rows * TARGET_ROW_HEIGHT
    ax = figure.add_axes((PANEL_LEFT, top - axes_height - 0.01, PANEL_WIDTH, axes_height))
    ax.set(xlim=(-0.1, 1), ylim=(max_rows - 0.5, -0.5), xticks=[], yticks=[])
    ax.set_axis_off()
    figure.text(PANEL_LEFT, top, "Warning for each target", size=10, weight="bold", color=palette.FOREGROUND)
    times_s = warning_times.stack_warning_times(layers)[:, listed]
    max_width = MAX_SECURED_BAR_WIDTH if layers.has_barrier_lines else MAX_BAR_WIDTH
    full_scale_s = np.nanmax(times_s[:3], initial=1e-9) / max_width
    on_road, baseline, response, offroad, secured = times_s / full_scale_s  # bar lengths
    for y, row in enumerate(listed):
        target = layers.targets.iloc[row]
        draw_badge(ax, (-0.06, y), row + 1, colours[row], 14)
        name = text.truncate_middle(text.sanitize_text(target["name"]), 38)
        ax.text(0, y - 0.07, name, size=8.5, color=palette.FOREGROUND)
        times_text = text.format_warning_times(layers, target)
        ax.text(1, y + 0.38, times_text, size=8.5, ha="right", color=palette.FOREGROUND)
    _add_bars(
        ax, on_road, 0.16, linewidth=4.5, color=[palette.lighten_colour(colours[row]) for row in listed]
    )
    _add_bars(ax, secured, 0.16, linewidth=4.5, color=palette.SECURED)
    _add_bars(ax, offroad, 0.16, linewidth=4.5, color=[colours[row] for row in listed])
    _add_bars(ax, baseline, 0.35, linewidth=2, color=palette.OTHER)
    _add_bars(ax, response, 0.16, linewidth=0.5, color=palette.FOREGROUND)
    ax.plot(response, np.arange(len(listed)) + 0.16, "|", color=palette.FOREGROUND, ms=7, clip_on=False)
    if listed != order:
        notes.append(f"All {len(order)} targets are listed in map.html.")
    ax.text(-0.1, len(listed) - 0.2, "\n".join(notes), size=8, va="top", color=palette.MUTED)


def _add_bars(ax: Axes, lengths: np.ndarray, offset: float, **style: Any) -> None:
    bars = [[(0, y + offset), (length, y + offset)] for y, length in enumerate(np.nan_to_num(lengths))]
    ax.add_collection(LineCollection(bars, capstyle="butt", **style), autolim=False)
