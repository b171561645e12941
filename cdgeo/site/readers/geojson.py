"""Validation of GeoJSON errors for which GDAL would silently drop a feature."""

import json
from typing import Any

from cdgeo.errors import InputError, emit_warning
from cdgeo.site.readers.nesting import check_bracket_depth

_SINGLE_DEPTHS = {"Point": 1, "LineString": 2, "Polygon": 3}
_COORDINATE_DEPTHS = _SINGLE_DEPTHS | {f"Multi{kind}": depth + 1 for kind, depth in _SINGLE_DEPTHS.items()}


def check_geojson(data: bytes, source: str) -> None:
    """Raise InputError for invalid JSON or a malformed feature. Other JSON dialects are left to GDAL."""
    document = _parse_json(data, source)
    if isinstance(document, dict):
        warn_if_truncated(document, source)
    if _get_type(document) != "FeatureCollection":
        return
    if _get_type(document.get("crs")).lower() in ("link", "url"):
        raise InputError(f"{source} gives its CRS as a link. Delete its `crs` member, and use --crs.")
    for number, feature in enumerate(_get_member_list(document, "features"), start=1):
        if _get_type(feature) != "Feature" or not _is_valid_geometry(feature.get("geometry")):
            raise InputError(
                f'Feature number {number} in {source} is malformed. It needs the type "Feature", and a '
                "geometry with one of GeoJSON's types and coordinates that are numbers, not text."
            )


def make_not_geojson_error(data: bytes, source: str) -> InputError:
    """Return the InputError for `data` that is valid JSON but contains no features."""
    document = _parse_json(data, source)
    members = document if isinstance(document, dict) else {}
    if "elements" in members:
        return InputError(f"{source} is an Overpass response, not GeoJSON. Pass it as --osm.")
    if "error" in members:
        server_error = json.dumps(members["error"], ensure_ascii=False)[:200]
        return InputError(f"{source} is a server's error response, with no features: {server_error}.")
    if document == []:
        return InputError(f"{source} is an empty list, with no features. Export the layer again.")
    kind = "CityJSON" if _get_type(document) == "CityJSON" else "plain JSON"
    return InputError(
        f"{source} is {kind}, and not GeoJSON. Save its features as GeoJSON, or a table as CSV."
    )


def to_feature_collection(data: bytes, source: str) -> bytes:
    """Convert a GeoJSON sequence, one feature or geometry per record, to a FeatureCollection."""
    records = enumerate(data.split(b"\x1e") if b"\x1e" in data else data.splitlines(), start=1)
    items = (_parse_json(text, f"Record {number} of {source}") for number, text in records if text.strip())
    features = [
        {"type": "Feature", "geometry": item} if _get_type(item) in _COORDINATE_DEPTHS else item
        for item in items
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}).encode()


def warn_if_truncated(response: dict[str, Any], source: str) -> None:
    """Warn if an ArcGIS, WFS or OGC API `response` reports more features than it contains."""
    returned_count = response.get("numberReturned", len(_get_member_list(response, "features")))
    matched_count = response.get("numberMatched", response.get("totalFeatures"))
    is_truncated = any(
        isinstance(part, dict) and part.get("exceededTransferLimit") is True
        for part in (response, response.get("properties"))
    )
    if isinstance(returned_count, int) and isinstance(matched_count, int):
        is_truncated |= matched_count > returned_count
    else:
        links = _get_member_list(response, "links")
        is_truncated |= any(isinstance(link, dict) and link.get("rel") == "next" for link in links)
    if is_truncated:
        emit_warning(
            f"The server truncated the download {source} at its transfer limit, so features are missing. "
            "Download a smaller area, or every page."
        )


def _parse_json(data: bytes, source: str) -> Any:
    check_bracket_depth(data, source)
    try:
        return json.loads(data, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{source} is not valid JSON: {error.msg} at line {error.lineno}, column {error.colno}. "
            "Correct it there, or export the file again."
        ) from error
    except ValueError as error:
        raise InputError(f"{source} is not valid JSON: {error}. Export the file again.") from error


def _get_member_list(parent: dict[str, Any], name: str) -> list[Any]:
    value = parent.get(name) or []
    return value if isinstance(value, list) else [value]


def _get_type(member: Any) -> str:
    return str(member.get("type")) if isinstance(member, dict) else ""


def _is_valid_geometry(geometry: Any) -> bool:
    kind = _get_type(geometry)
    if kind == "GeometryCollection":
        return all(map(_is_valid_geometry, _get_member_list(geometry, "geometries")))
    if depth := _COORDINATE_DEPTHS.get(kind):
        return _is_coordinate_array(geometry.get("coordinates"), depth)
    return geometry is None


def _is_coordinate_array(values: Any, depth: int) -> bool:
    if not isinstance(values, list):
        return False
    if depth == 1:
        return len(values) != 1 and all(isinstance(value, int | float) for value in values[:2])
    return all(_is_coordinate_array(value, depth - 1) for value in values)
