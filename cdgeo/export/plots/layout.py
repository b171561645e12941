"""Draw a layout on matplotlib axes, in the CRS of its layers."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.legend_handler import HandlerTuple
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from pyproj import Geod

from cdgeo.arrays import Geometries
from cdgeo.export import palette, symbology
from cdgeo.export.plots.labels import PointLabel, place_centred_labels, place_labels
from cdgeo.export.symbols import SYMBOLS, Stroke, Symbol
from cdgeo.export.text import format_metres, format_warning_label, sanitize_text, truncate_middle
from cdgeo.model.work_item import WORK_KINDS
from cdgeo.results.layers import PlanLayers

type Style = dict[str, Any]  # keyword arguments of a matplotlib artist

LINES_PER_PATH = 2000  # Agg cannot draw a path of unlimited size
MAX_ID_LABELS = 120  # per kind of work item; more would obscure the plan
MAX_NAMED_TARGETS = 25  # with more targets, markers are small and only the critical target is named
MAX_ID_LENGTH = 20  # characters of a label
MARKERS = {"circle": "o", "square": "s", "diamond": "D", "triangle": "^", "pentagon": "p", "stop": "X"}
# The z-order of the symbols that need no special drawing. Roads are at 2 to 5, and target badges at 7.
Z_ORDERS = {"perimeter": 1.4, "shortcut": 5.2, "blocked_shortcut": 5.2, "violation": 9}
Z_ORDERS |= dict.fromkeys(["existing_closure", "door", "place", "entry_point", "start", "responder"], 6)
LEGEND_OPTIONS: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (0, 0),
    "frameon": False,
    "fontsize": 8,
}
HALO = [withStroke(linewidth=3, foreground="white")]


def draw_layout(ax: Axes, layers: PlanLayers, view: shapely.Polygon | None = None) -> None:
    """Draw the site, roads, labels and scale bar on `ax`. Call it within `configure_fonts`."""
    layers = layers.unwrap_longitudes()
    x_scale, y_scale, north_angle_rad = _compute_ground_scale(layers)
    _set_axes_extent(ax, view or layers.compute_view_extent(), aspect=y_scale / x_scale)
    geometries = symbology.group_geometries(layers)
    for _, symbol, background in symbology.list_background(layers):
        _draw_symbol(ax, symbol, background, zorder=1)
    if layers.places is not None:
        outlines = shapely.get_rings(shapely.get_parts(layers.places.geometry.to_numpy()))
        _draw_stroke(ax, Stroke(SYMBOLS["place"].colour, 0.9), outlines, zorder=1)
    _draw_containment(ax, layers)
    _draw_roads(ax, layers)
    _draw_targets(ax, layers)
    for key, zorder in Z_ORDERS.items():
        _draw_symbol(ax, SYMBOLS[key], geometries[key], zorder)
    _draw_work_items(ax, layers)
    _draw_scale_bar(ax, x_scale, north_angle_rad)
    _draw_labels(ax, layers, geometries)


def add_legend(ax: Axes, layers: PlanLayers, **options: Any) -> None:
    """Add a legend of the symbols in `layers` below `ax`. `options` are passed to `Axes.legend`."""
    symbols = [symbol for _, symbol in symbology.list_legend_entries(layers)]
    handles = list(map(_build_legend_handle, symbols))
    shaded = [handle for handle, symbol in zip(handles, symbols, strict=True) if symbol.shades]
    handlers = dict.fromkeys(shaded, HandlerTuple(ndivide=None, pad=0))  # side by side, not overlaid
    ax.legend(handles, [symbol.label for symbol in symbols], handler_map=handlers, **LEGEND_OPTIONS | options)


def _build_legend_handle(symbol: Symbol) -> Any:
    if symbol.shape == "area":
        return Patch(fc=symbol.colour, ec=symbol.outline)
    if symbol.shape in MARKERS:
        return Line2D([], [], **_build_marker_style(symbol))
    return tuple(
        Line2D([], [], **_build_stroke_style(stroke), solid_capstyle=stroke.cap, dash_capstyle=stroke.cap)
        for colour in symbol.shades or [symbol.colour]
        for stroke in symbol._replace(colour=colour).strokes
    )


def _build_marker_style(symbol: Symbol) -> Style:
    style = {"marker": MARKERS[symbol.shape], "ms": symbol.size_pt, "ls": "", "mec": symbol.outline}
    return style | {"mew": symbol.outline_pt, "mfc": symbol.colour if symbol.is_filled else "none"}


def _build_stroke_style(stroke: Stroke) -> Style:
    return {"color": stroke.colour, "lw": stroke.width_pt, "ls": (0, stroke.dashes) if stroke.dashes else "-"}


def _compute_ground_scale(layers: PlanLayers) -> tuple[float, float, float]:
    """Return the metres per unit of x and of y, and the angle in radians from the y axis to true north.

    The CRS may be in feet or degrees, or have a large scale distortion, as Web Mercator does.
    """
    centre = layers.compute_view_extent().centroid
    step = layers.compute_view_extent().length / 1000 or 1e-6
    probe_points = shapely.points(np.array([centre.x, centre.y]) + step * np.array([(0, 0), (1, 0), (0, 1)]))
    lon, lat = gpd.GeoSeries(probe_points, crs=layers.roads.crs).to_crs(4326).get_coordinates().to_numpy().T
    azimuth, _, distance = Geod(ellps="WGS84").inv(lon[[0, 0]], lat[[0, 0]], lon[1:], lat[1:])
    return distance[0] / step, distance[1] / step, math.radians(-azimuth[1])


def _set_axes_extent(ax: Axes, view: shapely.Polygon, aspect: float) -> None:
    """Fit the limits of `ax` to `view`, with a margin below for the scale bar."""
    west, south, east, north = view.bounds
    height_ratio = ax.bbox.height / ax.bbox.width / aspect  # units of y per unit of x
    width = max((east - west) / 0.9, (north - south) / height_ratio / 0.87)
    x, y = (west + east) / 2, (south + north) / 2 - 0.025 * width * height_ratio
    height = width * height_ratio
    ax.set(xlim=(x - width / 2, x + width / 2), ylim=(y - height / 2, y + height / 2))
    ax.set(aspect=aspect, xticks=[], yticks=[])
    ax.spines[:].set_color(palette.EXCLUSION)


def _draw_symbol(ax: Axes, symbol: Symbol, geometries: Geometries, zorder: float) -> None:
    """Draw the single-part `geometries` with `symbol`."""
    if symbol.shape == "area":
        path = _build_line_path(shapely.get_rings(shapely.orient_polygons(geometries)))
        style: Style = {"fc": symbol.colour, "ec": symbol.outline, "lw": symbol.outline_pt}
        ax.add_artist(PathPatch(path, zorder=zorder, **style))
    elif symbol.shape in MARKERS:
        (west, east), (south, north) = ax.get_xlim(), ax.get_ylim()
        x, y = shapely.get_coordinates(shapely.point_on_surface(geometries)).T
        is_visible = (west <= x) & (x <= east) & (south <= y) & (y <= north)  # the PDF does not clip points
        ax.add_line(Line2D(x[is_visible], y[is_visible], zorder=zorder, **_build_marker_style(symbol)))
    for stroke in symbol.strokes:
        _draw_stroke(ax, stroke, geometries, zorder)


def _draw_stroke(ax: Axes, stroke: Stroke, lines: Geometries, zorder: float) -> None:
    style = _build_stroke_style(stroke) | {"capstyle": stroke.cap, "joinstyle": "round", "zorder": zorder}
    for first in range(0, len(lines), LINES_PER_PATH):
        ax.add_artist(PathPatch(_build_line_path(lines[first : first + LINES_PER_PATH]), fill=False, **style))


def _build_line_path(lines: np.ndarray) -> Path:
    """Return `lines` as one compound path, which renders much faster than one path per line."""
    xy, line_index = shapely.get_coordinates(lines, return_index=True)
    return Path(xy, np.where(np.diff(line_index, prepend=-1), Path.MOVETO, Path.LINETO))


def _draw_roads(ax: Axes, layers: PlanLayers) -> None:
    lines, kinds = layers.roads.geometry.to_numpy(), layers.roads["kind"].to_numpy()
    colours = np.array(symbology.assign_road_colours(layers))
    scale = 1 if len(layers.targets) <= MAX_NAMED_TARGETS else 0.54
    shared_scale = scale * palette.compute_shared_width_ratio(layers)
    width_pt = scale * SYMBOLS["private"].size_pt
    for kind, zorder in (("other", 2), ("shared", 3)):
        stroke = Stroke(SYMBOLS[kind].colour, shared_scale * SYMBOLS[kind].size_pt, cap="round")
        _draw_stroke(ax, stroke, lines[kinds == kind], zorder)
    _draw_stroke(ax, Stroke(palette.WHITE, 1.6 * width_pt), lines[kinds == "private"], zorder=2.5)
    for colour in palette.TARGETS:
        _draw_stroke(ax, Stroke(colour, width_pt, cap="round"), lines[colours == colour], zorder=4)
    centre_line = SYMBOLS["road"].with_scale(shared_scale).strokes[-1]
    _draw_stroke(ax, centre_line, lines[layers.get_highlighted_road_mask()], zorder=5)


def _draw_work_items(ax: Axes, layers: PlanLayers) -> None:
    """Draw every work item except the roads, which `_draw_roads` colours by target."""
    groups = defaultdict(list)
    for item, symbol in symbology.list_work_symbols(layers):
        if WORK_KINDS[item.kind].effect != "road":
            groups[symbol].append(item.geometry)
    for symbol, geometries in groups.items():
        _draw_symbol(ax, symbol, shapely.get_parts(geometries), zorder=9 if symbol.shape in MARKERS else 5.3)


def _draw_containment(ax: Axes, layers: PlanLayers) -> None:
    """Draw the containment as a band under the roads, unless barrier lines replace it."""
    if layers.has_barrier_lines:
        return
    segments, classes = layers.containment.geometry.to_numpy(), palette.classify_containment(layers)
    is_sparse = len(layers.targets) <= MAX_NAMED_TARGETS and "oneway" not in layers.roads
    symbol = SYMBOLS["containment"].with_scale(1 if is_sparse else 0.6)
    for class_index, colour in reversed(list(enumerate(symbol.shades))):
        _draw_symbol(ax, symbol._replace(colour=colour), segments[classes == class_index], zorder=1.5)


def _select_marker_size(layers: PlanLayers) -> float:
    return 14 if len(layers.targets) <= MAX_NAMED_TARGETS else 10.5


def _draw_targets(ax: Axes, layers: PlanLayers) -> None:
    """Draw the targets, and the junctions that reveal them."""
    size_pt, order = _select_marker_size(layers), layers.rank_targets()
    junction = SYMBOLS["junction"].with_scale(1 if len(order) <= MAX_NAMED_TARGETS else 0.6)
    _draw_symbol(ax, junction, layers.junctions.geometry.to_numpy(), zorder=6)
    points, colours = layers.targets.geometry.to_numpy(), palette.assign_target_colours(layers)
    if len(order) > 1:
        ring = SYMBOLS["critical_target"]._replace(size_pt=size_pt + 6)
        _draw_symbol(ax, ring, points[order[:1]], zorder=8)
    for row in reversed(order):  # the critical target is drawn last, on top
        draw_badge(ax, points[row].coords[0], row + 1, colours[row], size_pt)


def draw_badge(ax: Axes, xy: Sequence[float], number: int, colour: str, size_pt: float) -> None:
    """Draw a target's circular marker at `xy`, labelled with its input-order `number`."""
    style: Style = {"zorder": 7, "clip_on": False}
    ax.add_line(Line2D([xy[0]], [xy[1]], marker="o", ms=size_pt, mfc=colour, mec="white", mew=0.8, **style))
    style |= {"size": size_pt * (0.55 if number < 100 else 0.4), "color": palette.select_text_colour(colour)}
    ax.text(xy[0], xy[1], str(number), ha="center", va="center_baseline", weight="bold", **style)


