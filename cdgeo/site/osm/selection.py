"""Select the boundary, starts, targets, places and doors by id, name, tag, position or file."""

from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cdgeo.errors import InputError, emit_warning
from cdgeo.site.georeference import georeference_layers
from cdgeo.site.osm.entry_points import find_start_candidates
from cdgeo.site.osm.features import (
    filter_by_tags,
    find_by_name,
    format_labels,
    make_features,
    parse_box,
    parse_id,
)
from cdgeo.site.osm.land_cover import SITE_MARGIN_M
from cdgeo.site.osm.source import Source
from cdgeo.site.osm.tags import GROUNDS, RESPONDERS, Tag, has_any_tag
from cdgeo.site.places import MAX_DOOR_OFFSET_M
from cdgeo.site.projection import WGS84
from cdgeo.site.readers.attributes.fields import read_fields
from cdgeo.site.readers.attributes.roles import RoleAliases, select_role_features
from cdgeo.site.readers.cad.features import assemble_cad_features
from cdgeo.site.readers.files import is_existing_path, split_layer_suffix
from cdgeo.site.readers.formats import READERS
from cdgeo.site.readers.inputs import Input, describe_input, flatten_input, read_input_layers
from cdgeo.site.readers.numbers import parse_coordinates

_MAX_OUTSIDE_M = 500


def select_boundary(source: Source, selectors: Input) -> gpd.GeoDataFrame:
    """Return the boundary features that `selectors` identify, in WGS84."""
    matches = []
    for item in flatten_input(selectors):
        if _is_user_data(item):
            matches.append(_read_user_data(item, "boundary"))
        elif box := parse_box(item):
            matches.append(make_features([""], [{}], [box]))
        else:
            area = source.find_feature(item)
            matches.append(area if parse_id(item) else _expand_to_grounds(area, source))
    return pd.concat(matches, ignore_index=True) if matches else source.find_default_boundary()


def select_features(
    items: list[Any], role: str, features: gpd.GeoDataFrame, boundary: shapely.Geometry, source: Source
) -> gpd.GeoDataFrame:
    """Return the features that `items` select for `role`, in order, in the CRS of `features`."""
    nearby = features[features.dwithin(boundary, SITE_MARGIN_M)]
    matches = [features.iloc[:0]]
    for item in items:
        if _is_user_data(item):
            match = _read_user_data(item, role)
        elif role == "start" and item.strip().lower() == "all":
            match = _select_entry_points(features, boundary)
        elif xy := parse_coordinates(item, 2):
            match = _resolve_position(xy, boundary, features.crs)
        elif osm_id := parse_id(item):
            match = features[features["osm_id"] == osm_id]
            match = match if len(match) else source.find_feature(osm_id)
        elif "=" in item:
            may_be_outside = role in ("start", "responder")
            candidates = nearby if may_be_outside else nearby[nearby.intersects(boundary)]
            match = _select_by_tag(candidates, item, role)
        else:
            match = find_by_name(nearby[nearby.area < boundary.area / 2], item, "features at the site")
        matches.append(_require_near_site(match.to_crs(features.crs), item, role, boundary))
    selected = pd.concat(matches, ignore_index=True)
    return selected[~selected["osm_id"].duplicated() | (selected["osm_id"] == "")]


def resolve_selections(
    selected: dict[str, gpd.GeoDataFrame], *, doors_by_tag: bool
) -> dict[str, gpd.GeoDataFrame]:
    """Flag the starts and places that are responders, and add the remaining responders as places."""
    responders, starts, doors = selected["responder"], selected["start"], selected["door"]

    def flag_responders(features: gpd.GeoDataFrame, is_responder: pd.Series) -> gpd.GeoDataFrame:
        is_responder |= features.geometry.isin(responders.geometry)
        if "responder" in features:
            is_responder |= features["responder"].eq("yes")
        return features.assign(responder=is_responder.map({True: "yes"}))

    is_new = ~responders.geometry.isin([*starts.geometry, *selected["place"].geometry])
    places = pd.concat([selected["place"], responders[is_new]], ignore_index=True)
    is_station = [isinstance(tags, dict) and has_any_tag(tags, RESPONDERS) for tags in places["tags"]]
    if doors_by_tag and len(selected["target"]):
        doors = doors[doors.dwithin(selected["target"].boundary.union_all(), MAX_DOOR_OFFSET_M)]
        if doors.empty:
            raise InputError("No door with that tag is mapped on a target's outline. Give one as LON,LAT.")
    return {
        "start": flag_responders(starts, pd.Series(False, starts.index)),
        "target": selected["target"],
        "place": flag_responders(places, pd.Series(is_station, places.index, bool)),
        "door": doors,
    }


