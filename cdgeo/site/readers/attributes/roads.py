"""Read a road's direction, level and class from the column names and codes of common road data."""

import re
from collections.abc import Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Floats, Mask
from cdgeo.errors import emit_warning
from cdgeo.site.messages import format_list
from cdgeo.site.readers.attributes import access
from cdgeo.site.readers.attributes.codes import MISSING, NO, YES, make_cell_error
from cdgeo.site.readers.layer import Column, Layer, normalize_key, split_heading, split_words

_BOTH, _FORWARD, _BACKWARD, _CLOSED = 0, 1, -1, 2
_UNKNOWN = {"unknown", "unk", "?", "unbekannt", "inconnu", "desconocido"}


def _build_code_table(value: int, codes: str) -> dict[str, int]:
    return dict.fromkeys(codes.split(), value)


# Codes that mean the same direction in any column. Values are compared without spaces or hyphens.
_DIRECTION_CODES = {
    **_build_code_table(
        _BOTH, "b both twoway tw bidirectional bothways bothdirections reversible alternating doublesens"
    ),
    **_build_code_table(_FORWARD, "ft fromto forward forwards oneway with indirection sensdirect"),
    **_build_code_table(
        _BACKWARD, "-1 tf tofrom reverse reversed backward backwards against inoppositedirection sensinverse"
    ),
    **_build_code_table(_CLOSED, "closed nv"),
}
_ONEWAY_KEYS = split_words(
    "oneway isoneway onewaydir onewaycode einbahn einbahnstrasse sensunique sentidounico"
)
_TRAVEL_KEYS = split_words(
    "dirtravel directionoftravel traveldir traveldirection trafdir trafficdir trafficdirection"
)
# A column with one of these keys may contain a compass direction instead.
_AMBIGUOUS_TRAVEL_KEYS = ("direction", "directionality", "dir", "sens", "sentido", "richtung")

_STRUCTURE_KEYS = split_words("bridge tunnel separated isbridge istunnel brunnel brucke pont puente tunel")
_SEPARATION_CODES = {
    **dict.fromkeys([*NO, "ford"], 0),
    **dict.fromkeys([*YES, "-1"], 1),  # Access and Visual Basic write true as -1
    **_build_code_table(
        1, "bridge viaduct aqueduct boardwalk cantilever covered movable trestle lowwatercrossing overpass"
    ),
    **_build_code_table(1, "tunnel culvert buildingpassage passage avalancheprotector flooded underpass"),
}
_FIRST_LEVEL_KEYS = ("fzlev", "fzlevel", "felev", "flevel", "fromlevel", "fromelev")
_LAST_LEVEL_KEYS = ("tzlev", "tzlevel", "telev", "tlevel", "tolevel", "toelev")
_LEVEL_KEYS = ("layer", "level", "zlevel", "zlev", "possol", *_FIRST_LEVEL_KEYS, *_LAST_LEVEL_KEYS)

_CLASS_KEYS = ("highway", "fclass", "roadclass", "roadtype", "mtfcc")
_AMBIGUOUS_CLASS_KEYS = ("class", "subclass", "type", "subtype", "kind", "category")
_NON_DRIVABLE_CLASS = re.compile(
    r"(footway|footpath|path|pathway|step|stair|stairway|pedestrian|sidewalk|walkway|cycleway|cyclepath|bikepath|"
    r"bridleway|corridor|platform|elevator|proposed|construction|abandoned|razed)s?|s17[12]0|s18[23]0"
)
_DRIVABLE_CLASS = re.compile(
    r"(motorway|trunk|primary|secondary|tertiary)(link)?|unclassified|residential|livingstreet|service|busway|"
    r"freeway|expressway|(principal|major|minor)(arterial|collector)|"
    r"track(grade\d)?|s1\d{3}|(local|collector|arterial|access|minor|major|private|main)?(road|street)?|driveway"
)
# OpenStreetMap's classes, their usual equivalents, and the US Census's codes for main roads and their ramps.
_PUBLIC_CLASS = re.compile(
    r"(motorway|trunk|primary|secondary|tertiary|freeway|expressway|(principal|major|minor)?(arterial|collector))"
    r"(link|road)?|s1[12]00|s1630"
)
# The columns that mark other features in GDAL's OpenStreetMap layer `lines`.
_NON_ROAD_KEYS = ("waterway", "railway", "barrier", "aerialway", "manmade", "power")
_ROAD_FIELD_HEADING = re.compile(
    r"oneway|twoway|^(dir|flow|fow|traf)$|direction|travel|bridge|tunnel|underpass|overpass|roundabout|^z?lev(el)?$|"
    r"^(f|t)?elev$|^(f|func|functional|road|rd|hwy)?class$|^frc$|structure"
)
_IRRELEVANT_WORDS = set(split_words("name id ref time bicycle foot bus psv moped support movable"))


