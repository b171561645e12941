"""Transform layers to WGS84, including those with a missing or wrong CRS or with swapped axes.

The anchor is the layer that best determines the site's location. Its CRS is inferred from its own
coordinates. Every other layer keeps its declared CRS, unless only another candidate puts it near the anchor.
If layers disagree on the axis order, the majority decides.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries
from pyproj import CRS
from pyproj.exceptions import ProjError

from cdgeo.errors import InputError, emit_warning
from cdgeo.site import projection
from cdgeo.site.messages import describe_features
from cdgeo.site.plausibility import can_be_degrees, check_area_of_use, check_axis_order, check_datum
from cdgeo.site.projection import WGS84, Points, compute_centre, compute_distances, is_local_grid
from cdgeo.site.readers.layer import TABLE_KINDS

_ANCHOR_MARGIN_M = 5000  # added to the anchor's radius


class CrsCandidate(NamedTuple):
    """One interpretation of a layer's coordinates: a CRS and an axis order."""

    crs: CRS
    swapped: bool = False
    warning: str = ""  # emitted if this candidate is selected


def georeference_layers(
    layers: list[GeoDataFrame], crs: CRS | None, swap_xy: bool = False
) -> tuple[GeoDataFrame, CRS, bool]:
    """Return `layers` concatenated in WGS84, the anchor's CRS, and whether `crs` was used.

    `crs` is the default for layers whose CRS is missing or inconsistent with their coordinates.
    """
    if swap_xy:
        layers = [_swap_axes(layer) for layer in layers]
    anchor = max(layers, key=_rank_anchor)
    # A single point does not reveal its unit, so it is tested with the layers that share its CRS.
    has_extent = _measure_extent(anchor.geometry) != 0
    peers = [anchor] if has_extent else [layer for layer in layers if layer.crs == anchor.crs]
    peer_geometries = np.concatenate([layer.geometry.to_numpy() for layer in peers])
    may_be_degrees = can_be_degrees(peer_geometries) and _measure_extent(peer_geometries) > 0
    primary, *others = _generate_candidates(anchor, crs, may_be_degrees)
    selected = _match_anchor(layers, anchor, primary, crs)
    flipped = next((other for other in others if other.crs == primary.crs), None)
    if flipped and _count_votes(layers, selected) <= _count_votes(layers, [primary] * len(layers)) / 2:
        alternative = _match_anchor(layers, anchor, flipped, crs)
        if all(alternative) and _count_votes(layers, alternative) > _count_votes(layers, selected):
            primary, selected = flipped, alternative
    candidates = [
        candidate or min(_generate_candidates(layer, crs, False), key=_has_warning)
        for layer, candidate in zip(layers, selected, strict=True)
    ]
    features = pd.concat(map(_reproject_layer, layers, candidates, strict=True), ignore_index=True)
    sources = [layer["source"].iloc[0] for layer in layers]
    for source, candidate in dict(zip(sources, candidates, strict=True)).items():
        if candidate.warning:
            emit_warning(f"{source} {candidate.warning}")
    anchor_lonlat = _to_lonlat(anchor, primary)
    check_area_of_use(_get_coordinates(anchor, primary), primary.crs, anchor["source"].iloc[0])
    used_systems = [candidate.crs for candidate in candidates]
    for layer_crs, source in dict(zip(used_systems, sources, strict=True)).items():
        check_datum(layer_crs, compute_centre(anchor_lonlat), source)
    if primary.crs.is_geographic and not (swap_xy or primary.swapped):
        check_axis_order(features, anchor_lonlat)
    uses_default = crs is not None and any(used.equals(crs, ignore_axis_order=True) for used in used_systems)
    return features, primary.crs, uses_default


def _rank_anchor(layer: GeoDataFrame) -> tuple[bool, bool, bool, int]:
    roles = set(layer["role"].unique())
    return "boundary" in roles, bool(roles & {"start", "target"}), layer.crs is not None, len(layer)


