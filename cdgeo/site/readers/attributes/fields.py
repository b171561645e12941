"""Read a site's standard attributes from columns with any accepted heading."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import geopandas as gpd
import numpy as np
import shapely

from cdgeo import units
from cdgeo.decimals import detect_decimal_separator, parse_number
from cdgeo.errors import emit_warning
from cdgeo.site.readers.attributes.codes import MISSING, NO, YES, make_cell_error
from cdgeo.site.readers.attributes.overture import convert_overture_layer
from cdgeo.site.readers.attributes.roads import read_roads
from cdgeo.site.readers.attributes.status import read_work_fields
from cdgeo.site.readers.footprints import flatten_geometries
from cdgeo.site.readers.layer import TABLE_KINDS, Column, Layer, normalize_key, split_heading, split_words

DEFAULT_COST_FACTOR = 3.0  # clearing and restoring woodland or a car park costs about twice the road
_NAME_COLUMNS = split_words("name names namesprimary label title nombre nom targetname buildingname gatename")
_NAME_WORDS = {"name", "nm", "nombre", "nom", "nome", "naam", "navn", "namn", "bezeichnung", "label"}
_NON_NAME_KEYS = set(split_words("role type kind layer path description outlineof serves id osmid"))
_NAME_LIKE = re.compile(r"[^\W\d_][^(°]{0,60}")  # not a number, an angle, WKT or a paragraph


def read_fields(layer: Layer) -> gpd.GeoDataFrame:
    """Return `layer`'s features in 2D, with standard column names and one-way roads oriented forwards."""
    layer = convert_overture_layer(layer)
    roles = layer.frame["role"].to_numpy()
    roads = read_roads(layer)
    shapes = flatten_geometries(layer.frame.geometry.to_numpy())
    is_backward = roads.direction < 0
    shapes[is_backward] = shapely.reverse(shapes[is_backward])
    first_level, last_level = roads.end_levels
    is_aisle = np.isin(layer.get_texts("service"), ["parking_aisle"])
    is_responder = roles == "responder"
    is_keep_open_unset = np.isin([text.lower() for text in layer.get_texts("keepopen")], list(MISSING))
    work_fields = read_work_fields(layer)
    is_measured = np.array(layer.get_texts("uniquem"), object) != ""  # not a target that a user added
    is_stored = np.isin(roles, ["target", "start"]) & (layer.in_saved_plan | is_measured)
    is_cdgeo_class = ("serves" in layer.get_headings()) & np.isin(
        roads.classes, ["private", "shared", "other"]
    )
    is_place_or_start = np.isin(roles, ["place", "start"])
    columns = {
        "role": np.where(is_responder, "place", roles),
        "name": _read_names(layer),
        "source": layer.source,
        "number": layer.frame.index,
        "kind": layer.kind,
        "buffer_m": _read_quantities(layer, roles == "exclusion", "buffer_m", units.parse_length),
        "response_s": _read_quantities(layer, roles == "target", "response_s", units.parse_duration),
        "drivable": _read_boolean_column(layer, roles == "exclusion", "drivable"),
        "factor": _read_cost_factors(layer, roles == "costly"),
        "footpath": _read_boolean_column(layer, roles == "costly", "footpath"),
        "responder": _read_boolean_column(layer, is_place_or_start, "responder") | is_responder,
        "class": np.where(is_cdgeo_class, "", roads.classes),
        "keep_open": _read_boolean_column(layer, roles == "road", "keep_open"),
        "public": roads.is_public & is_keep_open_unset,
        "roundabout": roads.is_roundabout & is_keep_open_unset,
        "car_park": _read_boolean_column(layer, roles == "road", "car_park") | is_aisle,
        "osm_tag": layer.get_texts("osmtag"),
        "oneway": roads.direction != 0,
        "separated": roads.separated,
        "first_level": np.where(is_backward, last_level, first_level),
        "last_level": np.where(is_backward, first_level, last_level),
        "outline_of": layer.get_texts("outlineof"),
        "serves": layer.get_texts("serves"),
        "begins_at": layer.get_texts("beginsat"),
        "ends_at": layer.get_texts("endsat"),
        **work_fields,
        "keep": _read_boolean_column(layer, work_fields["proposed"], "keep"),
        "is_stored": is_stored,
        "is_measured": is_measured,
        **{name: _read_offsets(layer, is_stored, name) for name in ("gap_m", "gap_x_m", "gap_y_m")},
        # A shapefile truncates column names to 10 characters.
        "attribution": layer.get_texts("attribution", "attributio", "credit"),
    }
    frame = gpd.GeoDataFrame(columns, geometry=shapes, crs=layer.frame.crs)
    return frame[roads.is_usable].reset_index(drop=True)


def make_names_unique(names: list[str], prefix: str, reserved: Sequence[str] = ()) -> list[str]:
    """Add a number to each of `names` that is empty, is in `reserved` or repeats an earlier name."""
    used_names, result = {*names, *reserved}, []
    for index, name in enumerate(names):
        if not name or name in reserved or name in names[:index]:
            name = base = name or f"{prefix} {index + 1}"
            count = 1
            while name in used_names:
                count += 1
                name = f"{base} ({count})"
            used_names.add(name)
        result.append(name)
    return result


