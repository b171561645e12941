"""Small sites in local metre coordinates, whose expected results can be computed analytically."""

import geopandas as gpd
import shapely

import cdgeo
from cdgeo.api.problem import build_problem
from cdgeo.api.settings import read_settings

CRS = "+proj=tmerc +lat_0=45 +lon_0=15 +datum=WGS84"


def build_local_site(boundary, starts, targets, exclusions=(), roads=()):
    """Return a site whose local coordinates equal the arguments', if `boundary` is centred on (0, 0)."""

    def build_layer(prefix, shapes):
        shapes = [shapely.Point(shape) if isinstance(shape, tuple) else shape for shape in shapes]
        names = [f"{prefix}{i + 1}" for i in range(len(shapes))]
        return gpd.GeoDataFrame({"name": names}, geometry=shapes, crs=CRS) if shapes else None

    return cdgeo.Site(
        boundary=build_layer("B", [boundary]),
        exclusions=build_layer("X", exclusions),
        starts=build_layer("S", starts),
        targets=build_layer("T", targets),
        roads=build_layer("R", roads),
    )


def build_test_problem(site, **options):
    """Return the design problem that `design` would build for `site` and `options`."""
    return build_problem(site, read_settings("design", options))