def _draw_labels(ax: Axes, layers: PlanLayers, geometries: dict[str, Geometries]) -> None:
    def wrap_name(name: str) -> str:
        return textwrap.fill(truncate_middle(sanitize_text(name), 44), 20)

    labels = []
    for rank, (_, target) in enumerate(layers.targets.iloc[layers.rank_targets()].iterrows()):
        time = format_warning_label(layers, target)
        is_named = len(layers.targets) <= MAX_NAMED_TARGETS or rank == 0
        texts = [f"{wrap_name(target['name'])}\n{time}", time] if is_named else []
        labels.append(PointLabel(target.geometry.coords[0], texts))
    starts = zip(layers.starts.geometry, layers.starts["name"], strict=True)
    labels[1:1] = [PointLabel(point.coords[0], [wrap_name(name)], bold=True) for point, name in starts]
    items, id_labels = layers.work_items.groupby("kind").head(MAX_ID_LABELS).itertuples(), []
    for item in sorted(items, key=lambda item: item.geometry.length > 0):  # points take priority over lines
        xy, colour = symbology.locate_work_label(item).coords[0], SYMBOLS[item.kind].colour
        texts = [truncate_middle(sanitize_text(item.id), MAX_ID_LENGTH)]
        id_labels.append(PointLabel(xy, texts, bold=True, small=True, colour=colour, is_work_item=True))
        if item.geometry.geom_type == "MultiPoint":  # reserve the space of each marker
            id_labels += [PointLabel(point.coords[0], [], small=True) for point in item.geometry.geoms]
    labels[:0] = id_labels
    for location, name, is_responder in layers.list_place_labels()[:MAX_NAMED_TARGETS]:
        colour = SYMBOLS["responder" if is_responder else "place"].colour
        labels.append(PointLabel(location.coords[0], [wrap_name(name)], small=True, colour=colour))
    if layers.has_barrier_lines:  # reserve the markers' space: one over the end of "L10" would leave "L1"
        markers = [*geometries["entry_point"], *geometries["junction"]]
        labels += [PointLabel(location.coords[0], [], small=True) for location in markers]
    lines = np.concatenate([layers.get_route_lines(), layers.select_work_items("obstacle").geometry])
    size_pt, grade = _select_marker_size(layers) + 5, SYMBOLS["grade"]
    occupied = place_labels(
        ax, labels, lines, geometries["building"], font_size_pt=8.5, marker_size_pt=size_pt
    )
    grade_box = {"boxstyle": "round,pad=0.15", "fc": grade.colour, "ec": grade.outline, "lw": 0.4}
    grade_style: Style = {"color": palette.FOREGROUND, "bbox": grade_box, "zorder": 5.4}
    place_centred_labels(ax, layers.list_grade_labels(), occupied, font_size_pt=6.5, **grade_style)
    contour_style: Style = {"color": palette.FENCE, "path_effects": HALO, "zorder": 1.2}
    place_centred_labels(ax, layers.list_contour_labels(), occupied, font_size_pt=6.5, **contour_style)


def _draw_scale_bar(ax: Axes, metres_per_unit: float, north_angle_rad: float) -> None:
    view_width_m = float(np.ptp(ax.get_xlim())) * metres_per_unit
    power = 10 ** math.floor(math.log10(view_width_m / 4))
    length_m = max(step * power for step in (1, 2, 5) if step * power <= view_width_m / 4)
    left, right = 0.03, 0.03 + length_m / view_width_m
    style: Style = {"color": palette.FOREGROUND, "transform": ax.transAxes}
    style |= {"zorder": 10, "path_effects": HALO}
    bar = Line2D([left, left, right, right], [0.04, 0.028, 0.028, 0.04], lw=1.2, gid="scale-bar", **style)
    ax.add_line(bar)
    text = f"{length_m / 1000:g} km" if length_m >= 1000 else format_metres(length_m)
    ax.text(right + 0.01, 0.033, text, va="center", size=9, **style)
    rotation = -math.degrees(north_angle_rad)
    ax.text(0.965, 0.95, "▲\nN", ha="center", va="center", size=10, rotation=rotation, **style)
