"""The working CRS of a site, and the output CRS of its results."""

from functools import lru_cache

import geopandas as gpd
import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import CRS, Geod, Transformer
from pyproj.crs import ProjectedCRS
from pyproj.exceptions import CRSError

from cdgeo.errors import InputError

WGS84 = CRS.from_epsg(4326)
MAX_SITE_KM = 200
LOCAL_GRID = "Local grid with no place on Earth"  # the name of such a site's CRS
_MAX_DISTORTION = 0.005

Points = NDArray[np.float64]  # (n, 2)


def parse_crs(value: object) -> CRS:
    """Parse `value`: a code, WKT, a PROJ string, a pyproj CRS, or "local" for a local grid."""
    if isinstance(value, str) and value.strip().lower() == "local":
        return CRS(f'LOCAL_CS["{LOCAL_GRID}",UNIT["metre",1]]')
    try:
        crs = CRS.from_user_input(value)
    except CRSError as error:
        raise InputError(
            f"--crs {value!r} is not a known coordinate system. Give a code such as EPSG:32611."
        ) from error
    if not (crs.is_geographic or crs.is_projected or is_local_grid(crs)):
        raise InputError(f"--crs {value!r} is not a map's coordinate system. Give one such as EPSG:32611.")
    return crs


def is_local_grid(crs: CRS) -> bool:
    """Return whether `crs`, of a file or of a site's output, is a local grid."""
    return crs.name.replace("_", " ") == LOCAL_GRID  # a shapefile writes the name with underscores


@lru_cache(maxsize=16)
def get_wgs84_transformer(crs: CRS) -> Transformer:
    """Return the cached transformer from x and y in `crs` to longitude and latitude."""
    return Transformer.from_crs(crs, WGS84, always_xy=True)


def transform_points(xy: Points, transformer: Transformer) -> Points:
    """Apply `transformer` to `xy`. Points outside the domain of the target CRS become infinity."""
    x, y = xy.T.tolist() if len(xy) == 1 else xy.T  # pyproj treats a one-item array as a scalar
    return np.column_stack(transformer.transform(x, y))


def compute_distances(lonlat: Points, origin: Points) -> NDArray[np.float64]:
    """Return the great-circle distances in metres from `origin` to `lonlat`, accurate to 1%."""
    points = np.vstack([lonlat, origin])  # append `origin`, as pyproj treats a one-item array as a scalar
    _, _, distances_m = Geod(ellps="sphere").inv(*points.T, *np.broadcast_to(origin, points.shape).T)
    return np.asarray(distances_m[:-1])


def find_farthest_pair(lonlat: Points) -> tuple[int, int, float]:
    """Return the indices of an approximately farthest pair, outlier first, and its distance in metres."""
    outlier = int(compute_distances(lonlat, np.median(lonlat, axis=0)).argmax())
    distances_m = compute_distances(lonlat, lonlat[outlier])
    return outlier, int(distances_m.argmax()), float(distances_m.max())


def compute_centre(lonlat: Points) -> Points:
    """Return the centre of the bounding box of `lonlat`, which may span the antimeridian."""
    points = _unwrap_longitudes(lonlat, lonlat[0, 0])
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    return _unwrap_longitudes(centre.reshape(1, 2), 0).ravel().round(4)


def build_local_crs(centre: Points) -> CRS:
    """Return the transverse Mercator projection, in metres, about `centre` (longitude, latitude)."""
    plane = CRS(f"+proj=tmerc +lat_0={centre[1]:.4f} +lon_0={centre[0]:.4f} +datum=WGS84 +units=m")
    # Without a code for the base CRS, PROJ searches its database per transformation, for up to 0.1 s.
    return CRS(ProjectedCRS(plane.coordinate_operation, "unknown", geodetic_crs=WGS84).to_wkt())


def to_local(features: gpd.GeoDataFrame, centre: Points) -> gpd.GeoDataFrame:
    """Project `features` from WGS84 about `centre`. Geometries split at the antimeridian rejoin."""
    crs = build_local_crs(centre)
    transformer = Transformer.from_crs(WGS84, crs, always_xy=True)
    geometries = shapely.transform(
        features.geometry.to_numpy(),
        lambda lonlat: transform_points(_unwrap_longitudes(lonlat, centre[0]), transformer),
    )
    return features.set_geometry(geometries, crs=crs)


def select_output_crs(input_crs: CRS, centre: Points) -> CRS:
    """Return `input_crs` if it is a local projected CRS, or else the UTM or polar zone of `centre`."""
    horizontal_crs = input_crs.to_2d() if len(input_crs.axis_info) > 2 else input_crs
    if horizontal_crs.is_projected and _is_local(horizontal_crs, centre):
        return horizontal_crs
    lon, lat = centre
    if not -80 <= lat <= 84:
        return CRS.from_epsg(5041 if lat > 0 else 5042)
    return CRS.from_epsg((32601 if lat >= 0 else 32701) + int((lon + 180) // 6) % 60)


def _is_local(crs: CRS, centre: Points) -> bool:
    """Return whether `crs` is regional, with a scale error under _MAX_DISTORTION at `centre`."""
    area = crs.area_of_use
    if area and area.east - area.west >= 360 and area.north - area.south > 90:
        return False
    lon, lat = centre
    step_m = 100.0
    lons, lats, _ = Geod(ellps="WGS84").fwd([lon] * 4, [lat] * 4, [0, 0, 45, 90], [0, step_m, step_m, step_m])
    x, y = Transformer.from_crs(WGS84, crs, always_xy=True).transform(np.array(lons), np.array(lats))
    scale = np.hypot(x[1:] - x[0], y[1:] - y[0]) * crs.axis_info[0].unit_conversion_factor / step_m
    return bool(np.all(np.abs(scale - 1) < _MAX_DISTORTION))


def _unwrap_longitudes(lonlat: Points, central_lon: float) -> Points:
    turns = np.round((lonlat[:, 0] - central_lon) / 360)
    return np.column_stack([lonlat[:, 0] - 360 * turns, lonlat[:, 1]])
