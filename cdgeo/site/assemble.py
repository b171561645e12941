"""Assemble the validated layers of a site, in local metres, from input layers with roles."""

from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from cdgeo.errors import InputError, emit_warning
from cdgeo.site import projection, role_geometry
from cdgeo.site.georeference import georeference_layers
from cdgeo.site.local_grid import resolve_drawing_crs
from cdgeo.site.messages import describe_features, format_list
from cdgeo.site.places import snap_doors, validate_places
from cdgeo.site.projection import MAX_SITE_KM, Points
from cdgeo.site.readers.attributes.fields import make_names_unique, read_fields
from cdgeo.site.readers.attributes.saved_plan import WORK_ITEM_ROLE
from cdgeo.site.readers.cad.features import assemble_cad_features
from cdgeo.site.readers.layer import Layer
from cdgeo.site.stored_points import restore_stored_points

MAX_TARGETS = 200
_PLAN_COLUMNS = ("proposed", "keep", "item")  # set only on the roads and closures of a plan
_DUPLICATE_TOLERANCE_M = 0.1
_MIN_OVERLAP_M2 = 10.0  # a smaller overlap is a shared wall, digitised twice


class SiteBase:
    """The attributes of a `Site`, which documents them, and their construction from layers."""

    def _assemble_layers(
        self,
        layers: list[Layer],
        name: str,
        source: dict[str, Any],
        crs: CRS | None,
        swap_xy: bool,
        *,
        plan_path: Path | None = None,
    ) -> None:
        """Georeference, repair and validate the features of `layers`, which already have roles."""
        layers, self.default_crs = resolve_drawing_crs([layer for layer in layers if len(layer.frame)], crs)
        frames = [_drop_empty_geometries(read_fields(layer)) for layer in assemble_cad_features(layers)]
        frames = [frame for frame in frames if len(frame)]
        roles = {role for frame in frames for role in frame["role"].unique()}
        _check_roles(roles - {WORK_ITEM_ROLE}, source.get("path", "The site"))
        features, given_crs, self.uses_default_crs = georeference_layers(frames, self.default_crs, swap_xy)
        centre = _find_centre(features[features["role"] != WORK_ITEM_ROLE])
        features = role_geometry.repair_geometries(
            projection.to_local(_drop_distant_features(features, centre), centre)
        )
        is_item = features["role"] == WORK_ITEM_ROLE
        items, features = role_geometry.as_obstacle_items(features[is_item]), features[~is_item]
        by_role = _group_by_role(restore_stored_points(features))

        starts = _assign_names(_deduplicate_starts(role_geometry.as_points(by_role["start"])), "Start")
        targets = _assign_names(
            _validate_targets(role_geometry.as_targets(by_role["target"]), starts), "Target"
        )
        places = _assign_names(
            validate_places(role_geometry.as_targets(by_role["place"]), targets), "Place", reserved=targets
        )
        doors = _assign_names(
            snap_doors(role_geometry.as_points(by_role["door"]), targets), "Door", quiet=True
        )
        outlines = by_role["boundary"]
        boundary = (
            role_geometry.as_boundary(outlines, targets)
            if len(outlines)
            else role_geometry.build_default_boundary(features)
        )
        boundary_polygon = boundary.union_all()
        exclusions = role_geometry.as_exclusions(by_role["exclusion"], boundary_polygon, starts)
        roads = role_geometry.as_roads(by_role["road"])
        costly = role_geometry.as_costly(by_role["costly"])
        closures = role_geometry.as_points(by_role["closure"])
        for part in (exclusions, costly, roads):
            _check_overlap(part, boundary_polygon)
        roads = roads.assign(keep_open=roads["keep_open"] | roads["public"])

        self.boundary = _select_columns(boundary)
        self.exclusions = _select_columns(exclusions, "drivable", *_list_used_columns(exclusions, "osm_tag"))
        self.costly = _select_columns(costly, "factor", *_list_used_columns(costly, "footpath", "osm_tag"))
        stored_columns = ["snap_point"] if plan_path else []
        self.starts = _select_columns(starts, *_list_used_columns(starts, "responder"), *stored_columns)
        self.targets = _select_columns(targets, "response_s", *stored_columns)
        self.places = _select_columns(places, "responder")
        self.doors = _select_columns(doors, "target")
        optional_columns = _list_used_columns(
            roads, "class", "public", "serves", "begins_at", "ends_at", *_PLAN_COLUMNS
        )
        self.roads = _select_columns(roads, "oneway", "separated", "keep_open", "car_park", *optional_columns)
        self.closures = _select_columns(
            closures, *_list_used_columns(closures, *_PLAN_COLUMNS, "reason", "closure_kind")
        )
        item_columns = ["kind", "item", "stage", "keep", "geometry"]
        self.obstacle_items = items.assign(kind=items["work_kind"])[item_columns].reset_index(drop=True)
        self.plan_path = plan_path
        self.crs: CRS = self.boundary.crs
        self.output_crs = projection.select_output_crs(given_crs, centre)
        self.attribution = "; ".join(filter(None, features["attribution"].unique())) or None
        self.name = name
        self.source = source


