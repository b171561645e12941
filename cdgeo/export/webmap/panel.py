"""The text and metrics beside the map. They are static HTML, so they display with scripts disabled."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cdgeo.export import palette, rows, sentences, symbology, text, warning_times
from cdgeo.export.symbols import SYMBOLS
from cdgeo.export.webmap.symbol_styles import format_icon_css
from cdgeo.model.advice import format_plain_advice
from cdgeo.model.work_item import WORK_KINDS
from cdgeo.results.layers import PlanLayers

CSS_COLOURS = {  # the custom properties of assets/map.css
    "ink": palette.FOREGROUND,
    "muted": palette.MUTED,
    "other": palette.OTHER,
    "fence": palette.FENCE,
    "alert": palette.ALERT,
    "secured": palette.SECURED,
    "chosen": "#00c2d1",
}
EMPTY_CELLS = ("", text.format_metres(None), text.format_metres(0))


def build_panel_context(layouts: Sequence[PlanLayers]) -> dict[str, Any]:
    """Return the context of assets/panel.html. The bars of all `layouts` share one scale."""
    site, baseline = layouts[0], warning_times.select_baseline(layouts[0])
    full_scale_s = np.nanmax(list(map(warning_times.stack_warning_times, layouts)), initial=1e-9)
    layout_contexts = [_build_layout_context(layers, full_scale_s) for layers in layouts]
    return {
        "title": text.format_title(site),
        "subtitle": sentences.format_subtitle(site),
        "headline_prefix": sentences.format_headline_prefix(site),
        "colours": CSS_COLOURS,
        "comparison": baseline and site.baseline is not None and baseline.name.lower(),
        "legend_keys": {key for context in layout_contexts for key, _ in context["legend"]},
        "bar_notes": max(map(warning_times.list_bar_notes, layouts), key=len),
        "symbols": SYMBOLS,
        "format_icon_css": format_icon_css,
        "layouts": layout_contexts,
    }


def _build_target_contexts(layers: PlanLayers, full_scale_s: float) -> Iterator[dict[str, Any]]:
    colours, cells = palette.assign_target_colours(layers), rows.build_target_rows(layers)
    margins, shortcuts = warning_times.compute_time_margins(layers), sentences.describe_shortcuts(layers)
    bar_widths = (100 * warning_times.stack_warning_times(layers) / full_scale_s).round(1)
    for row in layers.rank_targets():
        target, margin_s = layers.targets.iloc[row], margins[row]
        yield {
            "row": row,
            "name": text.sanitize_text(target["name"]),
            "colour": colours[row],
            "tint": palette.lighten_colour(colours[row]),
            "ink": palette.select_text_colour(colours[row]),
            "warning": text.format_warning_times(layers, target),
            "bars": [None if np.isnan(width) else width for width in bar_widths[:, row]],
            "shortfall": text.format_seconds(-margin_s) if margin_s <= -text.TIME_TOLERANCE_S else None,
            "shortcut": shortcuts.get(row),
            "speeds": _build_speed_chart(layers, target["name"]),
            "details": [
                (label, text.sanitize_text(cells[row][heading]))
                for heading, label, _ in rows.TARGET_COLUMNS.values()
                if label and cells[row].get(heading, "") not in EMPTY_CELLS
            ],
        }


def _build_layout_context(layers: PlanLayers, full_scale_s: float) -> dict[str, Any]:
    return {
        "headlines": [
            (entry, text.truncate_middle(sentences.find_critical_target_name(layers, entry), 40))
            for entry in sentences.list_headlines(layers)
        ],
        "flat_out": sentences.describe_vehicle_dynamics(layers),
        "metrics": [(label, value) for label, value, _ in rows.build_total_rows(layers)],
        "relaxed": sentences.format_relaxed_rules(layers),
        "advice": format_plain_advice(layers.summary["limit"]),
        "targets": list(_build_target_contexts(layers, full_scale_s)),
        "work_groups": _group_work_items(layers),
        "work_count": len(layers.work_items),
        "violations": [description for _, description in layers.list_violation_labels()],
        "legend": symbology.list_legend_entries(layers),
        "explanation": sentences.explain_warning_times(layers),
    }


def _group_work_items(layers: PlanLayers) -> list[dict[str, Any]]:
    """Return the roads and closures, then the obstacles of each stage, as ids and descriptions."""
    descriptions = sentences.describe_work_items(layers)
    groups: dict[int | None, dict[str, Any]] = {None: {"entries": []}}
    groups |= {number: {"stage": row, "entries": []} for number, row in rows.build_stage_rows(layers).items()}
    for item, symbol in symbology.list_work_symbols(layers):
        group = groups[item.stage if WORK_KINDS[item.kind].effect == "obstacle" else None]
        group.setdefault("symbol", symbol)
        group["entries"].append((text.sanitize_text(item.id), descriptions[item.id]))
    return list(groups.values())


def _build_speed_chart(layers: PlanLayers, target_name: str) -> dict[str, str] | None:
    """Return the points of a speed-distance chart in a 100 by 100 box, and its labels."""
    if layers.speeds is None or len(profile := layers.speeds[layers.speeds["target"] == target_name]) < 2:
        return None
    along_m, speed_kmh = profile["along_m"].to_numpy(), profile["speed_kmh"].to_numpy()
    vertices = zip(100 * along_m / along_m[-1], 100 * (1 - speed_kmh / speed_kmh.max()), strict=True)
    return {
        "points": " ".join(f"{x:.1f},{y:.1f}" for x, y in vertices),
        "first": text.format_kmh(speed_kmh[0]),
        "top": text.format_kmh(speed_kmh.max()),
        "last": text.format_kmh(speed_kmh[-1]),
    }
