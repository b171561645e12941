"""Detection of a table's header row and coordinate columns."""

import re
from collections.abc import Iterator
from itertools import filterfalse
from typing import NamedTuple

from cdgeo.errors import InputError
from cdgeo.site.readers.layer import normalize_key, split_heading
from cdgeo.site.readers.numbers import parse_hemisphere
from cdgeo.site.readers.tables.cells import is_position, is_shape

HEADER_SEARCH_ROWS = 50  # the header must be within this many rows

_LON = "lon|long|lng|longitude|longitud|longitudine|lange|laenge|langengrad|lengtegraad|долгота|经度|経度"
_LAT = "lat|latitude|latitud|latitudine|breite|breitengrad|breedtegraad|широта|纬度|緯度"
_X = "eastings?|east|este|ost|ostwert|rechtswert|rechts"
_Y = "northings?|north|norte|nord|nordwert|hochwert|hoch"
_HEMISPHERE = "hem|hemi|hemisphere|hemisferio|dir|direction|ref|card|cardinal|ind|indicator"
_HEADINGS = {
    part: re.compile(pattern)
    for part, pattern in {
        "shape": "(wkt|e?wkb|ewkt|geometry|geom|the|shape|st|as|text|geo|json|hex)+",
        "lon": f"(x|gps|dd|dec)?({_LON})(x|e|w|east|west|dd|deg|dec)?",
        "lat": f"(y|gps|dd|dec)?({_LAT})(y|n|s|north|south|dd|deg|dec)?",
        "x": f"(utm|pos)?x(utm|pos|[ck]oord[a-z]*)?|[ck]oord[a-z]*x|x?({_X})x?",
        "y": f"(utm|pos)?y(utm|pos|[ck]oord[a-z]*)?|[ck]oord[a-z]*y|y?({_Y})y?",
        "e": "e",
        "n": "n",
        "lon minutes": f"({_LON})min(utes)?",
        "lat minutes": f"({_LAT})min(utes)?",
        "lon seconds": f"({_LON})sec(onds)?",
        "lat seconds": f"({_LAT})sec(onds)?",
        "zone": "zone|zona|huso|fuso|zonenumber|zonenum|zoneno|gridzone",
        "band": "band|latband|zoneletter|letter",
        "crs": "epsg|epsgcode|srid|crs",
    }.items()
}
_QUALIFIERS = re.compile(
    r"[ck]oord\w*(?<![xy])|dd|ddm|dec|decimal|deg|degrees?|dms|feet|ft|gps|m|meters|metres|point|pos|utm|wgs|nad|"
    r"etrs|27|83|84|89|1984|4326|centroid|site|geografische|geographische"
)
_POSITION_HEADING = re.compile(
    r"coord|koord|posi|locat|ubicac|standort|lage|mgrs|usng|grid|utm|gps|geo|point|lat.*l(on|ng)|l(on|ng).*lat|^xy$"
)
_HEMISPHERE_HEADING = re.compile(
    f"(?!(dir|direction|ref)$)(gps)?({_LON}|{_LAT})?({_HEMISPHERE}|n(or)?s|e(or)?[wo]|we|northsouth|eastwest)({_LON}|{_LAT})?\\d?"
)
_AXIS_SETS = (("shape",), ("lon", "lat"), ("x", "y"), ("e", "n"))
_AUXILIARY_COLUMNS = {
    "shape": ("crs",),
    "lon": ("lon minutes", "lat minutes", "lon seconds", "lat seconds", "crs"),
    "x": ("zone", "band", "crs"),
}


class Header(NamedTuple):
    """A table's header row, and the indices of the columns that contain the geometry."""

    row: int
    headings: list[str]
    columns: dict[str, int]  # "shape", "lon" and "lat", "x" and "y", or "position"; plus auxiliary columns
    has_duplicates: bool  # whether several columns match one coordinate


def find_header(rows: list[list[str]]) -> Header | None:
    """Find the header in `rows`: by coordinate headings, else axis words, else a column of positions."""
    matchers = _match_headings, _match_axis_words, _match_position_column
    row_indices = range(min(len(rows), HEADER_SEARCH_ROWS))
    candidates = (matcher(rows, row_index) for matcher in matchers for row_index in row_indices)
    return next(filter(None, candidates), None)


