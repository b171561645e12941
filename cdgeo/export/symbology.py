"""Assign the symbols of `symbols.py` to the features of a plan, and build its legend."""

from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from cdgeo.arrays import Geometries
from cdgeo.export import palette
from cdgeo.export.symbols import SYMBOLS, Symbol
from cdgeo.model.work_item import WORK_KINDS
from cdgeo.results.layers import PlanLayers, explode_geometries

MAX_OUTLINED_EXCLUSIONS = 1000  # with more, outlines are thinner


def group_geometries(layers: PlanLayers) -> dict[str, Geometries]:
    """Return the single-part geometries that are drawn with each symbol, except those of work items."""

    def select(frame: gpd.GeoDataFrame | None, mask: Any = slice(None)) -> Geometries:
        return np.empty(0, object) if frame is None else shapely.get_parts(frame.geometry.to_numpy()[mask])

    exclusions = explode_geometries(layers.exclusions)
    is_building = exclusions["outline_of"] != ""
    dimension = shapely.get_dimensions(exclusions.geometry.to_numpy())
    is_coastline = (dimension == 1) & (exclusions.get("osm_tag", "") == "natural=coastline")
    dimension = np.where(is_building | is_coastline, -1, dimension)
    is_drivable = (dimension == 2) & exclusions["drivable"].to_numpy(bool)
    fastest = layers.find_shortcut_targets()[:1]
    shortcut_key = "blocked_shortcut" if layers.flag_blocked_shortcuts()[fastest].any() else "shortcut"
    places = layers.list_place_labels()
    responders = [point for point, _, is_responder in places if is_responder]
    return dict.fromkeys(SYMBOLS, select(None)) | {
        "boundary": select(layers.boundary),
        "contour": select(layers.contours),
        "high_cost_area": select(layers.costly),
        "building": select(exclusions, is_building),
        "drivable": select(exclusions, is_drivable),
        "exclusion": select(exclusions, (dimension == 2) & ~is_drivable),
        "fence": select(exclusions, dimension == 1),
        "obstacle": select(exclusions, dimension == 0),
        "coastline": select(exclusions, is_coastline),
        **{kind: select(roads) for kind, roads in layers.roads.groupby("kind")},
        "grade": select(layers.roads if "grade" in layers.roads else None),
        "perimeter": select(layers.perimeter if layers.has_barrier_lines else None),
        "containment": select(None if layers.has_barrier_lines else layers.containment),
        shortcut_key: select(layers.shortcuts, fastest),
        "junction": select(layers.junctions),
        "existing_closure": select(layers.select_closures(existing=True)),
        "entry_point": select(None if layers.ways_in is None else layers.ways_in[~layers.ways_in["closed"]]),
        "violation": select(layers.violations),
        "start": select(layers.starts),
        "door": select(layers.doors),
        "place": np.array([point for point, _, is_responder in places if not is_responder], object),
        "responder": np.array([*responders, *layers.get_responder_starts()], object),
        "critical_target": select(layers.targets, layers.rank_targets()[: int(len(layers.targets) > 1)]),
    }


def list_background(layers: PlanLayers) -> list[tuple[str, Symbol, Geometries]]:
    """Return the key, symbol and geometries of each group of features under the roads, from bottom to top."""
    geometries = group_geometries(layers)
    scale = 1 if len(geometries["exclusion"]) < MAX_OUTLINED_EXCLUSIONS else 0.3
    groups = [(key, SYMBOLS[key], geometries[key]) for key in ("boundary", "contour")]
    for key in ("high_cost_area", "drivable", "exclusion"):
        groups.append((key, SYMBOLS[key].with_scale(scale), geometries[key]))
    for name, colour in zip(layers.targets["name"], palette.assign_target_colours(layers), strict=True):
        outlines = layers.exclusions.geometry[layers.exclusions["outline_of"] == name]
        groups.append(("building", get_building_symbol(colour), shapely.get_parts(outlines.to_numpy())))
    groups += [(key, SYMBOLS[key], geometries[key]) for key in ("fence", "coastline", "obstacle")]
    return [group for group in groups if len(group[2])]