def _match_anchor(
    layers: list[GeoDataFrame], anchor: GeoDataFrame, candidate: CrsCandidate, crs: CRS | None
) -> list[CrsCandidate | None]:
    """Given the anchor's `candidate`, return each layer's candidate near the anchor, or None."""
    anchor_lonlat = _to_lonlat(anchor, candidate)
    if not np.isfinite(anchor_lonlat).all():
        return [candidate if layer is anchor else None for layer in layers]
    centre = compute_centre(anchor_lonlat)
    max_distance_m = compute_distances(anchor_lonlat, centre).max() + _ANCHOR_MARGIN_M

    def find_match(layer: GeoDataFrame) -> CrsCandidate | None:
        options = _generate_candidates(layer, crs, can_be_degrees(layer.geometry))
        for option in sorted(options, key=_has_warning):
            lonlat = _to_lonlat(layer, option)
            if np.isfinite(lonlat).all() and compute_distances(lonlat, centre).min() <= max_distance_m:
                return option
        return None

    return [candidate if layer is anchor else find_match(layer) for layer in layers]


def _has_warning(candidate: CrsCandidate) -> bool:
    return bool(candidate.warning)


def _count_votes(layers: list[GeoDataFrame], candidates: Sequence[CrsCandidate | None]) -> float:
    """Count the layers that match unswapped. Tables are typed by hand, so have a lower weight."""
    return sum(
        0.4 if layer["kind"].iloc[0] in TABLE_KINDS else 1.0
        for layer, candidate in zip(layers, candidates, strict=True)
        if candidate and not candidate.swapped
    )


def _generate_candidates(
    layer: GeoDataFrame, crs: CRS | None, may_be_degrees: bool
) -> Iterator[CrsCandidate]:
    """Yield the candidates that the coordinates of `layer` allow, most likely first; at least one."""
    source, kind = layer["source"].iloc[0], layer["kind"].iloc[0]
    declared = layer.crs if layer.crs and (layer.crs.is_geographic or layer.crs.is_projected) else None
    if kind in ("zone", "zone number") and declared:
        yield _resolve_utm_zone(declared, crs, has_hemisphere=kind == "zone")
        return
    if crs and is_local_grid(crs):
        yield CrsCandidate(crs)
        return
    geographic_crs = crs if crs and crs.is_geographic else WGS84
    if kind == "degrees":
        declared = geographic_crs
    declared = declared or crs
    if declared is None and kind in {"table", "geometry"} and may_be_degrees:
        declared = WGS84
    if declared is None:
        raise InputError(
            f"{source} does not say which coordinate system it is in (it has coordinates such as "
            f"{_format_sample_point(layer)}). Name it with --crs, such as "
            f"{'EPSG:4326 for longitude and latitude' if may_be_degrees else 'EPSG:32611 for UTM zone 11N'}. "
            "For a site on a local grid, give --crs local."
        )
    if declared.is_projected:
        if may_be_degrees:
            warning = (
                f"is labelled {declared.name} but holds degrees, so it was read as longitude and latitude."
            )
            yield from _generate_geographic_candidates(layer, geographic_crs, warning)
        yield from _list_projected_candidates(declared)
        return
    angular = list(_generate_geographic_candidates(layer, declared, ""))
    planar = _list_projected_candidates(crs) if crs and crs.is_projected else []
    if not (angular or planar):
        raise _make_range_error(layer)
    yield from angular + planar if may_be_degrees else planar + angular


