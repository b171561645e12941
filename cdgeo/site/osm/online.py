"""Features from Nominatim and Overpass, through osmnx, with a cache and bounded retries."""

import hashlib
import io
import json
import os
import socket
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import geopandas as gpd
import osmnx
import platformdirs
import requests
import shapely
import tenacity

from cdgeo.errors import InputError, emit_warning
from cdgeo.site.osm.elements import OsmElements
from cdgeo.site.osm.extract import ExtractSource
from cdgeo.site.osm.features import (
    find_grounds_by_name,
    make_features,
    parse_box,
    parse_id,
    resolve_closed_way,
)
from cdgeo.site.osm.tags import COSTLY, EXCLUSIONS, Tag

_MAX_ATTEMPTS = 3
_RETRY_DELAY_S = 30.0  # times the attempt number; Overpass blocks clients that retry within 30 s
_MAX_RETRY_DELAY_S = 120.0  # a longer Retry-After aborts the request
_RETRY_STATUS_CODES = {429, 502, 503, 504}
# The query is independent of the selected starts and targets, so changing them reuses the cache.
_ANY_VALUE_KEYS = ("aeroway", "amenity", "barrier", "building", "highway", "landuse", "man_made", "military")
_OFFLINE_HINT = "or pass a downloaded extract (.osm or .osm.pbf) in place of the name."


class _ServerBusyError(Exception):
    """The response has a retryable status code."""

    def __init__(self, response: requests.Response) -> None:
        self.response = response


class OnlineSource:
    """Nominatim and Overpass queries for one `place`: a name, an id or a bounding box."""

    source = "OpenStreetMap"

    def __init__(self, place: str) -> None:
        self._place = place
        self._box = parse_box(place)
        self._is_name = not (self._box or parse_id(place))
        self.name = place.partition(",")[0].strip() if self._is_name else "site"

    def find_default_boundary(self) -> gpd.GeoDataFrame:
        """Return the polygon of the place."""
        if self._box:
            return make_features([""], [{}], [self._box])
        return _geocode_place(self._place) if self._is_name else self.find_feature(self._place)

    def find_feature(self, text: str) -> gpd.GeoDataFrame:
        """Return the element whose id is `text`, or the area named `text` within the place."""
        if osm_id := parse_id(text):
            return _download_element(osm_id)
        if self._is_name:
            return _geocode_place(f"{text}, {self._place}")
        features = self.read_features(self.find_default_boundary().union_all().envelope, ())
        areas = features[features.geom_type.str.endswith("Polygon")]
        return find_grounds_by_name(areas, text, f"areas in {self._place}")

    def read_features(self, area: shapely.Polygon, extra_tags: Iterable[Tag]) -> gpd.GeoDataFrame:
        """Download the features in `area` that a site uses, and those with `extra_tags`."""
        query = _build_tag_query([*EXCLUSIONS, *COSTLY, *extra_tags])
        frame = _send_request(
            lambda: osmnx.features_from_polygon(area, query),
            "OpenStreetMap sent an empty reply: it has no buildings, roads or other features there. "
            "Check the place, and that a bounding box reads WEST,SOUTH,EAST,NORTH.",
        )
        rows = frame.drop(columns="geometry").to_dict("records")
        tags = [{key: value for key, value in row.items() if isinstance(value, str)} for row in rows]
        geometries = (
            resolve_closed_way(geometry, row_tags) if kind == "way" else geometry
            for (kind, _), row_tags, geometry in zip(frame.index, tags, frame.geometry, strict=True)
        )
        return make_features((f"{kind}/{element_id}" for kind, element_id in frame.index), tags, geometries)

    def check_coverage(self, boundary: shapely.Geometry) -> None:
        """Do nothing: the servers have global coverage."""


def _build_tag_query(tags: list[Tag]) -> dict[str, Any]:
    any_value = [tag.key for tag in tags if tag.value is None]
    query: dict[str, Any] = dict.fromkeys([*_ANY_VALUE_KEYS, *any_value], True)
    for key, value in tags:
        if query.setdefault(key, []) is not True and value not in query[key]:
            query[key].append(value)
    return query


