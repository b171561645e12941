"""Convert Overture Maps' nested attributes to the equivalent OpenStreetMap tags."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, pairwise
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.ops import substring

from cdgeo.errors import InputError, emit_warning
from cdgeo.site.messages import format_list
from cdgeo.site.plausibility import can_be_degrees
from cdgeo.site.readers.layer import Layer, as_text, normalize_key
from cdgeo.site.readers.packed_attributes import parse_nested_value

_RULE_COLUMNS = ("access_restrictions", "road_flags", "level_rules", "subclass_rules")
_SEGMENT_COLUMNS = (*_RULE_COLUMNS, "connectors", "rail_flags")
# Column names by normalized key, including the 10-character truncations of a shapefile.
_COLUMNS = {
    normalize_key(spelling): name
    for name in (*_SEGMENT_COLUMNS, "class", "subclass", "subtype", "sources", "is_underground")
    for spelling in (name, name[:10])
}
_CLASSES = {
    **dict.fromkeys(["driveway", "parking_aisle", "alley"], "service"),
    "crosswalk": "footway",
    "unknown": "road",
}
_FLAGS = {
    "is_bridge": {"bridge": "yes"},
    "is_tunnel": {"tunnel": "yes"},
    "is_under_construction": {"highway": "construction"},
    "is_abandoned": {"highway": "abandoned"},
    "is_indoor": {"highway": "corridor"},
}
_MODES = {"car": "motorcar", "motor_vehicle": "motor_vehicle", "vehicle": "vehicle"}
_CONDITIONS = ("during", "using", "recognized", "vehicle")
_SNAP_TOLERANCE_M = 0.5  # rules begin and end at vertices, and their positions are rounded
_METRES_PER_DEGREE = 111_320
_ATTRIBUTION = "© OpenStreetMap contributors, Overture Maps Foundation"


def convert_overture_layer(layer: Layer) -> Layer:
    """Convert `layer`'s Overture attributes to OpenStreetMap tags. Return any other layer unchanged."""
    if not _COLUMNS.keys() & layer.get_headings().keys():
        return layer
    frame = layer.frame
    if "sources" in layer.get_headings() and "attribution" not in layer.get_headings():
        from_osm = ("dataset" in text and "OpenStreetMap" in text for text in layer.get_texts("sources"))
        frame = frame.assign(attribution=[_ATTRIBUTION if is_from_osm else None for is_from_osm in from_osm])
    if "isunderground" in layer.get_headings():
        is_underground = np.isin(layer.get_texts("isunderground"), ["True", "true", "1"])
        is_underground &= frame["role"].to_numpy() == "exclusion"
        if is_underground.any():
            emit_warning(f"Skipped {is_underground.sum():,} underground buildings in {layer.source}.")
        frame = frame[~is_underground]
    if frame["role"].eq("road").any() and _has_segments(layer):
        frame = frame.rename(columns=lambda name: _COLUMNS.get(normalize_key(str(name)), name))
        frame = _convert_segments(frame, layer.source)
    return replace(layer, frame=frame)


def _has_segments(layer: Layer) -> bool:
    subtypes = set(layer.get_texts("subtype")) - {""}
    keys = layer.get_headings().keys()
    has_overture_marker = "segment" in layer.get_texts("type") or {"connectors", "sources"} & keys
    is_transport = bool(has_overture_marker and subtypes and subtypes <= {"road", "rail", "water"})
    return is_transport or any(_COLUMNS.get(key) in _RULE_COLUMNS for key in keys)


def _convert_segments(frame: gpd.GeoDataFrame, source: str) -> gpd.GeoDataFrame:
    """Split each segment of `frame` where its rules change, and replace the rules with tags."""
    subtypes = frame["subtype"].map(as_text) if "subtype" in frame else pd.Series("road", frame.index)
    kinds = subtypes.mask(frame.geom_type == "Point", "connector")
    is_non_road = frame["role"].eq("road") & kinds.isin(["rail", "water", "connector"])
    if is_non_road.any():
        names = format_list(sorted(set(kinds[is_non_road])))
        emit_warning(
            f"Skipped {is_non_road.sum():,} of the features in {source}, as they are not roads: {names}."
        )
    frame = frame[~is_non_road]
    in_degrees = frame.crs.is_geographic if frame.crs else can_be_degrees(frame.geometry)
    rows, shapes, tags = [], [], []
    for row, (shape, segment) in enumerate(zip(frame.geometry, frame.to_dict("records"), strict=True)):
        try:
            pieces = list(_split_segment(shape, segment, in_degrees))
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"The rules of feature number {frame.index[row]} in {source} do not match Overture's "
                "schema. Download it again as GeoJSON or GeoParquet, as other formats may truncate them."
            ) from error
        rows += [row] * len(pieces)
        shapes += [piece for piece, _ in pieces]
        tags += [piece_tags for _, piece_tags in pieces]
    converted_columns = [*_SEGMENT_COLUMNS, "class", "subclass", "subtype"]
    split_frame = frame.iloc[rows].drop(columns=converted_columns, errors="ignore")
    return split_frame.set_geometry(shapes, crs=frame.crs).assign(all_tags=tags)


