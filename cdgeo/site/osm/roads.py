"""A site's existing roads, from features in local metres."""

from itertools import groupby, pairwise

import geopandas as gpd
import networkx as nx
import numpy as np
import pandas as pd
import shapely

from cdgeo.errors import emit_warning
from cdgeo.site.messages import format_list
from cdgeo.site.osm.closures import NODE_TOLERANCE_M
from cdgeo.site.osm.features import filter_by_tags, format_labels
from cdgeo.site.osm.paved_areas import build_area_crossings
from cdgeo.site.osm.tags import CAR_PARK, Tag, classify_road, has_any_tag, is_drivable, is_underground
from cdgeo.site.readers.attributes.access import Tags, is_road_closed, resolve_oneway

MAX_OUTSIDE_M = 100  # maximum distance from the boundary of a street that links two parts of the site
ROAD_MARGIN_M = 3  # keeps a perimeter road whole, but not the street outside
_LINK_MARGIN_M = 0.1
_MIN_STUB_M = 1
_PARKING_MARGIN_M = 1  # an aisle is often mapped on the edge of its car park

Arc = tuple[tuple[float, float], tuple[float, float]]  # a segment, in the direction of travel


def select_drivable_ways(features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return the LineStrings among `features` whose tags make them drivable."""
    ways = features.loc[[is_drivable(tags) for tags in features["tags"]]]
    return ways[ways.geom_type == "LineString"]


def select_accessible_ways(features: gpd.GeoDataFrame, drop_tags: list[Tag]) -> gpd.GeoDataFrame:
    """Return the ways open to cars, including those across paved areas. `drop_tags` lifts restrictions."""
    highways = filter_by_tags(features, [Tag("highway")])
    highways = highways[~_is_restricted(highways, drop_tags)]
    ways = select_drivable_ways(highways)
    return pd.concat([ways, build_area_crossings(highways, ways)], ignore_index=True)


def find_roads(
    features: gpd.GeoDataFrame,
    boundary: shapely.Geometry,
    starts: gpd.GeoDataFrame,
    targets: gpd.GeoDataFrame,
    drop_tags: list[Tag],
) -> gpd.GeoDataFrame:
    """Return the drivable ways in `boundary`, and the minimum outside length that reaches `targets`."""
    inside = select_drivable_ways(features[features.intersects(boundary)])
    if len(closed := inside[_is_restricted(inside, drop_tags)]):
        emit_warning(
            f"Skipped roads whose tags close them to cars: {format_list(format_labels(closed))}. If only a "
            "sign closes them, keep them with --drop-tag and that tag, such as motor_vehicle=no."
        )
    ways = select_accessible_ways(features, drop_tags)
    start_buffers = starts.buffer(starts.distance(boundary) + ROAD_MARGIN_M)
    site_area = shapely.union_all([boundary.buffer(ROAD_MARGIN_M), *start_buffers])
    links = _find_outside_links(ways[ways.dwithin(boundary, MAX_OUTSIDE_M)], site_area, starts, targets)
    outside_m = links.difference(site_area).length
    if outside_m >= _MIN_STUB_M:
        emit_warning(
            f"Kept {outside_m:,.0f} m of street outside the boundary, because the roads inside do not lead "
            "to every target."
        )
    site_area = site_area.union(links.buffer(_LINK_MARGIN_M))
    is_inside = ways.within(site_area)
    clipped = ways.geometry.where(is_inside, ways.intersection(site_area))
    roads = ways.set_geometry(clipped).assign(is_inside=is_inside).explode()
    roads = roads[roads.length > np.where(roads["is_inside"], 0, _MIN_STUB_M)]
    roads = _split_at_car_parks(roads, filter_by_tags(features, [CAR_PARK]))
    return roads.assign(
        **{"class": [classify_road(tags) for tags in roads["tags"]]},
        junction=[tags.get("junction") for tags in roads["tags"]],
        oneway=[resolve_oneway(tags) for tags in roads["tags"]],
        bridge=[_normalize_flag(tags, "bridge") for tags in roads["tags"]],
        tunnel=[_normalize_flag(tags, "tunnel") for tags in roads["tags"]],
        separated=["yes" if is_separated else None for is_separated in _find_overpasses(roads)],
    )


def _is_restricted(ways: gpd.GeoDataFrame, drop_tags: list[Tag]) -> np.ndarray:
    return np.array(
        [is_road_closed(tags) and not has_any_tag(tags, drop_tags) for tags in ways["tags"]], bool
    )


def _split_at_car_parks(roads: gpd.GeoDataFrame, car_parks: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Set `car_park` on parking aisles, and on the parts of other `roads` inside `car_parks`."""
    surface_parks = car_parks.loc[[not is_underground(tags) for tags in car_parks["tags"]]]
    parking = surface_parks[surface_parks.area > 0].buffer(_PARKING_MARGIN_M).union_all()
    shapely.prepare(parking)
    rows, lines, flags = [], [], []
    for row, road in enumerate(roads.itertuples()):
        is_aisle = road.tags.get("service") == "parking_aisle"
        runs = [(is_aisle, road.geometry)]
        if not is_aisle and parking.intersects(road.geometry):
            segments = pairwise(road.geometry.coords)
            groups = groupby(segments, lambda segment: parking.covers(shapely.LineString(segment)))
            runs = [(within, _join_arcs(list(run))) for within, run in groups]
        rows += [row] * len(runs)
        lines += [line for _, line in runs]
        flags += ["yes" if within else None for within, _ in runs]
    pieces = roads.iloc[rows].reset_index(drop=True)
    return pieces.set_geometry(gpd.GeoSeries(lines, crs=roads.crs)).assign(car_park=flags)


def _join_arcs(arcs: list[Arc]) -> shapely.LineString:
    return shapely.LineString([arcs[0][0], *(head for _, head in arcs)])


def _find_overpasses(roads: gpd.GeoDataFrame) -> np.ndarray:
    """Return a mask that flags one way of each pair that crosses with no shared node."""
    lines, tags = roads.geometry.to_numpy(), roads["tags"].tolist()
    nodes = shapely.extract_unique_points(lines)
    is_flagged = np.zeros(len(lines), bool)
    is_tagged = np.array([has_any_tag(way_tags, [Tag("bridge"), Tag("tunnel")]) for way_tags in tags], bool)
    pairs = shapely.STRtree(lines).query(lines, "crosses")
    for left, right in pairs[:, pairs[0] < pairs[1]].T:
        intersections = shapely.get_parts(lines[left].intersection(lines[right]))
        at_nodes = all(
            shapely.dwithin(intersections, nodes[row], NODE_TOLERANCE_M).all() for row in (left, right)
        )
        in_paved_area = "yes" in (tags[left].get("area"), tags[right].get("area"))
        if not (at_nodes or in_paved_area or (is_tagged | is_flagged)[[left, right]].any()):
            is_flagged[min(left, right, key=lambda row: (_is_level(tags[row]), lines[row].length))] = True
    return is_flagged


def _normalize_flag(tags: Tags, key: str) -> str | None:
    """Return "yes" if `tags` has `key`, else None. Any value but "no" is a type of bridge or tunnel."""
    return "yes" if Tag(key).matches(tags) else None


def _is_level(tags: Tags) -> bool:
    return tags.get("layer", "0") == "0" and tags.get("covered", "no") == "no"


def _find_outside_links(
    ways: gpd.GeoDataFrame, site_area: shapely.Geometry, starts: gpd.GeoDataFrame, targets: gpd.GeoDataFrame
) -> shapely.Geometry:
    """Route to `targets` with minimum length outside `site_area`, and return the segments outside."""
    arcs = [arc for way in ways.itertuples() for arc in _list_arcs(way.geometry, resolve_oneway(way.tags))]
    segments = gpd.GeoSeries([shapely.LineString(arc) for arc in arcs])
    inside = segments[segments.intersects(site_area) & (segments.length > 0)].intersection(site_area)
    if inside.empty or starts.empty or targets.empty:
        return shapely.MultiLineString()
    outside = segments.length - inside.length.reindex(segments.index, fill_value=0)
    is_near = segments.within(site_area.buffer(MAX_OUTSIDE_M)) | segments.intersects(site_area)
    graph = nx.DiGraph((*arcs[i], {"weight": round(outside[i], 3)}) for i in np.flatnonzero(is_near))
    exits = {arc[1]: arc for start in starts.geometry for arc in _find_nearest_arcs(start, inside, arcs)}
    graph.add_edges_from(("start", head, graph.edges[arc]) for head, arc in exits.items())
    costs, routes = nx.single_source_dijkstra(graph, "start")
    used_arcs: set[Arc] = set()
    for target in targets.geometry:
        entries = [arc for arc in _find_nearest_arcs(target, inside, arcs) if arc[0] in costs]
        shares_start = any({arc, arc[::-1]} <= set(exits.values()) for arc in entries)  # a two-way segment
        if entries and not shares_start:
            entry = min(entries, key=lambda arc: costs[arc[0]])
            route = routes[entry[0]][1:]
            used_arcs.update(pairwise(route))
            first = exits[route[0]]  # only its part from the start onward is driven
            is_contiguous = shapely.LineString(first).intersection(site_area).geom_type == "LineString"
            if not (is_contiguous and shapely.intersects_xy(site_area, *first[1])):
                used_arcs.add(first)
            if not shapely.intersects_xy(site_area, *entry[0]):
                used_arcs.add(entry)
    return shapely.MultiLineString([arc for arc in sorted(used_arcs) if graph.edges[arc]["weight"] > 0])


def _find_nearest_arcs(geometry: shapely.Geometry, segments: gpd.GeoSeries, arcs: list[Arc]) -> list[Arc]:
    """Return the `arcs` whose `segments` are nearest to `geometry`."""
    distances = segments.distance(geometry)
    return [arcs[i] for i in segments.index[distances <= distances.min() + _LINK_MARGIN_M]]


def _list_arcs(line: shapely.LineString, direction: str) -> list[Arc]:
    """Return the segments of `line`, once for each direction of travel that `direction` allows."""
    forward = list(pairwise(line.coords))
    backward = [arc[::-1] for arc in forward]
    return {"yes": forward, "-1": backward, "no": forward + backward}[direction]
