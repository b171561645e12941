"""A layout's roads as GeoJSON."""

import io
import json

from cdgeo.results.layers import PlanLayers
from cdgeo.site.local_grid import with_export_crs
from cdgeo.site.projection import LOCAL_GRID, is_local_grid


def serialize_roads_geojson(layers: PlanLayers) -> bytes:
    """Return the roads as RFC 7946 GeoJSON, with enough precision that rounding creates no crossings."""
    roads, buffer = with_export_crs(layers.roads), io.BytesIO()
    options = {"COORDINATE_PRECISION": "15", "AUTODETECT_JSON_STRINGS": "NO"}  # a name such as [1] is text
    if attribution := layers.summary.get("attribution"):
        options["DESCRIPTION"] = attribution
    if is_local_grid(roads.crs):  # a local grid cannot be transformed to WGS 84
        options["FOREIGN_MEMBERS_COLLECTION"] = json.dumps({"grid": LOCAL_GRID})
    else:
        roads, options["RFC7946"] = roads.to_crs(4326), "YES"  # GDAL then cuts roads at the antimeridian
    roads.to_file(buffer, driver="GeoJSON", layer="roads", index=False, layer_options=options)
    return buffer.getvalue()
