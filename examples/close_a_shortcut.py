"""Define roads in code, evaluate them, and find the road closures that increase the warning distance."""

import geopandas as gpd
from shapely import LineString, Point, box

import cdgeo

UTM = "EPSG:32611"


def build_layer(**geometries):
    """Return a UTM layer of the named `geometries`, whose coordinates are metres from the gate."""
    translated = gpd.GeoSeries(list(geometries.values()), crs=UTM).translate(500_000, 4_180_000)
    return gpd.GeoDataFrame({"name": list(geometries)}, geometry=translated)


site = cdgeo.Site(
    boundary=build_layer(Fence=box(0, -100, 600, 500)),
    starts=build_layer(Gate=Point(0, 0)),
    targets=build_layer(Depot=box(80, 410, 120, 440), Laboratory=box(510, -20, 550, 20)),
    roads=build_layer(
        Avenue=LineString([(0, 0), (500, 0)]),
        Hill=LineString([(100, 0), (100, 400)]),
        Shortcut=LineString([(100, 350), (450, 0)]),
    ),
)

print(cdgeo.evaluate(site).targets[["name", "unique_m", "gap_m"]].round().to_string(index=False))

plan = cdgeo.design(site, new_roads=False)
print(f"Closing {', '.join(plan.closures['road'])} raises the minimum warning distance to {plan.cd:.0f} m.")
