"""A site's road network with the roads and closures of a plan."""

from collections.abc import Sequence
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cdgeo.model.work_item import WorkItem, collect_geometries, select_items
from cdgeo.network.model import FLAG_COLUMNS, TOLERANCE_M, is_coincident
from cdgeo.network.snapped_network import SnappedNetwork
from cdgeo.network.snapping import MARK_COLUMNS, snap_site
from cdgeo.site import Site
from cdgeo.site.model import with_layers


def with_work_items(site: Site, items: Sequence[WorkItem], **road_fields: bool) -> Site:
    """Return `site` with the roads and closures of `items` built. Those roads get `road_fields`."""
    rows = [
        {**fields, **road_fields, "geometry": line}
        for item in select_items(items, "road")
        for line, fields in zip(shapely.get_parts(item.geometry), item.part_fields, strict=True)
    ]
    roads = site.roads
    if rows:
        roads = pd.concat([roads, gpd.GeoDataFrame(rows, crs=site.crs)], ignore_index=True)
        flags = {name: roads[name].eq(True) for name in FLAG_COLUMNS if name in roads}
        marks = {name: roads[name].fillna("") for name in MARK_COLUMNS if name in roads}
        roads = roads.assign(**flags, **marks)
    points = np.append(site.closures.geometry.to_numpy(), collect_geometries(items, "closure"))
    return with_layers(site, roads=roads, closures=gpd.GeoDataFrame(geometry=points, crs=site.crs))


def snap_work_items(
    site: Site, items: Sequence[WorkItem], tolerance_m: float = TOLERANCE_M
) -> tuple[SnappedNetwork, Site]:
    """Return the network of `site` with `items` built and their roads marked as new, and that built site."""
    built_site = with_work_items(site, items, new=True)
    snapped = snap_site(built_site, tolerance_m=tolerance_m)
    roads, new_lines = snapped.network, collect_geometries(items, "road")
    # A link across a gap lies within the new road's width, so it has no cost.
    is_link = (shapely.length(roads.lines) <= tolerance_m) & ~is_coincident(roads.lines, new_lines)
    return replace(snapped, network=replace(roads, new=roads.new & ~is_link)), built_site
