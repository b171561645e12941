"""Font selection and collision-free label placement for plots."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import shapely
from matplotlib import font_manager
from matplotlib.axes import Axes

from cdgeo.export import palette

DEFAULT_FONT = "DejaVu Sans"  # bundled with matplotlib
LABEL_DIRECTIONS = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)])
SMALL_LABEL_SCALE = 0.7  # relative size of a small label and its marker
LEADER_LENGTHS_PT = (7, 14, 22, 32, 45, 60, 80)  # tried in order for a work item's id
MAX_HIDDEN_ROAD_PT = 10  # length of road that a label may cover


class PointLabel(NamedTuple):
    """A text label anchored to a point."""

    xy: tuple[float, float]
    texts: Sequence[str]  # the preferred text, then shorter fallbacks
    bold: bool = False
    small: bool = False  # such as the id of a closure or a barrier line
    colour: str = palette.FOREGROUND
    is_work_item: bool = False  # a work item's id is never omitted


def select_fonts(texts: Iterable[str]) -> tuple[list[str], bool]:
    """Return font families that together cover `texts`, and whether every character is covered."""
    families = [DEFAULT_FONT]
    missing = {ord(c) for text in texts for c in text}
    missing -= _read_font_charset(font_manager.findfont(DEFAULT_FONT))
    for font in font_manager.fontManager.ttflist:
        if not missing:
            break
        if "Last Resort" not in font.name and (covered := missing & _read_font_charset(font.fname)):
            families.append(font.name)
            missing -= covered
    return families, not missing


def _read_font_charset(path: str) -> set[int]:
    try:
        return set(font_manager.get_font(path).get_charmap())
    except OSError, RuntimeError:  # removed since matplotlib listed it, or unreadable
        return set()


def place_labels(
    ax: Axes,
    labels: Sequence[PointLabel],
    roads: np.ndarray,
    buildings: np.ndarray,
    *,
    font_size_pt: float,
    marker_size_pt: float,
) -> list[shapely.Polygon]:
    """Place each label on the side of its point with the least overlap, or omit it if no side is free.

    Earlier labels have priority. A work item's id is offset on a leader line until it fits. `marker_size_pt`
    is the diameter of the point markers. Return the occupied areas, in points.
    """
    ax.apply_aspect()
    scale = 72 / ax.figure.dpi
    anchors = ax.transData.transform([label.xy for label in labels]) * scale
    lines, areas = (
        shapely.STRtree(shapely.transform(geometries, lambda xy: ax.transData.transform(xy) * scale))
        for geometries in (roads, buildings)
    )
    axes_box = shapely.box(*np.multiply(ax.bbox.extents, scale))
    radii = np.array([marker_size_pt / 2 * (SMALL_LABEL_SCALE / 2 if label.small else 1) for label in labels])
    occupied = list(shapely.buffer(shapely.points(anchors), radii, quad_segs=2))
    unit_directions = LABEL_DIRECTIONS / np.hypot(*LABEL_DIRECTIONS.T)[:, None]
    critical_label = next((label for label in labels if not label.small), None)
    for label, anchor, radius in zip(labels, anchors, radii, strict=True):
        size_pt = font_size_pt * (SMALL_LABEL_SCALE if label.small else 1)
        for text, leader_pt in product(label.texts, (0, *LEADER_LENGTHS_PT) if label.is_work_item else (0,)):
            half_size = _estimate_text_size(text, label.bold) * size_pt / 2
            offsets = LABEL_DIRECTIONS * half_size + unit_directions * (radius + 2.5 + leader_pt)
            boxes = shapely.box(*(anchor + offsets - half_size).T, *(anchor + offsets + half_size).T)
            has_overlap = shapely.intersects(boxes[:, None], occupied).any(axis=1)
            is_free = shapely.contains(axes_box, boxes) & ~has_overlap
            hidden_pt = np.where(is_free, _measure_overlap(boxes, lines, shapely.length), np.inf)
            covered_pt = 0 if label.is_work_item else _measure_overlap(boxes, areas, shapely.area) / size_pt
            best = np.lexsort((hidden_pt + covered_pt, ~is_free | (hidden_pt > MAX_HIDDEN_ROAD_PT)))[0]
            is_required = label is critical_label or (label.is_work_item and leader_pt > LEADER_LENGTHS_PT[0])
            if is_free[best] and (hidden_pt[best] <= MAX_HIDDEN_ROAD_PT or is_required):
                occupied.append(boxes[best])
                side = LABEL_DIRECTIONS[best, 0]
                text_offset = offsets[best] - (side * half_size[0], 0)
                _draw_label(ax, label, text, text_offset, side, size_pt, leader_pt > 0)
                break
    return occupied


def place_centred_labels(
    ax: Axes,
    labels: Sequence[tuple[shapely.Point, str]],
    occupied: list[shapely.Polygon],
    font_size_pt: float,
    **style: Any,
) -> None:
    """Centre each of `labels` on its point unless it overlaps `occupied`, and add its box to `occupied`."""
    for point, text in labels:
        centre = ax.transData.transform(point.coords[0]) * 72 / ax.figure.dpi
        half_size = _estimate_text_size(text, True) * font_size_pt / 2
        box = shapely.box(*(centre - half_size), *(centre + half_size))
        if not shapely.intersects(box, occupied).any():
            occupied.append(box)
            ax.text(
                point.x, point.y, text, ha="center", va="center", size=font_size_pt, clip_on=True, **style
            )


def _measure_overlap(boxes: np.ndarray, tree: shapely.STRtree, measure: Callable[[Any], Any]) -> np.ndarray:
    """Return the total `measure` (length or area) of the geometries of `tree` within each box."""
    box_index, geometry_index = tree.query(boxes, predicate="intersects")
    amounts = measure(shapely.intersection(boxes[box_index], tree.geometries[geometry_index]))
    return np.bincount(box_index, amounts, minlength=len(boxes))


def _estimate_text_size(text: str, bold: bool) -> np.ndarray:
    """Estimate the width and height of `text` in multiples of the font size."""
    lines = text.split("\n")
    widths = (sum(1.0 if unicodedata.east_asian_width(c) in "WF" else 0.6 for c in line) for line in lines)
    return np.array([max(widths) * (1.1 if bold else 1.0), 1.33 * len(lines)])


def _draw_label(
    ax: Axes,
    label: PointLabel,
    text: str,
    offset: np.ndarray,
    side: int,
    font_size_pt: float,
    has_leader: bool,
) -> None:
    leader_style = {"arrowstyle": "-", "lw": 0.5, "color": label.colour, "shrinkA": 0}
    ax.annotate(
        text,
        label.xy,
        xytext=tuple(offset),
        textcoords="offset points",
        ha=("right", "center", "left")[side + 1],
        va="center",
        size=font_size_pt,
        color=label.colour,
        weight="bold" if label.bold else "normal",
        bbox={"boxstyle": "round,pad=0.12", "fc": "white", "ec": "none", "alpha": 0.8},
        arrowprops=leader_style if has_leader else None,
        zorder=5.5,  # over the roads and under every marker
    )