def parse_axis_hemisphere(cell: str, axis: str) -> str:
    """Return the hemisphere of `cell`, such as S, West or SW, for `axis` ("lon" or "lat"), or ""."""
    letters = cell.upper() if re.fullmatch(r"(?i)[NS][EW]", cell) else parse_hemisphere(cell)
    axis_letters = "NS" if axis == "lat" else "EWOL"
    return "" if re.search(r"\d", cell) else "".join(letter for letter in letters if letter in axis_letters)


def make_no_coordinates_error(source: str) -> InputError:
    """Return the error for a table that has no coordinate columns."""
    return InputError(
        f"{source} has no coordinate columns. Give it a header row with lon and lat, x and y, wkt, mgrs or "
        "coordinates."
    )


def _match_headings(rows: list[list[str]], row_index: int) -> Header | None:
    headings = rows[row_index]
    keys = ["".join(filterfalse(_QUALIFIERS.fullmatch, split_heading(cell))) for cell in headings]
    matches = {
        part: [i for i, key in enumerate(keys) if regex.fullmatch(key)] for part, regex in _HEADINGS.items()
    }
    # A column called geometry may be blank, or contain only the geometry type.
    if sum(map(any, rows)) > 1:
        matches["shape"] = [
            i for i in matches["shape"] if any(map(is_shape, _iterate_cells(rows, row_index, i)))
        ]
    for axes in (axes for axes in _AXIS_SETS if all(matches[axis] for axis in axes)):
        names = ("x", "y") if axes[0] == "e" else axes
        columns = {name: matches[axis][0] for name, axis in zip(names, axes, strict=True)}
        axis_indices = list(columns.values())
        hemispheres = {} if "shape" in columns else _find_hemisphere_columns(rows, row_index, axis_indices)
        columns |= {part: matches[part][0] for part in _AUXILIARY_COLUMNS[names[0]] if matches[part]}
        has_duplicates = any(i not in hemispheres.values() for axis in axes for i in matches[axis][1:])
        return Header(row_index, headings, columns | hemispheres, has_duplicates)
    return None


def _match_axis_words(rows: list[list[str]], row_index: int) -> Header | None:
    """Match the headings again after reducing those such as `gate_lat` to their axis word."""
    headings = rows[row_index]
    axis_words = [[w for w in split_heading(cell) if re.fullmatch(f"{_LON}|{_LAT}", w)] for cell in headings]
    pairs = zip(axis_words, headings, strict=True)
    reduced = [words[0] if len(words) == 1 else heading for words, heading in pairs]
    header = _match_headings([reduced, *rows[row_index + 1 :]], 0) if any(axis_words) else None
    return header._replace(row=row_index, headings=headings) if header else None


def _match_position_column(rows: list[list[str]], row_index: int) -> Header | None:
    for i, heading in enumerate(rows[row_index]):
        if not _POSITION_HEADING.search(normalize_key(heading)):
            continue
        first_cell = next(_iterate_cells(rows, row_index, i), "")
        if is_shape(first_cell) or is_position(first_cell):
            part = "shape" if is_shape(first_cell) else "position"
            return Header(row_index, rows[row_index], {part: i}, has_duplicates=False)
    return None


def _find_hemisphere_columns(rows: list[list[str]], row_index: int, axes: list[int]) -> dict[str, int]:
    """Find the hemisphere columns: by heading, or as a pair adjacent to the coordinate columns `axes`."""
    named: dict[str, int] = {}
    adjacent: dict[str, int] = {}
    for i, heading in enumerate(rows[row_index]):
        is_named = _HEMISPHERE_HEADING.fullmatch(normalize_key(heading))
        is_adjacent = i - 1 in axes or i + 1 in axes
        if i in axes or not (is_named or is_adjacent):
            continue
        cells = set(_iterate_cells(rows, row_index, i)) - {heading}
        for part, axis in (("lat side", "lat"), ("lon side", "lon")):
            letters = [parse_axis_hemisphere(cell, axis) for cell in cells]
            if is_named and any(letters):
                named.setdefault(part, i)
            elif is_adjacent and letters and all(letters):
                adjacent.setdefault(part, i)
    return adjacent | named if len(adjacent | named) == 2 else named


def _iterate_cells(rows: list[list[str]], row_index: int, column: int) -> Iterator[str]:
    return (row[column] for row in rows[row_index + 1 :] if len(row) > column and row[column])
