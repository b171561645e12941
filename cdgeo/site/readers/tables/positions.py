"""Parse the geometry of a table's rows from the coordinate columns of its header."""

import re
import struct
from collections.abc import Callable
from contextlib import suppress

import geopandas as gpd
import pandas as pd
import shapely
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError

from cdgeo.decimals import AmbiguousNumberError, detect_decimal_separator, parse_number
from cdgeo.errors import InputError, emit_warning
from cdgeo.site.readers.gdal import parse_shapes
from cdgeo.site.readers.layer import normalize_key, split_heading, split_words
from cdgeo.site.readers.nesting import check_bracket_depth
from cdgeo.site.readers.numbers import parse_degrees, parse_hemisphere
from cdgeo.site.readers.tables.cells import BANDS, UtmPoint, is_mgrs, parse_mgrs, parse_utm, split_pair
from cdgeo.site.readers.tables.header import Header, parse_axis_hemisphere

type ParsedPositions = tuple[gpd.GeoSeries, str]  # the geometries, and the `kind` of their layer

_DEGREES_FORMAT = "a longitude and a latitude, such as -116.76 and 37.79"
_GEOMETRY_FORMAT = "WKT, such as POINT (-116.76 37.79), or hex WKB"
_GRID_FORMAT = "a grid reference, such as 33U WS 00700 00120"
_ROMANCE_HEADINGS = set(
    split_words("longitud latitud longitudine nombre nom nome coordenadas coordonnees ubicacion")
)
_GERMANIC_HEADINGS = set(
    split_words("lange laenge langengrad breite lengtegraad naam koordinaten bezeichnung")
)
_METRE_VALUE = re.compile(r"^(\d{4}[\d.,]*) ?m? ?[EN]?$")
_BAND_S_NORTHINGS = (3_540_000, 4_440_000)  # from 32° to 40° north
_UTM_EASTINGS = (100_000, 900_000)
_COARSE_SQUARE_M = 100
_EWKB_HAS_SRID = 0x20000000


def read_positions(table: pd.DataFrame, header: Header, source: str) -> ParsedPositions:
    """Return each row's geometry, or None if it is blank. The columns of `table` are integer indices."""
    cells = pd.DataFrame({part: table[column] for part, column in header.columns.items()}, index=table.index)
    if "position" in cells:
        return _parse_position_column(cells, header, source)
    if "shape" in cells:
        shapes, kind = _parse_geometry_column(cells["shape"], source), "table"
    elif "lon" in cells:
        shapes, kind = _parse_degree_columns(cells, header, source)
    else:
        shapes, kind = _parse_xy_columns(cells, header, source)
    crs = _resolve_single_crs(set(cells.get("crs", [])) - {""}, source)
    if crs and shapes.crs is None:
        return shapes.set_crs(crs), "table"
    return shapes, kind


def _parse_rows[Value](
    cells: pd.DataFrame, parse: Callable[..., Value], expected_format: str, source: str
) -> list[Value | None]:
    """Apply `parse` to each row of `cells`. Raise InputError with the number of an invalid row."""
    values: list[Value | None] = []
    for row_number, *texts in cells.itertuples(name=None):
        try:
            values.append(parse(*texts) if any(texts) else None)
        except AmbiguousNumberError as error:
            raise InputError(
                f"In {source}, the comma in {error.args[0]!r} could separate decimals or thousands. "
                "Save the coordinates without thousands separators, and with a decimal point."
            ) from error
        except (ValueError, shapely.errors.GEOSException) as error:
            cell_texts = " and ".join(repr(text[:60]) for text in texts)
            raise InputError(
                f"Row {row_number} of {source} has {cell_texts} for its position. "
                f"Correct it to {expected_format}, or delete the row."
            ) from error
    return values


def _parse_geometry_column(cells: pd.Series, source: str) -> gpd.GeoSeries:
    texts = cells.map(lambda text: re.sub(r"(?i)^(SRID=\d+;|\\x|0x)", "", text))
    shapes: dict[str, shapely.Geometry | None] = {}
    for text in filter(None, texts):
        check_bracket_depth(text.encode(errors="replace"), source)
        # GEOS is fast, but does not support curves or surfaces.
        with suppress(shapely.errors.GEOSException, NotImplementedError, UnicodeError):
            if not re.search(r"(?i)^\d|curve|circular|surface", text):
                shapes[text] = shapely.from_geojson(text) if text[0] == "{" else shapely.from_wkt(text)
    if unparsed := [text for text in dict.fromkeys(texts) if text and text not in shapes]:
        shapes.update(zip(unparsed, parse_shapes(unparsed), strict=True))

    def get_geometry(text: str) -> shapely.Geometry:
        if shapes[text] is None:
            raise ValueError(text)
        return shapes[text]

    geometries = _parse_rows(texts.to_frame(), get_geometry, _GEOMETRY_FORMAT, source)
    crs = _resolve_single_crs(set(map(_parse_srid, cells)) - {"", "0"}, source)
    return gpd.GeoSeries(geometries, index=cells.index, crs=crs)