def _resolve_utm_zone(zone: CRS, crs: CRS | None, *, has_hemisphere: bool) -> CrsCandidate:
    """Return the candidate for a table with a UTM `zone`. `crs` may supply the datum and hemisphere."""
    zone_name = str(zone.utm_zone) if has_hemisphere else str(zone.utm_zone)[:-1]
    if crs is None or not crs.is_projected:
        warning = (
            f"gives the UTM zone {zone_name} but no hemisphere, so it was read as north. Otherwise use --crs."
        )
        return CrsCandidate(zone, warning="" if has_hemisphere else warning)
    if zone_name in (crs.utm_zone, str(crs.utm_zone)[:-1]):
        return CrsCandidate(crs)
    if has_hemisphere:
        warning = f"says that it is in UTM zone {zone_name}, so it was not read in {crs.name}."
        return CrsCandidate(zone, warning=warning)
    warning = f"has the zone {zone_name}, but was read in {crs.name}, as --crs says. Check which is right."
    return CrsCandidate(crs, warning=warning)


def _list_projected_candidates(crs: CRS) -> list[CrsCandidate]:
    return [CrsCandidate(crs), CrsCandidate(crs, True, "has its northing first, so x and y were swapped.")]


def _generate_geographic_candidates(layer: GeoDataFrame, crs: CRS, warning: str) -> Iterator[CrsCandidate]:
    x, y = np.abs(shapely.get_coordinates(layer.geometry)).max(axis=0)
    if x <= 360 and y <= 90:
        yield CrsCandidate(crs, False, warning)
    if x <= 90 and y <= 360 and (y <= 90 or can_be_degrees(layer.geometry)):
        yield CrsCandidate(crs, True, f"{warning or 'has latitude before longitude.'} The two were swapped.")


def _make_range_error(layer: GeoDataFrame) -> InputError:
    xy, row = shapely.get_coordinates(layer.geometry, return_index=True)
    is_invalid = np.isin(np.arange(len(layer)), row[(np.abs(xy) > (360, 90)).any(axis=1)])
    sample = _format_sample_point(layer[is_invalid])
    if is_invalid.mean() <= 0.5:
        return InputError(
            f"The coordinates of {describe_features(layer[is_invalid])} are not a longitude and a latitude "
            f"like the others: {sample}. Correct them: they may be swapped, or lack a decimal point."
        )
    return InputError(
        f"{layer['source'].iloc[0]} should hold longitude and latitude, but has projected coordinates "
        f"such as {sample}. Name their coordinate system with --crs, such as EPSG:32611 for UTM zone 11N."
    )


def _get_coordinates(layer: GeoDataFrame, candidate: CrsCandidate) -> Points:
    xy: Points = shapely.get_coordinates(layer.geometry)
    return np.fliplr(xy) if candidate.swapped else xy


def _to_lonlat(layer: GeoDataFrame, candidate: CrsCandidate) -> Points:
    """Return the vertices of `layer`, read as `candidate`, in WGS84; infinity where that fails."""
    xy = _get_coordinates(layer, candidate)
    try:
        return projection.transform_points(xy, projection.get_wgs84_transformer(candidate.crs))
    except ProjError:
        return np.full((len(xy), 2), np.inf)


def _reproject_layer(layer: GeoDataFrame, candidate: CrsCandidate) -> GeoDataFrame:
    lonlat = _to_lonlat(layer, candidate)
    if np.isfinite(lonlat).all():
        geometries = shapely.set_coordinates(layer.geometry.to_numpy().copy(), lonlat)
        return layer.set_geometry(geometries, crs=WGS84)
    raise InputError(
        f"{layer['source'].iloc[0]} has coordinates such as {_format_sample_point(layer)}, which are out of "
        f"range for {candidate.crs.name}. Check its coordinate system and units, or the value of --crs."
    )


def _measure_extent(geometries: GeoSeries | np.ndarray) -> float:
    return float(np.ptp(shapely.get_coordinates(geometries), axis=0).max())


def _swap_axes(layer: GeoDataFrame) -> GeoDataFrame:
    return layer.set_geometry(shapely.transform(layer.geometry.to_numpy(), np.fliplr), crs=layer.crs)


def _format_sample_point(layer: GeoDataFrame) -> str:
    xy = shapely.get_coordinates(layer.geometry.iloc[0])
    x, y = xy[np.abs(xy).sum(axis=1).argmax()]
    return f"({x:.10g}, {y:.10g})"