def list_requested_tags(selectors: dict[str, list[Any]]) -> list[Tag]:
    """Return the tags among `selectors`, which a download must include."""
    items = (item for role_items in selectors.values() for item in role_items)
    texts = (item for item in items if not _is_user_data(item))
    return [Tag.parse(text) for text in texts if "=" in text and not parse_id(text)]


def _is_user_data(item: object) -> bool:
    """Return whether `item` is a file or a geometry, as opposed to an OpenStreetMap selector."""
    if not isinstance(item, str):
        return True
    path = split_layer_suffix(item)[0]
    has_vector_suffix = Path(item).suffix.lower() in {*READERS, ".zip", ".kmz"}
    return has_vector_suffix or bool(path.suffix and is_existing_path(path))


def _read_user_data(item: object, role: str) -> gpd.GeoDataFrame:
    layers = select_role_features(read_input_layers(item, role), role, RoleAliases())
    frames = [
        frame[frame.count_coordinates() > 0] for frame in map(read_fields, assemble_cad_features(layers))
    ]
    if not any(map(len, frames)):
        raise InputError(f"{describe_input(item)} has no features to use as the {role}.")
    features = georeference_layers([frame for frame in frames if len(frame)], None)[0]
    return features[["name", "response_s", "geometry"]].assign(
        osm_id="", responder=features["responder"].map({True: "yes"})
    )


def _resolve_position(xy: list[float], boundary: shapely.Geometry, crs: Any) -> gpd.GeoDataFrame:
    """Return `xy` as LON,LAT, or as LAT,LON (web map order) if only that is near `boundary`."""
    candidates = gpd.GeoSeries(shapely.points([xy, xy[::-1]]), crs=WGS84)
    is_near = _is_near(candidates.to_crs(crs), boundary)
    swapped = bool(is_near[1] and not is_near[0])
    if swapped:
        emit_warning(f"Read {xy[0]},{xy[1]} as latitude, then longitude, which puts it at the site.")
    return make_features([""], [{}], [candidates[int(swapped)]])


def _expand_to_grounds(area: gpd.GeoDataFrame, source: Source) -> gpd.GeoDataFrame:
    """If `area` is a building, return the smallest enclosing grounds, which are often unnamed."""
    if filter_by_tags(area, [Tag("building")]).empty:
        return area
    nearby = filter_by_tags(source.read_features(shapely.box(*area.total_bounds), GROUNDS), GROUNDS)
    enclosing = nearby[nearby.make_valid().contains(area.geometry.iloc[0].representative_point())]
    enclosing = enclosing[shapely.area(enclosing.geometry.array) > shapely.area(area.geometry.iloc[0])]
    label = format_labels(area)[0]
    if enclosing.empty:
        emit_warning(f"The boundary {label} is a building. If it has grounds, give their id or a box.")
        return area
    grounds = enclosing.iloc[[shapely.area(enclosing.geometry.array).argmin()]]
    emit_warning(f"{label} is a building, so the boundary is its grounds, {format_labels(grounds)[0]}.")
    return grounds.assign(name=grounds["name"].iloc[0] or area["name"].iloc[0])


def _select_entry_points(features: gpd.GeoDataFrame, boundary: shapely.Geometry) -> gpd.GeoDataFrame:
    entries = find_start_candidates(features, boundary)
    if not entries["is_way_in"].any():
        raise InputError("No road enters the site, so --start all finds nothing. Give a gate as LON,LAT.")
    entries = entries[entries["is_way_in"]]
    names = [row.name or f"Way in {number}" for number, row in enumerate(entries.itertuples(), start=1)]
    return entries.assign(name=names)[features.columns]


def _select_by_tag(features: gpd.GeoDataFrame, text: str, role: str) -> gpd.GeoDataFrame:
    matches = filter_by_tags(features, [Tag.parse(text)])
    if matches.empty:
        raise InputError(f"Nothing at the site has the tag {text!r}. {_format_hint(role)}")
    return matches


def _require_near_site(
    matches: gpd.GeoDataFrame, item: object, role: str, boundary: shapely.Geometry
) -> gpd.GeoDataFrame:
    if len(distant := matches[~_is_near(matches.geometry, boundary)]):
        label = format_labels(distant)[0].strip() or describe_input(item)
        raise InputError(
            f"The {role} {label} is over {_MAX_OUTSIDE_M} m outside the boundary. "
            f"Choose one at the site. {_format_hint(role)}"
        )
    return matches


def _format_hint(role: str) -> str:
    if role in ("start", "target"):
        return f"Omit --{role} to list the candidates."
    return "Try its id, or LON,LAT."


def _is_near(geometries: gpd.GeoSeries, boundary: shapely.Geometry) -> pd.Series:
    with np.errstate(invalid="ignore"):  # a near-antipodal point projects to infinity
        return geometries.dwithin(boundary, _MAX_OUTSIDE_M)
