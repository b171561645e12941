"""Small sites with existing roads, in metres, in a CRS that has no scale error."""

from itertools import product

import geopandas as gpd
import networkx as nx
import numpy as np
import pandas as pd
import shapely
from shapely import LineString, Point

import cdgeo

CRS = "+proj=tmerc +lat_0=45 +lon_0=9 +datum=WGS84 +units=m"


def make_named_layer(geometries, names):
    geometry = [Point(item) if isinstance(item, tuple) else item for item in geometries]
    return gpd.GeoDataFrame({"name": list(names)[: len(geometries)]}, geometry=geometry, crs=CRS)


def make_road_site(roads, targets, starts=((0, 0),), closures=(), boundary=None, site_kwargs=None, **fields):
    """Return a site with targets named A, B, C, ..., from coordinates and the roads' `fields`.

    `site_kwargs` holds any further arguments of `Site`.
    """
    lines = gpd.GeoDataFrame(
        {"role": "road", **fields}, range(len(roads)), geometry=[*map(LineString, roads)], crs=CRS
    )
    closure_layer = gpd.GeoDataFrame(geometry=[*map(Point, closures)], crs=CRS).assign(role="closure")
    starts = make_named_layer(starts, ["Gate", "Back gate", "Side gate"])
    targets = make_named_layer(targets, "ABCDEFGH")
    extent = shapely.GeometryCollection([*lines.geometry, *starts.geometry, *targets.geometry])
    return cdgeo.Site(
        boundary=boundary or extent.buffer(100).envelope,
        starts=starts,
        targets=targets,
        roads=pd.concat([lines, closure_layer], ignore_index=True),
        crs=CRS,
        **site_kwargs or {},
    )


def with_roads(site, roads, closures=None):
    """Return a site with the boundary, starts and targets of `site`, and with `roads` and `closures`."""
    layers = [roads.assign(role="road")] + ([] if closures is None else [closures.assign(role="closure")])
    return cdgeo.Site(
        boundary=site.boundary,
        starts=site.starts,
        targets=site.targets,
        roads=pd.concat(layers, ignore_index=True),
    )


def find_round_trip_nodes(plan, roads):
    """Return the endpoints of `roads` that are strongly connected to the first start of `plan`."""
    graph = nx.DiGraph()
    for road in roads.itertuples():
        ends = road.geometry.coords[0], road.geometry.coords[-1]
        graph.add_edges_from([ends, ends[::-1]][: 1 if road.oneway else 2])
    start = plan.starts.geometry[0].coords[0]
    return nx.descendants(graph, start) & nx.ancestors(graph, start)


def make_grid_site(seed, size=5, n_targets=3, oneway_share=0.0, any_oneway=False, *, is_busy=False):
    """Return a perturbed street grid with some streets missing, and targets at the ends of driveways.

    With `is_busy`, it has starts at three corners and two places, of which the first is a responder.
    """
    rng = np.random.default_rng(seed)
    cells = product(range(size), repeat=2)
    corner = {cell: tuple(100 * np.array(cell) + rng.uniform(-15, 15, 2)) for cell in cells}
    roads, oneway = [], []
    for i, j in corner:
        if (i, j + 1) in corner:  # these streets and the first avenue keep every corner reachable
            roads.append([corner[i, j], corner[i, j + 1]])
            oneway.append(any_oneway and i > 0 and rng.random() < oneway_share / 2)
        if (i + 1, j) in corner and (j == 0 or rng.random() < 0.6):
            roads.append([corner[i, j], corner[i + 1, j]][:: rng.choice([1, -1])])
            oneway.append(j > 0 and rng.random() < oneway_share)
    driveway_indices = rng.choice(range(1, size * size), n_targets, replace=False)
    driveway_nodes = [list(corner.values())[index] for index in driveway_indices]
    targets = [(x + 30, y + 35) for x, y in driveway_nodes]
    roads += [[node, target] for node, target in zip(driveway_nodes, targets, strict=True)]
    oneway += [False] * n_targets
    if not is_busy:
        return make_road_site(roads, targets, [corner[0, 0]], oneway=oneway)
    starts = [corner[0, 0], corner[size - 1, size - 1], corner[0, size - 1]]
    junctions = [corner[1, 1], corner[size - 1, 1]]
    stops = [(x - 25, y + 30) for x, y in junctions]
    roads += [[junction, stop] for junction, stop in zip(junctions, stops, strict=True)]
    places = make_named_layer(stops, ["Fire station", "Canteen"]).assign(responder=[True, False])
    oneway += [False, False]
    return make_road_site(roads, targets, starts, site_kwargs={"places": places}, oneway=oneway)
