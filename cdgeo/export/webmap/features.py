"""The data that the map's script draws, with coordinates as [latitude, longitude] lists."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import shapely
from pyproj import Transformer

from cdgeo.export import palette, sentences, symbology, text, warning_times
from cdgeo.export.symbols import SYMBOLS
from cdgeo.export.webmap.symbol_styles import build_path_options, build_symbol_style
from cdgeo.model.work_item import WORK_KINDS
from cdgeo.results.layers import PlanLayers


class LeafletProjector:
    """Projects a site's geometry to Leaflet coordinates, unwrapped across the antimeridian."""

    def __init__(self, layers: PlanLayers) -> None:
        self.transformer = Transformer.from_crs(layers.roads.crs, 4326, always_xy=True)
        self.meridian = self.transformer.transform(*layers.starts.geometry.iloc[0].coords[0])[0]

    def project_points(self, geometries: Any, decimals: int = 7) -> list[list[float]]:
        """Return the vertices of all `geometries` in one list."""
        lon, lat = self.transformer.transform(*shapely.get_coordinates(geometries).T.tolist())
        unwrapped_lon = (np.array(lon) - self.meridian + 180) % 360 - 180 + self.meridian
        return list(np.column_stack([lat, unwrapped_lon]).round(decimals).tolist())

    def project_point(self, point: shapely.Point) -> list[float]:
        """Return the coordinates of `point`."""
        return self.project_points(point)[0]

    def project_labels(self, labels: Iterable[tuple[shapely.Point, str]]) -> list[dict[str, Any]]:
        """Return the position and the text of each of `labels`."""
        return [{"at": self.project_point(at), "text": text.sanitize_text(label)} for at, label in labels]

    def project_markers(self, markers: Iterable[tuple[str, shapely.Point, str]]) -> list[dict[str, Any]]:
        """Return the symbol key, the position and the text of each of `markers`."""
        return [self.project_labels([(at, label)])[0] | {"key": key} for key, at, label in markers]

    def project_lines(self, lines: Any, decimals: int = 7) -> list[list[list[float]]]:
        """Return a list of vertices for each part of `lines`."""
        lines = shapely.get_parts(np.asarray(lines))
        vertices = self.project_points(lines, decimals)
        offsets = itertools.accumulate(shapely.get_num_coordinates(lines).tolist(), initial=0)
        return [vertices[first:last] for first, last in itertools.pairwise(offsets)]

    def project_paths(self, geometries: Any) -> list[list[list[float]]]:
        """Return a path for each ring, line or point. Holes are oriented opposite to their shells."""
        rings = shapely.get_rings(shapely.orient_polygons(geometries))
        paths = self.project_lines(rings if len(rings) else geometries, 6)
        return [path * 2 if len(path) == 1 else path for path in paths]


def build_map_features(layouts: Sequence[PlanLayers]) -> dict[str, Any]:
    """Return the features of the shared site and of each of `layouts`."""
    site, projector = layouts[0], LeafletProjector(layouts[0])
    markers = [("start", start.geometry, start.name) for start in site.starts.itertuples()]
    for point, name, is_responder in site.list_place_labels():
        markers.append(("responder" if is_responder else "place", point, name))
    markers += [("responder", point, "") for point in site.get_responder_starts()]
    markers += [("door", point, "") for point in symbology.group_geometries(site)["door"]]
    return {
        "attribution": site.summary.get("attribution"),
        "symbols": {key: build_symbol_style(key, symbol) for key, symbol in SYMBOLS.items()},
        "focus": _compute_initial_bounds(layouts, projector),
        "background": [
            {"key": key, "strokes": build_path_options(symbol), "paths": projector.project_paths(geometries)}
            for key, symbol, geometries in symbology.list_background(site)
        ],
        "heights": projector.project_labels(site.list_contour_labels()),
        "markers": projector.project_markers(markers),
        "layouts": [_build_layout_features(layers, projector) for layers in layouts],
    }


def _compute_initial_bounds(layouts: Sequence[PlanLayers], projector: LeafletProjector) -> list[list[float]]:
    """Return the corners of the initial view, which contains all `layouts`."""
    extents = [layers.unwrap_longitudes().compute_view_extent() for layers in layouts]
    corners = np.array(projector.project_points(extents))
    return [corners.min(axis=0).tolist(), corners.max(axis=0).tolist()]


