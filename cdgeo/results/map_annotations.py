"""Map annotations: display names, lengthened trips and entry points."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cdgeo.assessment.assess import Assessment
from cdgeo.assessment.trips import find_trip_route
from cdgeo.model.work_item import select_items
from cdgeo.results.landmarks import LandmarkIndex
from cdgeo.site import Site
from cdgeo.site.messages import is_descriptive_name

MAX_ENTRY_POINTS = 20  # each is measured separately; a site with more is not enclosed


def build_display_names(site: Site, landmarks: LandmarkIndex) -> dict[str, str]:
    """Return a display name for each feature whose name is only an OpenStreetMap id."""
    layers = (
        (site.targets, landmarks.target_names),
        (site.starts, landmarks.start_names),
        (site.places, landmarks.place_names),
    )
    return {
        name: landmarks.format_display_name(numbered_name, geometry)
        for frame, numbered_names in layers
        for name, numbered_name, geometry in zip(frame["name"], numbered_names, frame.geometry, strict=True)
        if not is_descriptive_name(name)
    }


def build_trips_layer(assessment: Assessment) -> gpd.GeoDataFrame | None:
    """Return the trip that each new closure lengthens most, before (`today`) and after the works."""
    if not (closures := select_items(assessment.work_items, "closure")):
        return None
    after, length = assessment.measured.snapped, assessment.measured.profile.length
    before = after.with_closed_edges(assessment.before_closures.closed | after.network.new)
    rows = [
        (item.id, snapped is before, find_trip_route(snapped, origin, destination, length))
        for item, (origin, destination) in zip(closures, assessment.detours.trip_nodes.tolist(), strict=True)
        for snapped in (before, after)
        if destination >= 0
    ]
    return gpd.GeoDataFrame(pd.DataFrame(rows, columns=["id", "today", "geometry"]))


def build_entry_points_layer(assessment: Assessment, landmarks: LandmarkIndex) -> gpd.GeoDataFrame | None:
    """Return the entry points other than the starts. An open one has the on-road warning time from it."""
    (edges, points), snapped = assessment.entry_points, assessment.measured.snapped
    if not len(edges):
        return None
    roads, boundary = snapped.network, assessment.site.boundary.union_all()
    warning_s, open_rows = np.full(len(edges), np.nan), np.flatnonzero(~snapped.closed[edges])
    for row in open_rows if len(open_rows) <= MAX_ENTRY_POINTS else ():
        ends = np.array([roads.tail[edges[row]], roads.head[edges[row]]])
        outer_node = ends[[shapely.distance(shapely.points(roads.xy[ends]), boundary).argmax()]]
        warning_s[row] = assessment.with_entry_nodes(outer_node).on_road_s.min()
    fields = {
        "road": pd.Series(roads.names[edges], dtype="string"),
        "closed": snapped.closed[edges],
        "where": list(map(landmarks.describe_road_position, points)),
        "warning_s": warning_s,
    }
    return gpd.GeoDataFrame(fields, geometry=points)