def _parse_srid(text: str) -> str:
    """Return the SRID of the EWKT or hex EWKB `text`, or ""."""
    if prefix := re.match(r"(?i)SRID=(\d+);", text):
        return prefix[1]
    if head := re.match(r"(?i)(?:\\x|0x)?0([01])([0-9a-f]{8})([0-9a-f]{8})", text):
        layout = "<II" if head[1] == "1" else ">II"
        wkb_type, srid = struct.unpack(layout, bytes.fromhex(head[2] + head[3]))
        return str(srid) if wkb_type & _EWKB_HAS_SRID else ""
    return ""


def _resolve_single_crs(codes: set[str], source: str) -> CRS | None:
    if len(codes) > 1:
        raise InputError(f"{source} mixes the SRIDs {sorted(codes)}. Save one file for each.")
    for code in codes:
        try:
            return CRS(f"EPSG:{code}" if code.isdecimal() else code)
        except (CRSError, ValueError) as error:
            raise InputError(
                f"{source} gives {code[:60]!r} as its SRID, which is not a known coordinate system. Correct "
                "it, or remove it and use --crs."
            ) from error
    return None


def _parse_degree_columns(cells: pd.DataFrame, header: Header, source: str) -> ParsedPositions:
    columns = {axis: _join_angle_parts(cells, axis, header) for axis in ("lon", "lat")}
    angles = pd.DataFrame(columns, index=cells.index)
    letter_o = _resolve_letter_o(set(map(parse_hemisphere, angles.to_numpy().ravel())), header, source)

    def parse_point(lon: str, lat: str) -> shapely.Point:
        if parse_hemisphere(lon) in ("N", "S") and parse_hemisphere(lat) not in ("N", "S"):
            lon, lat = lat, lon  # hemisphere letters override the column order
        elif parse_hemisphere(lon) in ("N", "S") or parse_hemisphere(lat) not in ("", "N", "S"):
            raise ValueError(lon)
        return shapely.Point(parse_degrees(lon, letter_o), parse_degrees(lat, letter_o))

    return gpd.GeoSeries(_parse_rows(angles, parse_point, _DEGREES_FORMAT, source), cells.index), "degrees"


def _join_angle_parts(cells: pd.DataFrame, axis: str, header: Header) -> list[str]:
    """Join the degrees of `axis` to the minutes, seconds and hemisphere in other columns or the heading."""
    parts = [part for part in (axis, f"{axis} minutes", f"{axis} seconds") if part in cells]
    texts = [" ".join(row).strip() for row in cells[parts].itertuples(index=False, name=None)]
    heading = split_heading(header.headings[header.columns[axis]]) if axis in header.columns else []
    default_hemisphere = next((word for word in heading[1:] if word in ("w", "west", "s", "south")), "")
    if {"e", "n", "east", "north"} & set(heading):  # as in "Longitude (E/W)"
        default_hemisphere = ""
    hemispheres = cells.get(f"{axis} side", [""] * len(cells))
    return [
        f"{text} {parse_axis_hemisphere(hemisphere, axis) or hemisphere or default_hemisphere}".strip()
        if text and not parse_hemisphere(text)
        else text
        for text, hemisphere in zip(texts, hemispheres, strict=True)
    ]


def _resolve_letter_o(letters: set[str], header: Header, source: str) -> str | None:
    """Return "W" or "E" for the letter O, from the other `letters` or else the headings' language."""
    if "O" not in letters:
        return None
    header_words = {word for heading in header.headings for word in split_words(heading)}
    is_west = bool(letters & {"E", "L"} or header_words & _ROMANCE_HEADINGS)
    is_east = bool("W" in letters or header_words & _GERMANIC_HEADINGS)
    if is_west == is_east:
        raise InputError(f"In {source}, O could be west (oeste, ouest) or east (Ost). Write W or E instead.")
    return "W" if is_west else "E"


def _parse_xy_columns(cells: pd.DataFrame, header: Header, source: str) -> ParsedPositions:
    # The E is an axis label in 500700 mE, but a hemisphere in 15.1 E.
    cells = cells.assign(**{axis: [_METRE_VALUE.sub(r"\1", text) for text in cells[axis]] for axis in "xy"})
    if "lon side" in cells or any(re.search("[°º]", text) or parse_hemisphere(text) for text in cells["x"]):
        return _parse_degree_columns(cells.rename(columns={"x": "lon", "y": "lat"}), header, source)
    separator = detect_decimal_separator(cells[["x", "y"]].to_numpy().ravel())

    def parse_point(x: str, y: str) -> shapely.Point:
        return shapely.Point(parse_number(x, separator), parse_number(y, separator))

    points = gpd.GeoSeries(_parse_rows(cells[["x", "y"]], parse_point, "two numbers", source), cells.index)
    return _apply_utm_zones(points, cells, source) if "zone" in cells else (points, "table")


