"""Build a site from shapely geometry in UTM metres, with no files, and design its roads."""

import geopandas as gpd
from shapely import LineString, Point, box

import cdgeo

EAST, NORTH = 500_000, 4_000_000


def build_layer(geometries, **columns):
    """Return a layer of `geometries`, whose coordinates are metres from the site's south-west corner."""
    geometry = gpd.GeoSeries(geometries, crs="EPSG:32611").translate(EAST, NORTH)
    return gpd.GeoDataFrame(columns, geometry=geometry)


site = cdgeo.Site(
    boundary=build_layer([box(0, 0, 600, 400)]),
    exclusions=build_layer([box(200, 160, 280, 240), LineString([(380, 0), (380, 120)])], buffer_m=[10, 0]),
    starts=build_layer([Point(0, 200)], name=["Gate"]),
    targets=build_layer([box(500, 60, 540, 90), Point(520, 320)], name=["Store", "Pump"]),
)
plan = cdgeo.design(site, budget="1.5x")

print(f"{plan.cost:,.0f} m of road gives a warning distance of {plan.cd:,.0f} m.")
print(plan.targets[["name", "unique_m", "route_m"]].round().to_string(index=False))