def _split_segment(
    shape: shapely.Geometry | None, segment: dict[str, Any], in_degrees: bool
) -> Iterator[tuple[shapely.Geometry | None, dict[str, str]]]:
    if segment["role"] != "road":
        yield shape, {}
        return
    rules = [rule for name in _RULE_COLUMNS for rule in parse_nested_value(segment.get(name)) or []]
    breakpoints = sorted({0, 1, *(fraction for rule in rules for fraction in _get_rule_range(rule))})
    groups = groupby(pairwise(breakpoints), lambda ends: _compute_tags(segment, rules, sum(ends) / 2))
    for tags, group in groups:
        intervals = list(group)
        piece = _extract_substring(shape, intervals[0][0], intervals[-1][1], in_degrees)
        if piece is shape or (piece is not None and piece.length):
            yield piece, tags


def _get_rule_range(rule: dict[str, Any]) -> tuple[float, float]:
    first, last = parse_nested_value(rule.get("between")) or (0, 1)
    return float(first), float(last)


def _compute_tags(segment: dict[str, Any], rules: list[dict[str, Any]], fraction: float) -> dict[str, str]:
    """Return the tags of `segment` at `fraction` of its length. A later rule overrides an earlier one."""
    kind = as_text(segment.get("class"))
    tags = {"highway": _CLASSES.get(kind, kind), "service": as_text(segment.get("subclass")) or kind}
    for rule in rules:
        first, last = _get_rule_range(rule)
        if not first <= fraction <= last:
            continue
        if "access_type" in rule:
            tags |= _convert_access_rule(rule, tags)
        elif "values" in rule:
            for flag in parse_nested_value(rule["values"]) or []:
                tags |= _FLAGS.get(flag, {})
        elif isinstance(rule["value"], str):
            tags["service"] = rule["value"]
        elif rule["value"]:
            tags["separated"] = "yes"
    return tags


def _convert_access_rule(rule: dict[str, Any], previous_tags: dict[str, str]) -> dict[str, str]:
    """Return the tags for one access `rule`. A denial for only some users or times is ignored."""
    when = {key: parse_nested_value(value) for key, value in (rule.get("when") or {}).items()}
    is_denied = rule["access_type"] == "denied"
    if is_denied and any(map(when.get, _CONDITIONS)):
        return {}
    heading, modes = when.get("heading"), when.get("mode")
    if heading and is_denied and not modes:
        oneway = "yes" if heading == "backward" else "-1"
        return {"oneway": oneway} if previous_tags.get("oneway", oneway) == oneway else {"vehicle": "no"}
    keys = [_MODES.get(mode, mode) for mode in modes] if modes else ["access"]
    return {f"{key}:{heading}" if heading else key: "no" if is_denied else "yes" for key in keys}


def _extract_substring(
    line: Any, start_fraction: float, end_fraction: float, in_degrees: bool
) -> shapely.Geometry | None:
    """Return the part of `line` between `start_fraction` and `end_fraction` of its length in metres."""
    if (start_fraction, end_fraction) == (0, 1) or line is None:
        return line
    (line_part,) = shapely.get_parts(line)
    xy = shapely.get_coordinates(line_part)
    scale = _METRES_PER_DEGREE * np.array([np.cos(np.radians(xy[0, 1])), 1]) if in_degrees else 1
    stations_m, crs_stations = (_compute_stations(points) for points in (xy * scale, xy))
    ends_m = np.array([start_fraction, end_fraction]) * stations_m[-1]
    nearest = stations_m[np.abs(stations_m - ends_m[:, None]).argmin(axis=1)]
    ends_m = np.where(np.abs(nearest - ends_m) < _SNAP_TOLERANCE_M, nearest, ends_m)
    return substring(line_part, *np.interp(ends_m, stations_m, crs_stations))


def _compute_stations(xy: np.ndarray) -> np.ndarray:
    return np.append(0, np.hypot(*np.diff(xy, axis=0).T).cumsum())
