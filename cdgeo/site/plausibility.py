"""Warnings for a site whose coordinates are valid but probably give the wrong location."""

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS
from pyproj.enums import TransformDirection
from pyproj.exceptions import ProjError

from cdgeo.errors import emit_warning
from cdgeo.site.projection import Points, compute_centre, get_wgs84_transformer

_MAX_SITE_DEGREES = 2
_FAR_DEGREES = 3  # countries extend one UTM zone about this far into adjacent zones
_OUTSIDE_DEGREES = 0.25  # the threshold if swapping the axes puts the site in the area of use
_MAX_DATUM_ERROR_M = 2  # a third of a road's width
_MODERN_RADIUS_M = 6_378_137  # datums on an ellipsoid of this size lie within a metre or two of WGS84


def can_be_degrees(geometries: gpd.GeoSeries | np.ndarray) -> bool:
    """Return whether the coordinates are valid degrees, and span too little to be a site in metres."""
    xy = shapely.get_coordinates(geometries)
    limits = np.sort(np.abs(xy).max(axis=0))
    spans = np.minimum(np.ptp(xy, axis=0), np.ptp(xy % 360, axis=0))
    return bool(limits[0] <= 90 and limits[1] <= 360 and spans.min() < _MAX_SITE_DEGREES and spans.max() < 10)


def measure_degrees_outside(xy: Points, crs: CRS) -> float:
    """Return how many degrees the point `xy` lies outside the area of use of the projected `crs`."""
    try:
        lon, lat = get_wgs84_transformer(crs).transform(*xy.tolist())
    except ProjError:
        return np.inf
    if not np.isfinite([lon, lat]).all():
        return np.inf
    if (area := crs.area_of_use) is None:
        return 0.0
    width = (area.east - area.west) % 360 or 360
    lon_excess = abs((lon - area.west - width / 2 + 180) % 360 - 180) - width / 2
    return float(max(lon_excess, area.south - lat, lat - area.north, 0))


def check_area_of_use(xy: Points, crs: CRS, source: str) -> None:
    """Warn if the site's vertices `xy`, given in `crs`, are far outside its area of use."""
    if crs.is_geographic:
        return
    median = np.median(xy, axis=0)
    fits_swapped = measure_degrees_outside(median[::-1], crs) == 0
    if measure_degrees_outside(median, crs) > (_OUTSIDE_DEGREES if fits_swapped else _FAR_DEGREES):
        lon, lat = get_wgs84_transformer(crs).transform(*median.tolist())
        advice = (
            "It would lie inside with x and y swapped: if it has its northing first, add --swap-xy."
            if fits_swapped
            else "Check its coordinate system and units. If it is on a local grid, give --crs local."
        )
        emit_warning(
            f"{source} lies at longitude {lon:.2f}, latitude {lat:.2f}, far outside the region of "
            f"{crs.name}. {advice}"
        )


def check_datum(crs: CRS, lonlat: Points, source: str) -> None:
    """Warn if PROJ's shift from the datum of `crs` to WGS84 at `lonlat` is ballpark or inaccurate."""
    is_older = crs.ellipsoid and abs(crs.ellipsoid.semi_major_metre - _MODERN_RADIUS_M) >= 0.5
    if not is_older or crs.geodetic_crs is None:
        return
    transformer = get_wgs84_transformer(crs)
    transformer.transform(float(lonlat[0]), float(lonlat[1]), direction=TransformDirection.INVERSE)
    if "unavailable" in transformer.description:  # PROJ selects among several operations by location
        transformer = transformer.get_last_used_operation()
    if "ballpark" in transformer.description.lower():
        accuracy_text = "a ballpark estimate, which may be wrong by hundreds of metres"
    elif transformer.accuracy >= _MAX_DATUM_ERROR_M:
        accuracy_text = f"accurate only to about {transformer.accuracy:g} m"
    else:
        return
    emit_warning(
        f"The datum shift of {source} from {crs.geodetic_crs.name} to WGS 84 is {accuracy_text}. "
        "Lengths are correct, but the map may be offset, also from layers in other systems. For an "
        "exact shift, reproject the file with the national datum shift grid."
    )


def check_axis_order(features: gpd.GeoDataFrame, lonlat: Points) -> None:
    """Warn if `lonlat` is valid in both axis orders, but `features` are more plausible swapped."""
    lon, lat = compute_centre(lonlat)
    if abs(lon) > 90:
        return
    outlines = features.geometry[features.geom_type.str.endswith("Polygon")].to_numpy()[:500]
    unswapped_count = _count_right_angles(outlines, lat, axis=0)
    swapped_count = _count_right_angles(outlines, lon, axis=1)
    if swapped_count >= 8 and swapped_count > 3 * unswapped_count:
        evidence = "its buildings have square corners only with the axes swapped"
    elif lat < -60 and swapped_count >= unswapped_count:
        evidence = "that is in Antarctica"
    else:
        return
    emit_warning(
        f"The site was read at longitude {lon:.2f}, latitude {lat:.2f}, but {evidence}. "
        "If the file has latitude before longitude, add --swap-xy."
    )


def _count_right_angles(polygons: np.ndarray, latitude: float, axis: int) -> int:
    """Count the corners of `polygons` within 2° of 90°, taking coordinate `axis` as the longitude."""
    xy, ring = shapely.get_coordinates(shapely.get_rings(shapely.get_parts(polygons)), return_index=True)
    xy[:, axis] *= np.cos(np.radians(latitude))
    angles = np.diff(np.arctan2(*np.diff(xy, axis=0).T))[ring[:-2] == ring[2:]]
    return int((np.abs(np.cos(angles)) < np.sin(np.radians(2))).sum())