def _download_element(osm_id: str) -> gpd.GeoDataFrame:
    """Download `osm_id` from Overpass. Nominatim lacks fences and most unnamed elements."""
    kind, element_id = osm_id.split("/")
    query = f"[out:json];{kind}({element_id});(._;>;);out;"
    url = f"{_get_overpass_url()}/interpreter"
    path = Path(_get_cache_directory(), f"{hashlib.sha256(f'{url} {query}'.encode()).hexdigest()}.json")

    def cache_response() -> None:
        if path.exists():
            json.loads(path.read_bytes())  # `_send_request` reports a parse error as a damaged cache
            return
        response = requests.post(
            url,
            {"data": query},
            headers={"User-Agent": osmnx.settings.http_user_agent},
            timeout=osmnx.settings.requests_timeout,
            **osmnx.settings.requests_kwargs,
        )
        if isinstance(response.json(), list):  # `_validate_response` accepts a list, for Nominatim
            raise _make_partial_error("it is not map data")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(response.content)

    _send_request(cache_response, f"OpenStreetMap has no {osm_id}. Check the id: it may have been deleted.")
    with tempfile.TemporaryDirectory() as directory:
        return ExtractSource(path, Path(directory), OnlineSource.source).find_feature(osm_id)


def _geocode_place(text: str) -> gpd.GeoDataFrame:
    hint = "Give the id of its outline (such as way/123), or a bounding box as WEST,SOUTH,EAST,NORTH."
    try:
        empty_message = f"OpenStreetMap's search finds nothing for {text!r}. {hint}"
        match = _send_request(lambda: osmnx.geocode_to_gdf(text), empty_message).iloc[0]
    except (TypeError, KeyError) as error:
        raise InputError(f"OpenStreetMap has {text!r} only as a point or a line. {hint}") from error
    title = str(match.get("display_name", text))
    name = match.get("name") or title.partition(",")[0]
    osm_id = f"{match.get('osm_type')}/{match.get('osm_id')}"
    emit_warning(f"Geocoded {text!r} as {osm_id}: {title}.")
    return make_features([osm_id], [{"name": name}], [match.geometry])


