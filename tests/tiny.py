"""A small site that is fast to design, both in memory and as input files."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from shapely import LineString, Point, box

import cdgeo

CRS = "EPSG:32631"
EAST, NORTH = 500_000, 5_000_000
QUICK = {"cell": 20, "restarts": 1}
QUICK_FLAGS = ["--cell", "20m", "--restarts", "1"]
NAMES = ["Depot", "Lab", "Vault"]
PRICES = 'currency = "EUR"\nroad_m = 1000\nbarrier_line_m = 400\nclosure = 8000\ngate = 30000\n'

FEATURES = [
    ("boundary", "Fence", box(0, 0, 600, 400)),
    ("exclusion", "Store", box(240, 260, 300, 300)),
    ("exclusion", "Shed", box(330, 60, 370, 90)),
    ("start", "Gate", Point(10, 200)),
    *zip(["target"] * 3, NAMES, [Point(480, 330), Point(540, 200), Point(480, 70)], strict=True),
]
# A ring road from the start, with a short driveway to each target.
ROADS = [
    LineString([(10, 200), (150, 200)]),
    LineString([(150, 200), (150, 360), (440, 360), (440, 330), (440, 200)]),
    LineString([(150, 200), (150, 30), (440, 30), (440, 70), (440, 200)]),
    LineString([(440, 330), (480, 330)]),
    LineString([(440, 200), (540, 200)]),
    LineString([(440, 70), (480, 70)]),
]


def build_features(*, names=NAMES, response_s=None) -> gpd.GeoDataFrame:
    """Return the site as one frame with roles."""
    frame = _georeference_frame(pd.DataFrame(FEATURES, columns=["role", "name", "geometry"]))
    frame.loc[frame.role == "target", "name"] = names
    if response_s is not None:
        frame.loc[frame.role == "target", "response_s"] = response_s
    return frame


def build_roads() -> gpd.GeoDataFrame:
    """Return the site's existing roads."""
    return _georeference_frame(pd.DataFrame({"role": "road", "geometry": ROADS}))


def build_site(*, with_roads=False, **target_options) -> cdgeo.Site:
    """Return the site. `target_options` are passed to `build_features`."""
    by_role = dict(list(build_features(**target_options).groupby("role")))
    return cdgeo.Site(
        boundary=by_role["boundary"],
        exclusions=by_role["exclusion"],
        starts=by_role["start"],
        targets=by_role["target"],
        roads=build_roads() if with_roads else None,
    )


def write_site(path: Path, **target_options) -> Path:
    """Write the site as one file with roles."""
    build_features(**target_options).to_crs(4326).to_file(path)
    return path


def write_inputs(directory: Path) -> None:
    """Write the site to `directory` in each format that the manual mentions."""
    import rasterio

    write_site(directory / "site.geojson")
    build_roads().to_crs(4326).to_file(directory / "roads.geojson")
    (directory / "rates.toml").write_text(PRICES)
    by_role = {name: rows.drop(columns="role") for name, rows in build_features().groupby("role")}
    by_role["boundary"].to_file(directory / "boundary.shp")
    by_role["exclusion"].to_file(directory / "buildings.shp")
    by_role["start"].to_crs(4326).to_file(directory / "gate.kml", driver="KML")
    targets = by_role["target"].to_crs(4326)
    table = {"name": targets["name"], "lon": targets.geometry.x, "lat": targets.geometry.y}
    pd.DataFrame(table | {"response_s": [10, 5, 10]}).to_csv(directory / "targets.csv", index=False)

    y, x = np.mgrid[500:-100:-10, -100:700:10]
    rasters = {"dem": 0.02 * x, "cost": 1 + (y > 300) / 2, "mask": np.hypot(x - 80, y - 330) < 30}
    grid = {"transform": rasterio.Affine(10, 0, EAST - 100, 0, -10, NORTH + 500), "crs": CRS}
    for name, values in rasters.items():
        path = directory / f"{name}.tif"
        with rasterio.open(path, "w", "GTiff", 80, 60, 1, dtype="float32", **grid) as raster:
            raster.write(values.astype("float32"), 1)


def _georeference_frame(frame: pd.DataFrame) -> gpd.GeoDataFrame:
    geo_frame = gpd.GeoDataFrame(frame, crs=CRS)
    return geo_frame.set_geometry(geo_frame.translate(EAST, NORTH))