def _build_layout_features(layers: PlanLayers, projector: LeafletProjector) -> dict[str, Any]:
    segments, classes = layers.containment.geometry.to_numpy(), palette.classify_containment(layers)
    class_indices = [] if layers.has_barrier_lines else range(len(palette.CONTAINMENT))
    perimeter = layers.perimeter.geometry.to_numpy()
    baseline = layers.baseline if warning_times.select_baseline(layers) else None
    return {
        "roads": projector.project_lines(layers.roads.geometry),
        "strokes": _group_roads_by_style(layers),
        "sharedWeight": palette.compute_shared_width_ratio(layers),
        "newRoads": np.flatnonzero(layers.get_highlighted_road_mask()).tolist(),
        "forks": projector.project_points(layers.junctions.geometry),
        "markers": projector.project_markers(_iter_markers(layers)),
        "works": _build_work_features(layers, projector),
        "baseline": [] if baseline is None else projector.project_lines(baseline.geometry),
        "containment": [projector.project_lines(segments[classes == index]) for index in class_indices],
        "perimeter": projector.project_lines(perimeter) if layers.has_barrier_lines else [],
        "grades": projector.project_labels(layers.list_grade_labels()),
        "mostExposed": next(iter(layers.find_shortcut_targets()), None),
        "targets": _build_target_features(layers, projector),
    }


def _iter_markers(layers: PlanLayers) -> Iterator[tuple[str, shapely.Point, str]]:
    """Yield the symbol key, point and tooltip of each existing closure, entry point and violation."""
    for closure in layers.select_closures(existing=True).to_dict("records"):
        yield "existing_closure", closure["geometry"], sentences.describe_closure_purpose(closure)
    for point, description, is_critical in sentences.describe_entry_points(layers):
        yield "critical_entry_point" if is_critical else "entry_point", point, description
    for point, description in layers.list_violation_labels():
        yield "violation", point, description


def _build_work_features(layers: PlanLayers, projector: LeafletProjector) -> list[dict[str, Any]]:
    """Return each work item's symbol, tag position, geometry and any trip that it lengthens."""
    descriptions, trips, features = sentences.describe_work_items(layers), layers.trips, []
    for item, symbol in symbology.list_work_symbols(layers):
        effect, item_id = WORK_KINDS[item.kind].effect, text.sanitize_text(item.id)
        prefix = f"Stage {item.stage}: " if effect == "obstacle" else ""
        feature = {
            "id": item_id,
            "symbol": build_symbol_style(item.kind, symbol),
            "text": f"{prefix}{item_id}. {descriptions[item.id]}",
            "at": projector.project_point(symbology.locate_work_label(item)),
            "paths": projector.project_lines([item.geometry]) if symbol.strokes else [],
            "isRoad": effect == "road",
        }
        if trips is not None and len(trips):
            trip = trips[trips["id"] == item.id]
            feature["tripBefore"] = projector.project_lines(trip.geometry[trip["today"]])
            feature["tripAfter"] = projector.project_lines(trip.geometry[~trip["today"]])
        features.append(feature)
    return sorted(features, key=lambda feature: bool(feature["paths"]))  # the tags of points are placed first


def _group_roads_by_style(layers: PlanLayers) -> dict[str, Any]:
    """Group road indices by style, since a browser renders a few long paths faster than many short ones."""
    groups: dict[str, Any] = {"shared": [], "other": [], "private": [[] for _ in layers.routes]}
    for road, (kind, served) in enumerate(zip(layers.roads["kind"].tolist(), layers.served, strict=True)):
        group = groups["private"][served[0]] if kind == "private" else groups[kind]
        group.append(road)
    return groups


def _build_target_features(layers: PlanLayers, projector: LeafletProjector) -> list[dict[str, Any]]:
    ranks = np.argsort(layers.rank_targets()) + 1
    shortcuts = projector.project_lines(layers.shortcuts.geometry)
    descriptions = sentences.describe_shortcuts(layers)
    positions = projector.project_points(layers.targets.geometry)
    colours = palette.assign_target_colours(layers)
    is_blocked = layers.flag_blocked_shortcuts()
    return [
        {
            "name": text.sanitize_text(target.name),
            "at": positions[row],
            "rank": int(ranks[row]),
            "colour": colours[row],
            "ink": palette.select_text_colour(colours[row]),
            "time": text.format_seconds(target.warning_s),
            "label": text.format_warning_label(layers, layers.targets.iloc[row]),
            "blocked": bool(is_blocked[row]),
            "shortcut": shortcuts[row] if row in descriptions else [],
            "shortcutText": descriptions.get(row),
            "speeds": projector.project_labels(layers.list_speed_labels(target.name)),
            "route": [int(road) for road in layers.routes[row]],
            "fork": None if (junction := layers.revealed_at[row]) is None else int(junction),
        }
        for row, target in enumerate(layers.targets.itertuples())
    ]
