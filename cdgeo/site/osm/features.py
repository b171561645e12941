"""GeoDataFrames of OpenStreetMap features, and lookup by id, bounding box, tag or name."""

import difflib
import re
from collections.abc import Iterable

import geopandas as gpd
import shapely

from cdgeo.errors import InputError
from cdgeo.site.messages import format_list
from cdgeo.site.osm.tags import Tag, has_any_tag, is_area
from cdgeo.site.projection import WGS84
from cdgeo.site.readers.attributes.access import Tags
from cdgeo.site.readers.layer import as_text, split_words
from cdgeo.site.readers.numbers import parse_coordinates

_ID = re.compile(
    r"(?:\S*openstreetmap\.org/)?(node|way|relation|n|w|r)[/: ]?(-?\d{1,20})(?:[#?]\S*)?", re.IGNORECASE
)
_KINDS = {"n": "node", "w": "way", "r": "relation"}
_NAME_KEYS = ("name", "name:en", "alt_name", "short_name", "official_name", "ref", "icao", "iata")


def make_features(
    ids: Iterable[str], tags: Iterable[Tags], geometries: Iterable[shapely.Geometry]
) -> gpd.GeoDataFrame:
    """Return a frame in WGS84 with `osm_id` (as way/123), `name` and `tags`, in order of id."""
    rows = sorted(zip(ids, tags, geometries, strict=True), key=lambda row: (row[0][:1], len(row[0]), row[0]))
    columns = {
        "osm_id": [osm_id for osm_id, _, _ in rows],
        "name": [as_text(row_tags.get("name", "")) for _, row_tags, _ in rows],
        "tags": [row_tags for _, row_tags, _ in rows],
    }
    return gpd.GeoDataFrame(columns, geometry=[geometry for _, _, geometry in rows], crs=WGS84)


def resolve_closed_way(way: shapely.Geometry, tags: Tags) -> shapely.Geometry:
    """Return a closed `way` as a polygon or a line, according to `tags`. GDAL and osmnx use other rules."""
    line = shapely.LineString(way.exterior) if way.geom_type == "Polygon" and not way.interiors else way
    if line.geom_type == "LineString" and line.is_closed and len(line.coords) > 3:
        return shapely.Polygon(line) if is_area(tags) else line
    return way


def parse_id(text: str) -> str | None:
    """Parse way/123, W123 or a URL of that way into "way/123". Return None for other `text`."""
    match = _ID.fullmatch(text.strip())
    return f"{_KINDS[match[1][0].lower()]}/{int(match[2])}" if match else None


def parse_box(text: str) -> shapely.Polygon | None:
    """Parse `text` as WEST,SOUTH,EAST,NORTH in degrees."""
    sides = parse_coordinates(text, 4)
    if sides is None:
        return None
    west, south, east, north = sides
    if not (-180 <= west < east <= 180 and -90 <= south < north <= 90):
        raise InputError(
            f"{text} is not a bounding box. Write WEST,SOUTH,EAST,NORTH in degrees, with west less than east "
            "and south less than north."
        )
    return shapely.box(*sides)


def filter_by_tags(features: gpd.GeoDataFrame, filters: Iterable[Tag]) -> gpd.GeoDataFrame:
    """Return the `features` that match any tag in `filters`."""
    filter_list = list(filters)
    return features.loc[[has_any_tag(tags, filter_list) for tags in features["tags"]]]


def find_by_name(features: gpd.GeoDataFrame, text: str, description: str) -> gpd.GeoDataFrame:
    """Return the one feature whose name equals or contains `text`. `description` is for errors."""
    query = _normalize_name(text)
    matches = features.loc[[query in _list_names(tags) for tags in features["tags"]]]
    if matches.empty:
        matches = _filter_by_words(features, text)
    # A building often contains a node of the same name. Prefer the building.
    areas = matches[shapely.area(matches.geometry.array) > 0]
    if len(areas) == 1 and matches.intersects(areas.geometry.iloc[0]).all():
        matches = areas
    if len(matches) > 1:
        labels = format_list(format_labels(matches), max_items=8)
        raise InputError(f"{text!r} could be several {description}: {labels}. Give its id.")
    if matches.empty:
        similar = difflib.get_close_matches(text, sorted(set(features["name"])), cutoff=0.5)
        hint = f" The nearest names are {format_list(map(repr, similar))}." if similar else ""
        raise InputError(
            f"None of the {description} is named {text!r}.{hint} Correct it, or give an id such as way/123."
        )
    return matches


def find_grounds_by_name(areas: gpd.GeoDataFrame, text: str, description: str) -> gpd.GeoDataFrame:
    """Return the area named `text`. If a building and its grounds both match, return the grounds."""
    matches = _filter_by_words(areas, text)
    buildings = filter_by_tags(matches, [Tag("building")])
    grounds = matches.drop(buildings.index)
    grounds = grounds[grounds.make_valid().intersects(buildings.make_valid().union_all())]
    return find_by_name(grounds if len(grounds) else areas, text, description)


def format_labels(features: gpd.GeoDataFrame) -> list[str]:
    """Return the id and name of each of `features`, for messages."""
    return [f"{row.osm_id} {row.name!r}" if row.name else row.osm_id for row in features.itertuples()]


def _filter_by_words(features: gpd.GeoDataFrame, text: str) -> gpd.GeoDataFrame:
    query = _normalize_name(text)
    return features.loc[[any(query in name for name in _list_names(tags)) for tags in features["tags"]]]


def _list_names(tags: Tags) -> list[str]:
    return [_normalize_name(tags[key]) for key in _NAME_KEYS if key in tags]


def _normalize_name(name: str) -> str:
    return f" {' '.join(split_words(name)) or name} "
