"""The basemaps that a web map offers, as XYZ tile layers."""

import re
from html import escape
from typing import Any

import xyzservices.providers

from cdgeo.errors import InputError

# OpenStreetMap's own tile server refuses pages that are opened from a file.
_DEFAULT_PROVIDERS = {"street": "Esri.WorldStreetMap", "satellite": "Esri.WorldImagery"}
_ESRI_ATTRIBUTION = "Powered by Esri"  # Esri's terms require this text with its tiles
_MAX_TILE_ZOOM = 18  # most servers have no tiles beyond this level outside cities
_TILE_URL_PATTERN = re.compile(
    r"https?://[^\s/?#{}@]*(\{s\})?[^\s/?#{}@]+/(?=.*\{z\})(?=.*\{x\})(?=.*\{-?y\})\S+"
)
_PLACEHOLDERS = {"x", "y", "-y", "z", "s", "r"}


def resolve_basemaps(basemap: str | None) -> dict[str, dict[str, Any]]:
    """Return the default basemaps by name, plus `basemap` if it is not one of them."""
    basemaps = {
        name: _resolve_provider(provider) | {"label": name.title()}
        for name, provider in _DEFAULT_PROVIDERS.items()
    }
    if basemap is not None and basemap not in basemaps:
        basemaps[basemap] = _parse_tile_url(basemap) if "://" in basemap else _resolve_provider(basemap)
    return basemaps


def _resolve_provider(name: str) -> dict[str, Any]:
    try:
        provider = xyzservices.providers.query_name(name)
    except ValueError:
        raise InputError(
            f"Unknown basemap {name!r}. Choose street or satellite, a provider that xyzservices knows, "
            "such as OpenTopoMap, or a URL such as https://tiles.example.org/{z}/{x}/{y}.png."
        ) from None
    if provider.requires_token():
        raise InputError(
            f"The basemap {provider.name} requires an API key. Pass its URL with your key: {provider.url}"
        )
    attribution = provider.html_attribution
    if provider.name.startswith("Esri."):
        attribution = f"{_ESRI_ATTRIBUTION} | {attribution}"
    zoom = min(provider.get("max_zoom", _MAX_TILE_ZOOM), _MAX_TILE_ZOOM)
    return _build_tile_config(provider.build_url(), provider.name, attribution, zoom)


def _parse_tile_url(url: str) -> dict[str, Any]:
    if not _TILE_URL_PATTERN.fullmatch(url) or not _PLACEHOLDERS.issuperset(re.findall(r"\{(.*?)\}", url)):
        raise InputError(
            "The `basemap` URL must begin with http:// or https://, and contain {z}, {x} and {y}. "
            "Replace any other placeholder in braces with its value."
        )
    return _build_tile_config(url, "Own", f"Tiles: {escape(_parse_host(url))}", _MAX_TILE_ZOOM)


def _build_tile_config(url: str, label: str, attribution: str, max_zoom: int) -> dict[str, Any]:
    return {"url": url, "label": label, "credit": attribution, "host": _parse_host(url), "zoom": max_zoom}


def _parse_host(url: str) -> str:
    return url.split("/")[2].removeprefix("{s}.")
