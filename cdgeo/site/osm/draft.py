"""Build a site from a place or an extract, or a draft if starts or targets are not yet selected."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import shapely

from cdgeo.errors import InputError, emit_warning
from cdgeo.progress import ProgressCallback, ignore_progress
from cdgeo.site import projection, role_geometry
from cdgeo.site.messages import format_list
from cdgeo.site.model import Site
from cdgeo.site.osm import land_cover
from cdgeo.site.osm.closures import find_closures
from cdgeo.site.osm.entry_points import find_start_candidates
from cdgeo.site.osm.features import format_labels
from cdgeo.site.osm.roads import MAX_OUTSIDE_M, find_roads
from cdgeo.site.osm.selection import list_requested_tags, resolve_selections, select_boundary, select_features
from cdgeo.site.osm.source import Source, open_source
from cdgeo.site.osm.tags import Tag
from cdgeo.site.projection import MAX_SITE_KM, WGS84, Points
from cdgeo.site.readers.inputs import Input, describe_input, flatten_input
from cdgeo.site.readers.layer import Layer

ATTRIBUTION = "© OpenStreetMap contributors, ODbL"
_COLUMNS = [
    "role",
    "name",
    "osm_id",
    "response_s",
    "responder",
    "class",
    "junction",
    "oneway",
    "bridge",
    "tunnel",
    "separated",
    "car_park",
    "drivable",
    "factor",
    "footpath",
    "osm_tag",
    "attribution",
    "geometry",
]
_STAGE = "Reading OpenStreetMap"


@dataclass(frozen=True)
class SiteDraft:
    """The OpenStreetMap features of a site, before validation."""

    name: str
    features: gpd.GeoDataFrame  # in WGS84, with the schema of a site file
    candidates: dict[str, gpd.GeoDataFrame]  # for "start" and "target", if none was selected
    source: dict[str, Any]

    def to_site(self) -> Site:
        """Return the validated site. Raise InputError if starts or targets are not selected."""
        if self.candidates:
            message = f"The site has no {' and no '.join(self.candidates)}."
            for role, role_candidates in self.candidates.items():
                labels = format_labels(role_candidates)
                examples = f", such as {format_list(labels, max_items=3)}" if labels else ""
                message += f" Choose a {role} with --{role} and an id, a name, a tag or LON,LAT{examples}."
            raise InputError(message)
        layer = Layer(self.features[self.features["role"] != "candidate"], self.source["osm"])
        site = Site.__new__(Site)  # the constructor takes no layers
        site._assemble_layers([layer], self.name, self.source, crs=None, swap_xy=False)
        return site


def site_from_osm(
    place: str | Path,
    *,
    starts: Input = None,
    targets: Input = None,
    places: Input = None,
    responders: Input = None,
    doors: Input = None,
    boundary: Input = None,
    add_tags: Sequence[str] = (),
    drop_tags: Sequence[str] = (),
    with_roads: bool = False,
    progress: ProgressCallback = ignore_progress,
) -> Site:
    """Build a site from OpenStreetMap.

    Structures, fences, airside pavement, pitches, water, railways and major highways are its exclusions.
    Woods, gardens, car parks and footways are high-cost areas.

    Parameters
    ----------
    place
        A name, an id such as "way/123" or "WEST,SOUTH,EAST,NORTH", which are downloaded and cached;
        or the path of an .osm, .osm.gz, .osm.bz2 or .osm.pbf extract.
    starts, targets
        Each an id, a name, a tag such as "building=hangar", "LON,LAT", anything that `Site` takes,
        or a list of those. The start "all" selects every vehicle entry point.
    places, responders, doors
        Selected in the same ways. A fire, police or ambulance station among the places is a responder, and
        so is a start that is also in `responders`. A tag selects only the doors that are on a target.
    boundary
        An id, a name, a bounding box, or anything that `Site` takes. By default, the place's polygon.
    add_tags, drop_tags
        Tags, as "key" or "key=value", to add to the exclusions or to take out of them.
    with_roads
        Whether drivable ways become the site's existing roads.
    progress
        Called with the stage name and the completed fraction.

    Returns
    -------
    Site
        The site, with OpenStreetMap's attribution.

    Raises
    ------
    InputError
        If the data is incomplete, or a selector matches nothing or is ambiguous. With no starts or no
        targets, the message lists candidates.
    """
    role_inputs = {
        "start": starts,
        "target": targets,
        "place": places,
        "responder": responders,
        "door": doors,
    }
    return build_site_draft(place, role_inputs, boundary, add_tags, drop_tags, with_roads, progress).to_site()


def build_site_draft(
    place: str | Path,
    role_inputs: Mapping[str, Input],
    boundary: Input,
    add_tags: Sequence[str],
    drop_tags: Sequence[str],
    with_roads: bool,
    progress: ProgressCallback,
) -> SiteDraft:
    """Collect the features that `role_inputs` select for each role. Starts and targets are optional."""
    added = [Tag.parse(text) for text in flatten_input(add_tags)]
    dropped = [Tag.parse(text) for text in flatten_input(drop_tags)]
    selectors = {role: flatten_input(value) for role, value in role_inputs.items()}
    progress(_STAGE, 0.0)
    with open_source(place) as source:
        outline = source.find_default_boundary() if boundary is None else select_boundary(source, boundary)
        centre = _find_centre(outline)
        outline = _as_area(projection.to_local(outline, centre))
        area = outline.union_all()
        progress(_STAGE, 0.3)
        features = _read_nearby_features(source, outline, centre, [*added, *list_requested_tags(selectors)])
        progress(_STAGE, 0.8)
        selected = {
            role: select_features(items, role, features, area, source) for role, items in selectors.items()
        }
    doors_by_tag = bool(list_requested_tags({"door": selectors["door"]}))
    selected = resolve_selections(selected, doors_by_tag=doors_by_tag)

    exclusions = land_cover.find_exclusions(features, area, added, dropped)
    used_ids = pd.concat([outline, selected["start"], selected["target"]])["osm_id"]
    parts = {"boundary": outline, **selected, "exclusion": exclusions[~exclusions["osm_id"].isin(used_ids)]}
    costly = land_cover.find_costly_areas(features, area, added, dropped)
    parts["costly"] = costly[~costly["osm_id"].isin(used_ids)]
    if with_roads:
        destinations = pd.concat([selected["target"], selected["place"]])
        parts["road"] = find_roads(features, area, selected["start"], destinations, dropped)
        if parts["road"].empty:
            emit_warning("OpenStreetMap has no drivable ways inside the boundary, so the site has no roads.")
        closures = find_closures(features, parts["road"], dropped)
        parts["closure"] = closures[~closures["osm_id"].isin(selected["start"]["osm_id"])]
    finders = {"start": find_start_candidates, "target": land_cover.find_target_candidates}
    candidates = {role: finders[role](features, area) for role in finders if selected[role].empty}
    if "start" in candidates:
        parts["candidate"] = candidates["start"]
    settings = {
        "osm": str(place),
        "boundary": [describe_input(item) for item in flatten_input(boundary)],
        **{f"{role}s": [describe_input(item) for item in items] for role, items in selectors.items()},
        "add_tags": list(map(str, added)),
        "drop_tags": list(map(str, dropped)),
        "with_roads": with_roads,
    }
    progress(_STAGE, 1.0)
    name = outline["name"].iloc[0] or source.name
    given_settings = {key: value for key, value in settings.items() if value}
    return SiteDraft(name, _concatenate_parts(parts), candidates, given_settings)


def _find_centre(outline: gpd.GeoDataFrame) -> Points:
    lonlat = shapely.get_coordinates(outline.geometry)
    if (extent_km := projection.find_farthest_pair(lonlat)[2] / 1000) > MAX_SITE_KM:
        raise InputError(
            f"{format_labels(outline)[0] or 'The boundary'} is {extent_km:,.0f} km across, and the "
            f"maximum is {MAX_SITE_KM} km. Name a smaller place, or give --boundary."
        )
    return projection.compute_centre(lonlat)


def _as_area(outline: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    labelled = outline.assign(role="boundary", source="OpenStreetMap", number=outline["osm_id"])
    return role_geometry.as_boundary(role_geometry.repair_geometries(labelled))


def _read_nearby_features(
    source: Source, outline: gpd.GeoDataFrame, centre: Points, extra_tags: list[Tag]
) -> gpd.GeoDataFrame:
    source.check_coverage(outline.to_crs(WGS84).union_all())
    envelope = outline.envelope.buffer(MAX_OUTSIDE_M).to_crs(WGS84)
    features = source.read_features(shapely.box(*envelope.total_bounds.round(5)), extra_tags)
    if features.empty:
        raise InputError(
            f"{source.source} has nothing inside the boundary. Check that both cover the same area."
        )
    projected = projection.to_local(features, centre)
    return projected.set_geometry(projected.make_valid(method="structure"))


def _concatenate_parts(parts: dict[str, gpd.GeoDataFrame]) -> gpd.GeoDataFrame:
    frames = [part.assign(role=role).to_crs(WGS84) for role, part in parts.items() if len(part)]
    joined = pd.concat(frames, ignore_index=True).assign(attribution=ATTRIBUTION)
    is_unnamed = (joined["name"] == "") & (joined["role"] != "road")
    joined["name"] = joined["name"].mask(is_unnamed, joined["osm_id"])
    return joined[[name for name in _COLUMNS if name in joined and joined[name].notna().any()]]