class RoadFields(NamedTuple):
    """Road attributes for each feature of a layer. A non-road is two-way, at ground level and usable."""

    direction: Floats  # 1 for one-way along the line, -1 against it, 0 for two-way
    separated: Mask
    end_levels: Floats  # (2, n): at the first and the last vertex of the line
    is_usable: Mask  # false for a road that no vehicle can use
    classes: list[str]
    is_public: Mask  # from tertiary up, with their links
    is_roundabout: Mask


def read_roads(layer: Layer) -> RoadFields:
    """Read the road attributes of `layer`. Warn about each skipped road and each unused column."""
    is_road = (layer.frame["role"] == "road").to_numpy()
    if not is_road.any():
        zeros, blank = np.zeros(len(is_road)), [""] * len(is_road)
        return RoadFields(zeros, is_road, np.array([zeros, zeros]), ~is_road, blank, is_road, is_road)
    tags = _read_access_tags(layer)
    is_open_to_cars = np.array([access.is_path_open_to_cars(feature_tags) for feature_tags in tags])
    is_path, class_columns = _find_non_drivable(layer, is_road & ~is_open_to_cars)
    is_drivable = is_road & ~is_path
    direction, direction_columns = _read_directions(layer, is_drivable)
    direction = np.array(list(map(_apply_access_tags, direction, tags, strict=True)), float) * is_drivable
    separated, structure_columns = _read_structures(layer, is_drivable)
    levels = _read_levels(layer, is_drivable)
    separated |= np.any([values != 0 for values in levels.values()], axis=0)
    ground_level = np.zeros(len(is_road))
    first_level = next((levels[key] for key in _FIRST_LEVEL_KEYS if key in levels), ground_level)
    last_level = next((levels[key] for key in _LAST_LEVEL_KEYS if key in levels), ground_level)
    if (is_closed := direction == _CLOSED).any():
        numbers = format_list(map(str, layer.frame.index[is_closed]))
        heading = "an access tag" if any(compress(tags, is_closed)) else direction_columns[0].heading
        emit_warning(f"Skipped the roads of {layer.source} that {heading} marks as closed: number {numbers}.")
    used_headings = [column.heading for column in class_columns + direction_columns + structure_columns]
    used_keys = set(map(normalize_key, [*used_headings, *access.ACCESS_KEYS]))
    _warn_unused_columns(layer, is_drivable, used_keys | set(levels))
    direction[is_closed] = _BOTH
    class_names = _read_classes(class_columns, is_drivable)
    codes = _normalize_cells(Column("class", class_names), is_drivable)
    is_public = np.array([bool(_PUBLIC_CLASS.fullmatch(code)) for code in codes])
    is_roundabout = _match_values(layer, "junction", is_drivable, "roundabout", "circular")
    levels_at_ends, is_usable = np.array([first_level, last_level]), ~(is_path | is_closed)
    return RoadFields(direction, separated, levels_at_ends, is_usable, class_names, is_public, is_roundabout)


def _read_access_tags(layer: Layer) -> list[dict[str, str]]:
    """Return the access tags of each feature, if `layer` has OpenStreetMap's `highway` attribute."""
    tags: list[dict[str, str]] = [{} for _ in range(len(layer.frame))]
    headings = layer.get_headings()
    keys = [key for key in access.ACCESS_KEYS if key != "oneway" and normalize_key(key) in headings]
    if "highway" in headings:
        for key in keys:
            for feature_tags, text in zip(tags, layer.get_texts(normalize_key(key)), strict=True):
                if text.lower() not in MISSING:
                    feature_tags[key] = text.lower()
    return tags


def _apply_access_tags(direction: float, tags: dict[str, str]) -> float:
    """Return `direction` after applying the access `tags`."""
    if not tags or direction == _CLOSED:
        return direction
    if access.is_road_closed(tags):
        return _CLOSED
    oneway = access.resolve_oneway({"oneway": f"{direction:.0f}", **tags})
    return {"yes": _FORWARD, "-1": _BACKWARD, "no": _BOTH}[oneway]


