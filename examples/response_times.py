"""Build a site in code, and find the cheapest roads that meet each target's required response time."""

import geopandas as gpd
from shapely import LineString, Point, box

import cdgeo

UTM = "EPSG:32611"
x, y = 500_000, 4_180_000

targets = gpd.GeoDataFrame(
    {"name": ["Armoury", "Fuel store", "Radar"], "response_s": [45, 20, 30]},
    geometry=[Point(x + 1300, y + 800), Point(x + 1400, y + 500), Point(x + 1200, y + 150)],
    crs=UTM,
)
site = cdgeo.Site(
    boundary=box(x, y, x + 1500, y + 1000),
    exclusions=LineString([(x + 700, y + 400), (x + 700, y + 650)]),  # a fence
    starts=Point(x + 10, y + 500),
    targets=targets,
    crs=UTM,
)

# Each target gets at least 25 s, and its own response time where that is longer.
plan = cdgeo.design(site, warning="25s", speed="30mph")

print(f"{plan.cost:,.0f} m of road gives every target its required warning time:")
print(plan.targets[["name", "warning_s", "response_s", "margin_s"]].round(1).to_string(index=False))