def get_building_symbol(target_colour: str) -> Symbol:
    """Return the symbol of the building of a target that has `target_colour`."""
    return SYMBOLS["building"]._replace(colour=palette.lighten_colour(target_colour), outline=target_colour)


def assign_stage_symbols(layers: PlanLayers, kind: str) -> dict[int, Symbol]:
    """Return the symbol of `kind` in each of its stages. With few stages, the shades are spaced apart."""
    symbol, items = SYMBOLS[kind], layers.work_items
    stages = sorted(set(items["stage"][items["kind"] == kind]))
    if len(stages) < 2 or not symbol.shades:
        return dict.fromkeys(stages, symbol._replace(shades=()))
    indices = np.linspace(0, min(len(stages) + 1, len(symbol.shades) - 1), len(stages))
    return {
        stage: symbol._replace(
            label=f"{symbol.label}, stage {stage}", colour=symbol.shades[round(index)], shades=()
        )
        for stage, index in zip(stages, indices, strict=True)
    }


def list_work_symbols(layers: PlanLayers) -> list[tuple[Any, Symbol]]:
    """Return each row of `layers.work_items` with its symbol."""
    symbols = {kind: assign_stage_symbols(layers, kind) for kind in WORK_KINDS}
    return [(item, symbols[item.kind][item.stage]) for item in layers.work_items.itertuples()]


def locate_work_label(item: Any) -> shapely.Point:
    """Return the point for the id of `item`. On a road, the grade label takes the midpoint."""
    part = max(shapely.get_parts(item.geometry), key=shapely.length)
    if part.geom_type != "LineString":
        return part.representative_point()
    return part.interpolate(0.25 if WORK_KINDS[item.kind].effect == "road" else 0.5, normalized=True)


def list_legend_entries(layers: PlanLayers) -> list[tuple[str, Symbol]]:
    """Return the key and the symbol of everything that is drawn for `layers`, in legend order."""
    entries = [
        (key, symbol)
        for key, kind in WORK_KINDS.items()
        if kind.effect != "road" or layers.get_highlighted_road_mask().any()
        for symbol in dict.fromkeys(assign_stage_symbols(layers, key).values())
    ]
    symbols = {key: SYMBOLS[key] for key, geometries in group_geometries(layers).items() if len(geometries)}
    if symbol := symbols.get("private"):
        symbols["private"] = symbol._replace(shades=symbol.shades[: len(layers.targets)])
    if (symbol := symbols.get("contour")) and layers.contours is not None:
        interval_m = layers.contours["interval_m"].iloc[0]
        symbols["contour"] = symbol._replace(label=f"{symbol.label}, every {interval_m:g}\N{NO-BREAK SPACE}m")
    return [*entries, *symbols.items()]


def assign_road_colours(layers: PlanLayers) -> list[str]:
    """Return a colour per road. A dedicated approach has its target's colour."""
    colours = palette.assign_target_colours(layers)
    return [
        colours[served[0]] if kind == "private" else SYMBOLS[kind].colour
        for kind, served in zip(layers.roads["kind"].tolist(), layers.served, strict=True)
    ]


def assign_feature_colours(layers: PlanLayers) -> dict[str, list[str | None]]:
    """Return a colour for each row of each exported layer, or None for the format's default colour."""
    layer_colours = {
        "exclusions": SYMBOLS["exclusion"].outline,
        "costly": SYMBOLS["high_cost_area"].outline,
        "places": SYMBOLS["place"].colour,
        "closures": SYMBOLS["existing_closure"].colour,
        "violations": SYMBOLS["violation"].outline,
        **{name: SYMBOLS[name].colour for name in ("perimeter", "containment")},
    }
    item_colours = {item.id: symbol.colour for item, symbol in list_work_symbols(layers)}
    shortcut_keys = np.where(layers.flag_blocked_shortcuts(), "blocked_shortcut", "shortcut")
    return {
        name: [
            item_colours.get(item_id, layer_colours.get(name))
            for item_id in frame.get("id", [None] * len(frame))
        ]
        for name, frame in layers.get_exported_frames().items()
    } | {
        "roads": list(assign_road_colours(layers)),
        "targets": list(palette.assign_target_colours(layers)),
        "shortcuts": [SYMBOLS[key].colour for key in shortcut_keys],
    }