def _read_classes(columns: list[Column], row_mask: Mask) -> list[str]:
    """Return each road's class, from the first of `columns` that has a value."""
    names = [""] * len(row_mask)
    for column in columns:
        entries = zip(names, column.texts, _normalize_cells(column, row_mask), strict=True)
        names = [name or (text if code else "") for name, text, code in entries]
    return names


def _normalize_cells(column: Column, row_mask: Mask) -> list[str]:
    """Return the cells of `column` as normalized codes, with "" if missing or outside `row_mask`."""
    codes = {
        text: "" if text.lower() in MISSING else re.sub(r"(?<=\D)[\s_-]+|(?<=\d)[.,]0+$", "", text.lower())
        for text in set(column.texts)
    }
    cells = zip(column.texts, row_mask.tolist(), strict=True)
    return [codes[text] if is_selected else "" for text, is_selected in cells]


def _decode_column(
    layer: Layer, column: Column, row_mask: Mask, codes: Mapping[str, int], advice: str
) -> Floats:
    """Map each cell of `column` through `codes`, with NaN for a missing or unknown value."""
    values = _normalize_cells(column, row_mask)
    for row, value in enumerate(values):
        if value and value not in codes and value not in _UNKNOWN:
            raise make_cell_error(layer, column, row, advice)
    return np.array([codes.get(value, np.nan) for value in values], float)


def _warn_unknown_values(layer: Layer, columns: list[Column], row_mask: Mask, assumption: str) -> None:
    for column in columns:
        if count := sum(value in _UNKNOWN for value in _normalize_cells(column, row_mask)):
            emit_warning(
                f"{column.heading} is unknown for {count:,} of the roads in {layer.source}. {assumption}"
            )


def _read_directions(layer: Layer, row_mask: Mask) -> tuple[Floats, list[Column]]:
    """Return each road's direction, and the columns from which it was read."""
    columns = layer.get_columns(*_ONEWAY_KEYS, *_TRAVEL_KEYS)
    for column in layer.get_columns(*_AMBIGUOUS_TRAVEL_KEYS):
        values = set(_normalize_cells(column, row_mask)) - {""}
        if values & _DIRECTION_CODES.keys() and values <= {*_DIRECTION_CODES, "0", "1", "f", "t"}:
            columns.append(column)
    direction = np.full(len(row_mask), np.nan)
    for column in columns:
        advice = "Write yes, no, or -1 for a road that runs against its line."
        codes = _select_direction_codes(layer, column, row_mask)
        decoded = _decode_column(layer, column, row_mask, codes, advice)
        if len(conflicts := np.flatnonzero(np.abs(decoded - direction) > 0)):
            advice = f"It conflicts with {columns[0].heading}. Correct one of them."
            raise make_cell_error(layer, column, conflicts[0], advice)
        direction = np.where(np.isnan(decoded), direction, decoded)
    _warn_unknown_values(layer, columns, row_mask & np.isnan(direction), "They are treated as two-way.")
    is_implied = _match_values(layer, "junction", row_mask, "roundabout", "circular")
    is_implied |= _match_values(layer, "highway", row_mask, "motorway")
    return np.where(np.isnan(direction), is_implied, direction), columns


def _select_direction_codes(layer: Layer, column: Column, row_mask: Mask) -> dict[str, int]:
    """Return the direction codes for `column`. Some letters and digits differ between data providers."""
    key, keys = normalize_key(column.heading), layer.get_headings()
    values = set(compress(_normalize_cells(column, row_mask), row_mask))
    codes = _DIRECTION_CODES | {"0": _BOTH, "1": _FORWARD}
    if key in _ONEWAY_KEYS:
        codes |= dict.fromkeys(NO - {"f"}, _BOTH) | dict.fromkeys(YES - {"t"}, _FORWARD)
    # F and T mean forwards and backwards in Geofabrik's and HERE's files, but false and true in others.
    if "b" in values or "fclass" in keys or key == "dirtravel":
        codes |= {"f": _FORWARD, "t": _BACKWARD}
    # In ArcGIS networks, N in a column with FT and TF means closed, and two-way roads are blank or B.
    if values & {"ft", "tf"} and "y" not in values:
        codes.pop("n", None)
        if values & {"", "b"}:
            codes["n"] = _CLOSED
    # osm2pgrouting writes numeric codes, along with a second one-way column or a reverse cost column.
    has_costs = "reversecost" in keys or "reverseco" in keys
    if column.heading.lower() == "one_way" and (has_costs or len(layer.get_columns("oneway")) > 1):
        codes |= {"2": _BOTH, "3": _BOTH}
    return codes


