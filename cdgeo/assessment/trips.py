"""Trips between a site's starts, targets and places, and the detours that closures cause."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from cdgeo.arrays import Floats, Geometries, Ints, Mask
from cdgeo.assessment.entry_points import BOUNDARY_BUFFER_M, OUTSIDE_END_M
from cdgeo.network.snapped_network import SnappedNetwork
from cdgeo.site import Site
from cdgeo.site.model import collect_destinations

MIN_DETOUR_M = 1.0  # a smaller detour is not reported


class Connectivity(NamedTuple):
    """The trips that are possible on the existing network without the `excluded` edges."""

    excluded: Mask  # for each edge
    pairs: Mask  # (n_stops, n_stops), from the stop of the row to that of the column


class Detours(NamedTuple):
    """For each newly closed edge, the existing trip through it that has the longest detour."""

    extra_m: Floats  # infinite if the trip is no longer possible
    trip_names: Geometries  # text or None
    trip_nodes: Ints  # (n, 2) the origin and destination nodes of that trip, or -1


def get_stop_nodes(snapped: SnappedNetwork) -> Ints:
    """Return the nodes between which trips are made: the starts, targets and places."""
    return np.union1d(snapped.start_nodes, snapped.destination_nodes)


def compute_existing_connectivity(snapped: SnappedNetwork, boundary: shapely.Geometry) -> list[Connectivity]:
    """Return the connectivity within `boundary` and, if it differs, that with the roads outside too."""
    roads, stops = snapped.network, get_stop_nodes(snapped)
    points = shapely.points(roads.xy)
    stop_radii = shapely.distance(points[stops], boundary) + BOUNDARY_BUFFER_M
    stop_buffers = shapely.buffer(points[stops], stop_radii)
    is_outside = ~shapely.dwithin(points, boundary, BOUNDARY_BUFFER_M)
    is_outside[is_outside] = ~shapely.intersects(points[is_outside], shapely.union_all(stop_buffers))
    connectivities: list[Connectivity] = []
    for excluded in (is_outside[roads.tail] | is_outside[roads.head], np.zeros(len(roads.lines), bool)):
        pairs = _compute_reachability_matrix(snapped.with_closed_edges(snapped.closed | roads.new | excluded))
        if not connectivities or (pairs != connectivities[0].pairs).any():
            connectivities.append(Connectivity(excluded, pairs))
    return connectivities


def count_lost_trips(before: SnappedNetwork, after: SnappedNetwork, boundary: shapely.Geometry) -> int:
    """Count the trips that are possible in `before` but not with the closures of `after`."""
    lost = [
        pairs & ~_compute_reachability_matrix(after.with_closed_edges(after.closed | excluded))
        for excluded, pairs in compute_existing_connectivity(before, boundary)
    ]
    return int(np.any(lost, axis=0).sum())


def compute_detours(site: Site, after: SnappedNetwork, added: Mask, length: Floats) -> Detours:
    """Find the trip that each of the `added` closures lengthens most.

    Trips run between the starts, targets and places, and from the nearest start to any junction or road end
    on the site.
    """
    roads, names = after.network, _get_stop_names(site, after)
    existing = after.with_closed_edges((after.closed & ~added) | roads.new)
    extra_m, trip_names = np.zeros(len(added)), np.full(len(added), None)
    stops, ends = get_stop_nodes(after), np.full((len(added), 2), -1)
    is_on_site = shapely.dwithin(site.boundary.union_all(), shapely.points(roads.xy), OUTSIDE_END_M)
    searches = [(origin, stops) for origin in stops[:, None]]
    searches.append((after.start_nodes, np.flatnonzero(is_on_site)))
    for origins, candidates in searches if added.any() else []:
        distance, via = existing.compute_shortest_paths(origins, length)
        goals = candidates[np.isfinite(distance[candidates])]
        detour_lengths = after.compute_distances(origins, length)[goals] - distance[goals]
        is_detour = detour_lengths >= MIN_DETOUR_M
        for goal, detour_m in zip(goals[is_detour], detour_lengths[is_detour], strict=True):
            edges, origin = after.trace_route(via, goal)
            updated = [edge for edge in edges if added[edge] and detour_m > extra_m[edge] + MIN_DETOUR_M / 10]
            road = roads.names[edges[0]]
            extra_m[updated], ends[updated] = detour_m, (origin, goal)
            trip_names[updated] = f"{names[origin]} to {names.get(goal) or road or 'a road behind it'}"
    return Detours(extra_m, trip_names, ends)


def find_trip_route(
    snapped: SnappedNetwork, origin: int, goal: int, length: Floats
) -> shapely.MultiLineString:
    """Return the shortest route from node `origin` to node `goal`, which is empty if there is none."""
    edges, _ = snapped.trace_route(snapped.compute_shortest_paths(np.array([origin]), length)[1], goal)
    return shapely.MultiLineString(list(snapped.network.lines[edges]))


def is_on_response_route(site: Site, after: SnappedNetwork, added: Mask, length: Floats) -> Mask:
    """Mask the `added` closures that block a responder's otherwise shortest route to a target."""
    opened, used = after.with_closed_edges(after.closed & ~added), np.zeros(len(added), bool)
    responder_nodes = list(after.places[site.places["responder"].to_numpy(bool)])
    if "responder" in site.starts:
        responder_nodes += list(after.starts[site.starts["responder"].to_numpy(bool) & (after.starts >= 0)])
    for responder_node in responder_nodes:
        via = opened.compute_shortest_paths(np.array([responder_node]), length)[1]
        for target in after.targets:
            used[after.trace_route(via, target)[0]] = True
    return used & added


def _compute_reachability_matrix(snapped: SnappedNetwork) -> Mask:
    stops = get_stop_nodes(snapped)
    return np.array(
        [replace(snapped, starts=stops[[row]]).find_reachable_nodes()[stops] for row in range(len(stops))]
    )


def _get_stop_names(site: Site, snapped: SnappedNetwork) -> dict[int, str]:
    """Return the name of the start or destination at each stop node."""
    names = [*collect_destinations(site)["name"], *site.starts["name"]]
    return dict(zip(np.r_[snapped.destination_nodes, snapped.starts].tolist(), names, strict=True))