def _drop_empty_geometries(features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Drop features that have no geometry. Raise InputError for non-finite coordinates."""
    is_empty = shapely.get_num_coordinates(features.geometry.array) == 0
    is_boundary = features["role"] == "boundary"
    if is_boundary.any() and is_empty[is_boundary].all():
        description = describe_features(features[is_boundary])
        raise InputError(f"The geometry of {description} is empty. Draw it, or delete the row.")
    if is_empty.any():
        emit_warning(f"Skipped features that have no geometry: {describe_features(features[is_empty])}.")
    xy, row = shapely.get_coordinates(features.geometry, return_index=True)
    if len(invalid_rows := np.unique(row[~np.isfinite(xy).all(axis=1)])):
        description = describe_features(features.iloc[invalid_rows])
        raise InputError(f"Some coordinates of {description} are not numbers. Redraw it.")
    return features[~is_empty]


def _check_roles(roles: set[str], source: str) -> None:
    for role, remedy in (
        ("start", "a point at each gate"),
        ("target", "a point or polygon for each place to protect"),
    ):
        if role not in roles:
            present_roles = f"only {format_list(sorted(roles))}" if roles else "no features at all"
            raise InputError(
                f"{source} has no {role} (it has {present_roles}). Add {remedy}, with the role {role}, "
                f"or give a file of them with --{role}."
            )


def _find_centre(features: gpd.GeoDataFrame) -> Points:
    """Return the site's centre, or raise above MAX_SITE_KM. A boundary limits the exclusions' extent."""
    has_boundary = features["role"].eq("boundary").any()
    core = features[features["role"].isin(["boundary", "start", "target"])] if has_boundary else features
    lonlat, row = shapely.get_coordinates(core.geometry, return_index=True)
    outlier, other, extent_m = projection.find_farthest_pair(lonlat)
    if extent_m > MAX_SITE_KM * 1000:
        extremes = core.iloc[pd.unique(row[[outlier, other]])]
        raise InputError(
            f"The site is {extent_m / 1000:,.0f} km across, and the maximum is {MAX_SITE_KM} km. Its most "
            f"distant features are {describe_features(extremes)}. Check for an outlier, swapped axes "
            "(--swap-xy), or a wrong coordinate system (--crs)."
        )
    return projection.compute_centre(lonlat)


def _drop_distant_features(features: gpd.GeoDataFrame, centre: Points) -> gpd.GeoDataFrame:
    """Drop features over MAX_SITE_KM from `centre`. Raise InputError if that empties a source."""
    lonlat, row = shapely.get_coordinates(features.geometry, return_index=True)
    is_near = np.zeros(len(features), bool)
    is_near[row[projection.compute_distances(lonlat, centre) <= MAX_SITE_KM * 1000]] = True
    if distant_sources := set(features["source"].unique()) - set(features["source"][is_near].unique()):
        raise InputError(
            f"All of {format_list(sorted(distant_sources))} lies over {MAX_SITE_KM} km from the site. "
            "Check that it is the right file, and its coordinate system (--crs)."
        )
    if not is_near.all():
        emit_warning(
            f"Skipped features over {MAX_SITE_KM} km from the site: {describe_features(features[~is_near])}."
        )
    return features[is_near]


def _group_by_role(features: gpd.GeoDataFrame) -> dict[str, gpd.GeoDataFrame]:
    roles = features["role"]
    on_roads = (features.geom_type == "Point") & roles.eq("road").any()
    barrier_roles = np.where(on_roads, "closure", "exclusion")
    features = features.assign(role=roles.mask(roles == "barrier", barrier_roles))
    role_names = ("boundary", "exclusion", "costly", "start", "target", "place", "door", "road", "closure")
    return {role: features[features["role"] == role].reset_index(drop=True) for role in role_names}


def _deduplicate_starts(starts: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    first, second = starts.sindex.query(starts.geometry, predicate="dwithin", distance=_DUPLICATE_TOLERANCE_M)
    is_duplicate = np.isin(np.arange(len(starts)), second[first < second])
    if is_duplicate.any():
        description = describe_features(starts[is_duplicate])
        emit_warning(f"Skipped starts at the same position as an earlier one: {description}.")
    return starts[~is_duplicate]


def _validate_targets(targets: gpd.GeoDataFrame, starts: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    if len(targets) > MAX_TARGETS:
        raise InputError(
            f"{format_list(targets['source'].unique())} has {len(targets):,} targets, and the maximum is "
            f"{MAX_TARGETS}. Keep those that need protection, and make the other buildings exclusions."
        )
    combined = pd.concat([targets, starts])
    geometries = combined.geometry.to_numpy()
    for pair in combined.sindex.query(targets.geometry, "dwithin", distance=_DUPLICATE_TOLERANCE_M).T:
        if pair[0] < pair[1] and shapely.hausdorff_distance(*geometries[pair]) <= _DUPLICATE_TOLERANCE_M:
            raise InputError(
                f"Two features are at the same position, so no road can distinguish them: "
                f"{describe_features(combined.iloc[pair])}. Delete one, or move it."
            )
    left, right = targets.sindex.query(targets.geometry, predicate="intersects")
    overlap_m2 = shapely.area(shapely.intersection(geometries[left], geometries[right]))
    is_overlap = (left != right) & (overlap_m2 > _MIN_OVERLAP_M2)
    if is_overlap.any():
        emit_warning(
            f"Some targets overlap: {describe_features(targets.iloc[np.unique(left[is_overlap])])}. "
            "Each gets a dedicated approach, so if two outlines are of one building, keep only one."
        )
    return targets


def _check_overlap(features: gpd.GeoDataFrame, boundary: shapely.Geometry) -> None:
    shapely.prepare(boundary)
    intersecting = features[shapely.intersects(boundary, features.geometry.array)]
    if disjoint_sources := set(features["source"].unique()) - set(intersecting["source"].unique()):
        emit_warning(
            f"No {features['role'].iloc[0]} of {format_list(sorted(disjoint_sources))} reaches the site's "
            "boundary. If some should, check the coordinate system."
        )


def _assign_names(
    features: gpd.GeoDataFrame, prefix: str, reserved: gpd.GeoDataFrame | None = None, *, quiet: bool = False
) -> gpd.GeoDataFrame:
    """Give each feature a unique name that no feature of `reserved` has."""
    input_names = features["name"].tolist()
    names = make_names_unique(input_names, prefix, [] if reserved is None else reserved["name"].tolist())
    renamed = [repr(new) for old, new in zip(input_names, names, strict=True) if old and old != new]
    if renamed and not quiet:
        emit_warning(f"Some {prefix.lower()}s share a name, so they were numbered: {format_list(renamed)}.")
    return features.assign(name=names)


def _list_used_columns(features: gpd.GeoDataFrame, *columns: str) -> list[str]:
    """Return those of `columns` that have at least one truthy value."""
    return [column for column in columns if features[column].astype(bool).any()]


def _select_columns(features: gpd.GeoDataFrame, *columns: str) -> gpd.GeoDataFrame:
    return features[["name", *columns, "geometry"]].reset_index(drop=True)