def _apply_utm_zones(points: gpd.GeoSeries, cells: pd.DataFrame, source: str) -> ParsedPositions:
    """Apply the `zone` column to `points`. Ignore it if its values are not UTM zones."""
    zone_cells = cells.reindex(columns=["zone", "band", "lat side"], fill_value="")[points.notna()]
    pattern = rf"(?:UTM|ZONE)*(0?[1-9]|[1-5]\d|60)([{BANDS}]?)(?:ORTH|OUTH)?"
    zone_codes = [normalize_key(zone + band).upper() for zone, band, _ in zone_cells.to_numpy()]
    zones = [re.fullmatch(pattern, code) for code in zone_codes]
    if not any(zones) or not points.dropna().x.between(*_UTM_EASTINGS).all():
        return points, "table"
    utm_points: dict[int, UtmPoint] = {}
    rows = zip(points.dropna().items(), zones, zone_cells["lat side"], strict=True)
    for (row_number, point), zone, hemisphere in rows:
        if zone is None:
            raise InputError(
                f"Row {row_number} of {source} has no UTM zone, though others do. Write it like 33N."
            )
        letter = {"N": "N", "S": "M"}.get(parse_hemisphere(hemisphere), zone[2])
        utm_points[row_number] = UtmPoint(int(zone[1]), letter, point.x, point.y)
    kind = "zone" if all(point.letter for point in utm_points.values()) else "zone number"
    return _project_to_first_zone(list(map(utm_points.get, cells.index)), cells.index, source), kind


def _project_to_first_zone(points: list[UtmPoint | None], index: pd.Index, source: str) -> gpd.GeoSeries:
    """Project `points` to the UTM zone of the first point."""
    codes = {point: _compute_utm_epsg(point) for point in points if point}
    if any(point.letter == "S" and code < 32700 for point, code in codes.items()):
        emit_warning(
            f"The S in the zones of {source} was read as the band from 32° to 40° north. For the southern "
            "hemisphere, write the band's own letter, or add a column `hemisphere`."
        )
    crs = next(iter(codes.values()), None)
    to_first = {code: Transformer.from_crs(code, crs, always_xy=True) for code in set(codes.values())}
    shapes = [point and shapely.Point(to_first[codes[point]].transform(point.x, point.y)) for point in points]
    return gpd.GeoSeries(shapes, index=index, crs=crs)


def _compute_utm_epsg(point: UtmPoint) -> int:
    """Return the EPSG code of `point`'s zone. S means south, unless the northing is in latitude band S."""
    in_band = _BAND_S_NORTHINGS[0] <= point.y <= _BAND_S_NORTHINGS[1]
    is_south = not in_band if point.letter == "S" else "" < point.letter < "N"
    return (32700 if is_south else 32600) + point.zone


def _parse_position_column(cells: pd.DataFrame, header: Header, source: str) -> ParsedPositions:
    first_cell = next(filter(None, cells["position"]), "")
    if is_mgrs(first_cell) or parse_utm(first_cell):
        squares = _parse_rows(cells, _parse_grid_reference, _GRID_FORMAT, source)
        side_m = max((square[1] for square in squares if square), default=0)
        if side_m >= _COARSE_SQUARE_M:
            emit_warning(
                f"Some grid references in {source} specify only a square of {side_m:,.0f} m. "
                "Its corner was used."
            )
        corners = [square and square[0] for square in squares]
        return _project_to_first_zone(corners, cells.index, source), "zone"
    row_pairs = _parse_rows(cells, _parse_pair, "two coordinates, such as 37.79, -116.76", source)
    pairs = pd.DataFrame([pair or ("", "") for pair in row_pairs], cells.index, ["first", "second"], object)
    max_first, max_second = _compute_max_magnitude(pairs["first"]), _compute_max_magnitude(pairs["second"])
    heading = normalize_key(header.headings[header.columns["position"]])
    if max(max_first, max_second) > 360:
        return _parse_xy_columns(pairs.set_axis(["x", "y"], axis=1), header, source)
    if re.search(r"l(on|ng).*lat|xy", heading) or max_first > 90:
        return _parse_degree_columns(pairs.set_axis(["lon", "lat"], axis=1), header, source)
    has_hemispheres = all(parse_hemisphere(text) for text in pairs["first"] if text)
    if not ("lat" in heading or max_second > 90 or has_hemispheres):
        emit_warning(
            f"Read the pairs in {source} as latitude, then longitude. Otherwise name the column `lon lat`."
        )
    return _parse_degree_columns(pairs.set_axis(["lat", "lon"], axis=1), header, source)


def _compute_max_magnitude(angles: pd.Series) -> float:
    return max((abs(parse_degrees(text, "W")) for text in angles if text), default=0)


def _parse_grid_reference(text: str) -> tuple[UtmPoint, float]:
    return (point, 0.0) if (point := parse_utm(text)) else parse_mgrs(text)


def _parse_pair(text: str) -> tuple[str, str]:
    if (pair := split_pair(text)) is None:
        raise ValueError(text)
    return pair