def _find_column(layer: Layer, *keys: str) -> Column | None:
    """Return the first non-empty attribute in `keys`. Warn if columns with the same key disagree."""
    for key in keys:
        if columns := layer.get_columns(key):
            merged = layer.get_texts(key)
            for other in columns[1:]:
                pairs = zip(other.texts, merged, strict=True)
                if any(text and text != merged_text for text, merged_text in pairs):
                    emit_warning(
                        f"The columns {columns[0].heading!r} and {other.heading!r} of {layer.source} "
                        "disagree. Where both are filled, the first was used."
                    )
            return Column(columns[0].heading, merged)
    return None


def _read_names(layer: Layer) -> list[str]:
    """Return the name column, or else a column that evidently contains names, such as BLDG_NAME."""
    headings = layer.get_headings()
    name_like_keys = [
        key for key in headings if _NAME_WORDS & set(split_heading(headings[key])) or key.endswith("name")
    ]
    if column := _find_column(layer, *_NAME_COLUMNS, *name_like_keys):
        return column.texts
    is_table = layer.kind in TABLE_KINDS
    if is_table or (len(layer.frame) > 1 and layer.frame["role"].isin(["start", "target", "place"]).all()):
        excluded_keys = {"role"} if is_table else _NON_NAME_KEYS
        for key in (key for key in headings if key not in excluded_keys):
            texts = layer.get_texts(key)
            is_flag = {text.lower() for text in texts} <= YES | NO
            if not is_flag and len(set(texts)) == len(texts) and all(map(_NAME_LIKE.fullmatch, texts)):
                if not is_table:
                    emit_warning(f"Read the names in {layer.source} from its column {headings[key]!r}.")
                return texts
    return [""] * len(layer.frame)


def _read_boolean_column(layer: Layer, row_mask: np.ndarray, name: str) -> np.ndarray:
    """Read the yes/no column `name` for the rows in `row_mask`. A blank cell is False."""
    if (column := _find_column(layer, normalize_key(name))) is None:
        return np.zeros(len(row_mask), bool)
    texts = np.array([text.lower() for text in column.texts], object)
    if len(invalid_rows := np.flatnonzero(row_mask & ~np.isin(texts, [*YES, *NO, *MISSING]))):
        advice = "Write yes or no, or leave it blank for no."
        raise make_cell_error(layer, column._replace(heading=name), invalid_rows[0], advice)
    return np.asarray(row_mask & np.isin(texts, list(YES)))


def _read_cost_factors(layer: Layer, row_mask: np.ndarray) -> list[float]:
    """Read the road cost factor of each high-cost area in `row_mask`."""
    values = [DEFAULT_COST_FACTOR] * len(row_mask)
    if (column := _find_column(layer, "factor", "costfactor")) is None:
        return values
    separator = detect_decimal_separator(column.texts)
    for row in np.flatnonzero(row_mask).tolist():
        if column.texts[row].lower() in MISSING:
            continue
        try:
            values[row] = parse_number(column.texts[row].rstrip("x×"), separator)
        except ValueError:
            values[row] = math.nan
        if not 0 < values[row] < math.inf:
            raise make_cell_error(layer, column, row, "Write a number above 0, such as 3, or leave it blank.")
    return values


def _read_offsets(layer: Layer, row_mask: np.ndarray, name: str) -> np.ndarray:
    """Read the signed lengths that cdgeo stored in the column `name`. A missing value is NaN."""
    values, texts = np.full(len(row_mask), math.nan), layer.get_texts(normalize_key(name))
    for row in np.flatnonzero(row_mask).tolist():
        if texts[row].lower() not in MISSING:
            with suppress(ValueError):
                values[row] = float(texts[row])
            if not math.isfinite(values[row]):
                raise make_cell_error(layer, Column(name, texts), row, "Write a number, or leave it blank.")
    return values


def _read_quantities(
    layer: Layer, row_mask: np.ndarray, field: str, parse: Callable[[str | float], float]
) -> list[float]:
    """Read the length or duration `field` for the rows in `row_mask`. A missing value is NaN."""
    stem, unit = field.split("_")
    values = [math.nan] * len(row_mask)
    if (column := _find_column(layer, stem + unit, f"{stem}time{unit}", f"{stem}time", stem)) is None:
        similar = [heading for heading in layer.get_headings().values() if split_words(heading)[:1] == [stem]]
        if similar and row_mask.any():
            emit_warning(
                f"The column {similar[0]!r} of {layer.source} was not used. To use it, convert it to {field}."
            )
        return values
    separator = detect_decimal_separator(column.texts)
    for row in np.flatnonzero(row_mask):
        try:
            values[row] = _parse_quantity(column.texts[row], separator, parse)
        except ValueError as error:
            advice = "Write a plain number that is not negative, such as 12.5, or leave it blank."
            raise make_cell_error(layer, column, int(row), advice) from error
    return values


def _parse_quantity(text: str, separator: str, parse: Callable[[str | float], float]) -> float:
    if text.lower() in MISSING:
        return math.nan
    if re.search(r"\d:\d|\d ?[a-z]+ ?\d+ ?[a-z]", text):  # a duration with several components
        return parse(re.sub(r"^1899\S+ ", "", text))  # a spreadsheet may prefix its epoch date
    unit_match = re.fullmatch(r"(.*?)\s*([A-Za-z]+)", text)
    number = parse_number(unit_match[1] if unit_match else text, separator)
    if not 0 <= number < math.inf:
        raise ValueError(text)
    return parse(f"{number:f}{unit_match[2]}") if unit_match and number else number