def _send_request[T](request: Callable[[], T], empty_message: str) -> T:
    """Call `request`, retrying while the server is busy. Raise InputError if it fails or finds nothing."""
    retrying = tenacity.Retrying(
        retry=tenacity.retry_if_exception_type(_ServerBusyError),
        wait=_compute_retry_delay,
        stop=lambda state: state.attempt_number >= _MAX_ATTEMPTS or state.upcoming_sleep > _MAX_RETRY_DELAY_S,
        reraise=True,
    )
    try:
        return retrying(_override_osmnx_settings()(request))  # restores the settings between attempts
    except _ServerBusyError as busy:
        raise _make_busy_error(busy.response) from None
    except requests.RequestException as error:
        hostname = _parse_hostname(getattr(error.request, "url", None))
        raise InputError(
            f"Cannot reach {hostname}, and this request is not in the cache. Check the network connection "
            f"and any proxy, {_OFFLINE_HINT}"
        ) from error
    except (OSError, json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InputError(
            f"The download cache in {_get_cache_directory()} is damaged or cannot be written ({error}). "
            "Delete that directory, or set CDGEO_CACHE to another."
        ) from error
    except InputError:
        raise
    except ValueError as error:  # also how osmnx reports an empty result
        raise InputError(empty_message) from error


def _compute_retry_delay(state: Any) -> float:
    retry_after_s = _parse_retry_after(state.outcome.exception().response)
    return max(_RETRY_DELAY_S * int(state.attempt_number), retry_after_s)


def _parse_retry_after(response: requests.Response) -> float:
    header = response.headers.get("Retry-After", "")
    return float(header) if header.isdecimal() else 0.0


@contextmanager
def _override_osmnx_settings() -> Iterator[None]:
    """Set osmnx's global settings for one request. Also restore the resolver, which osmnx patches."""
    settings = osmnx.settings
    overrides = {
        "overpass_url": _get_overpass_url(),
        "nominatim_url": os.environ.get("CDGEO_NOMINATIM_URL") or settings.nominatim_url,
        "cache_folder": _get_cache_directory(),
        "use_cache": True,
        "doh_url_template": None,  # would disclose the request to a third party
        "overpass_rate_limit": False,  # would poll without limit
        "max_query_area_size": float("inf"),  # one request, which succeeds or fails as a whole
        "http_user_agent": "cdgeo, through OSMnx",
        "requests_kwargs": {**settings.requests_kwargs, "hooks": {"response": _validate_response}},
    }
    originals = {name: getattr(settings, name) for name in overrides}
    resolver = socket.getaddrinfo
    for name, value in overrides.items():
        setattr(settings, name, value)
    try:
        yield
    finally:
        for name, value in originals.items():
            setattr(settings, name, value)
        socket.getaddrinfo = resolver


def _validate_response(response: requests.Response, **_: Any) -> requests.Response:
    """Reject a bad `response` before osmnx retries it indefinitely, caches it or uses partial data."""
    if response.is_redirect:
        return response
    if response.status_code in _RETRY_STATUS_CODES:
        raise _ServerBusyError(response)
    if not response.ok:
        raise InputError(
            f"{_parse_hostname(response.url)} refused the request with {response.status_code} "
            f"{response.reason}. Try again later, {_OFFLINE_HINT}"
        )
    try:
        payload = response.json()
        elements = None if isinstance(payload, list) else OsmElements.from_json(payload)
    except (requests.RequestException, KeyError, TypeError, ValueError, AttributeError) as error:
        raise _make_partial_error("it is truncated, or is not map data") from error
    if elements is None:
        if not payload:
            raise ValueError("The reply is empty.")
        return response
    return _normalize_response(response, elements)


def _normalize_response(response: requests.Response, elements: OsmElements) -> requests.Response:
    if elements.remark:
        raise _make_partial_error(f"the server says {elements.remark!r}")
    if incomplete := elements.find_incomplete():
        raise _make_partial_error(f"it lacks parts of {len(incomplete):,} elements")
    if not any(elements):
        raise ValueError("The reply is empty.")
    cleaned = requests.Response()
    cleaned.status_code, cleaned.url, cleaned.request = response.status_code, response.url, response.request
    usable = [element for element in elements if element.get("nodes") != []]
    cleaned.raw = io.BytesIO(json.dumps({"elements": usable}).encode())
    return cleaned


def _make_busy_error(response: requests.Response) -> InputError:
    prefix = f"{_parse_hostname(response.url)} is busy"
    if (delay_s := _parse_retry_after(response)) > _MAX_RETRY_DELAY_S:
        return InputError(f"{prefix}. Try again in {delay_s / 60:.0f} minutes, {_OFFLINE_HINT}")
    return InputError(
        f"{prefix}: it returned {response.status_code} after {_MAX_ATTEMPTS} attempts. "
        f"Try again in a few minutes, {_OFFLINE_HINT}"
    )


def _make_partial_error(reason: str) -> InputError:
    return InputError(
        f"OpenStreetMap sent only a partial reply ({reason}). No site was made, since exclusions would be "
        f"missing. Try again later or with a smaller area, {_OFFLINE_HINT}"
    )


def _get_overpass_url() -> str:
    """Return the Overpass base URL without the /interpreter suffix, which osmnx appends."""
    url: str = os.environ.get("CDGEO_OVERPASS_URL") or osmnx.settings.overpass_url
    return url.strip().rstrip("/").removesuffix("/interpreter")


def _get_cache_directory() -> str:
    override = os.environ.get("CDGEO_CACHE")
    return override or str(platformdirs.user_cache_path("cdgeo", appauthor=False) / "osm")


def _parse_hostname(url: str | None) -> str:
    return urlsplit(url or "").hostname or "the OpenStreetMap server"