def _match_values(layer: Layer, key: str, row_mask: Mask, *values: str) -> Mask:
    return np.isin(_normalize_cells(Column(key, layer.get_texts(key)), row_mask), values)


def _read_structures(layer: Layer, row_mask: Mask) -> tuple[Mask, list[Column]]:
    """Return a mask of the roads that are bridges or tunnels, and the columns from which it was read."""
    columns = layer.get_columns(*_STRUCTURE_KEYS)
    is_separated = np.zeros(len(row_mask), bool)
    advice = "Write yes or no, or leave it blank for no."
    for column in columns:
        is_separated |= _decode_column(layer, column, row_mask, _SEPARATION_CODES, advice) == 1
    assumption = "They are treated as being at ground level."
    _warn_unknown_values(layer, columns, row_mask & ~is_separated, assumption)
    return is_separated, columns


def _read_levels(layer: Layer, row_mask: Mask) -> dict[str, Floats]:
    """Return the level columns by key. Skip those that contain elevations, ranks or CAD layer names."""
    levels = {}
    keys = layer.get_headings().keys() & set(_LEVEL_KEYS)
    if any(key.startswith("entityhand") for key in layer.get_headings()):  # converted from a CAD drawing
        keys.discard("layer")
    for key in keys:
        values = _normalize_cells(Column(key, layer.get_texts(key)), row_mask)
        if all(re.fullmatch(r"([-+]?\d)?", value) for value in set(values)):
            column_levels = np.array([int(value or 0) for value in values], float)
            if (column_levels[row_mask] <= 0).any():  # ground level is 0
                levels[key] = column_levels
    return levels


def _find_non_drivable(layer: Layer, row_mask: Mask) -> tuple[Mask, list[Column]]:
    """Return a mask of the lines that are not for vehicles, and the class columns that were read."""
    class_columns, is_non_drivable = [], np.zeros(len(row_mask), bool)
    kinds: set[str] = set()
    for column in layer.get_columns(*_CLASS_KEYS, *_AMBIGUOUS_CLASS_KEYS):
        values = _normalize_cells(column, row_mask)
        path_classes = set(filter(_NON_DRIVABLE_CLASS.fullmatch, set(values)))
        unknown = {value for value in set(values) - path_classes if not _DRIVABLE_CLASS.fullmatch(value)}
        if path_classes or set(values) - unknown - {""}:
            class_columns.append(column)
            is_match = np.isin(values, list(path_classes))
            is_non_drivable |= is_match
            kinds.update(np.array(column.texts, object)[is_match])
            if unknown and normalize_key(column.heading) in _CLASS_KEYS:
                emit_warning(
                    f"{column.heading} in {layer.source} has unknown road classes, which are treated as "
                    f"drivable: {format_list(sorted(unknown))}. Delete any lines that are not."
                )
    if "highway" in layer.get_headings():
        for column in layer.get_columns(*_NON_ROAD_KEYS):
            is_match = row_mask & _match_values(layer, "highway", row_mask, "") & np.array(column.texts, bool)
            is_non_drivable |= is_match
            if is_match.any():
                kinds.add(column.heading)
    if is_non_drivable.any():
        emit_warning(
            f"Skipped {is_non_drivable.sum():,} of the lines in {layer.source}, as they are not roads for "
            f"vehicles: {format_list(sorted(kinds))}."
        )
    return is_non_drivable, class_columns


def _warn_unused_columns(layer: Layer, row_mask: Mask, used_keys: set[str]) -> None:
    """Warn about columns outside `used_keys` that appear to contain a direction, level or class."""
    unused = []
    for key, heading in layer.get_headings().items():
        parts = split_heading(heading)
        is_level = key in _LEVEL_KEYS and all(len(text) < 3 for text in layer.get_texts(key))
        is_road_field = (
            is_level
            or key in (*_AMBIGUOUS_TRAVEL_KEYS, *_CLASS_KEYS)
            or any(map(_ROAD_FIELD_HEADING.search, [key, *parts]))
        )
        is_irrelevant = _IRRELEVANT_WORDS.intersection(parts) or heading.startswith("bridge:")
        if not is_road_field or key in used_keys or is_irrelevant:
            continue
        if set(_normalize_cells(Column(heading, layer.get_texts(key)), row_mask)) - {"", *NO}:
            unused.append(repr(heading))
    if unused:
        headings = format_list(unused, max_items=12)
        emit_warning(
            f"Some columns of {layer.source} may give a road's direction, level or class, but were not used: "
            f"{headings}. To use one, convert it to oneway, bridge, tunnel or highway."
        )
