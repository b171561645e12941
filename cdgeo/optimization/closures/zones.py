"""Zones: connected sets of existing edges that no closure may divide.

They are car parks, roads to be kept open, one-way systems with their exit routes, and the routes that keep
the site connected.
"""

from dataclasses import replace

import numpy as np
import shapely
from scipy.sparse.csgraph import dijkstra

from cdgeo.arrays import Floats, Ints, Mask, label_components, trace_predecessors
from cdgeo.graph.core.two_way import make_arcs
from cdgeo.network.snapped_network import SnappedNetwork
from cdgeo.optimization.closures.closure_graph import (
    build_closure_graph,
    find_closable_edges,
    find_required_nodes,
)
from cdgeo.optimization.closures.evaluation import allocate_workspace, evaluate_closures

IN_ZONE_WEIGHT = 1e-3  # multiplies the length of an edge that is already in a zone, when routing
TARGET_AVOIDANCE_M = 100.0  # network distance from a target at which an edge's routing weight doubles


def find_zones(
    snapped: SnappedNetwork, boundary: shapely.Geometry, max_detour: float | None, *, may_split: bool
) -> tuple[Ints, Floats]:
    """Return each edge's zone, or 0, and the (n, 2) metres in the zone from a source to the edge's ends.

    A zone that contains a place has a negative number. No road through it is a dedicated approach.
    """
    roads, is_open = snapped.network, ~snapped.closed
    unclosable = is_open & ~find_closable_edges(snapped)
    unclosable = _add_connecting_routes(snapped, unclosable, max_detour, may_split=may_split)
    closable_oneway = is_open & roads.oneway & ~unclosable
    unclosable |= _find_required_oneway_edges(snapped, boundary, closable_oneway, may_split=may_split)
    unclosable = _add_exit_routes(snapped, unclosable, find_required_nodes(snapped, boundary)[0])
    is_entry = np.isin(np.arange(len(roads.xy)), snapped.entry_nodes)
    unclosable |= is_open & is_entry[roads.tail] & is_entry[roads.head]
    tail, head = roads.tail[unclosable], roads.head[unclosable]
    length = shapely.length(roads.lines[unclosable])
    component = label_components(len(roads.xy), tail, head)
    arcs = make_arcs(len(roads.xy), tail, head, length, snapped.sources, ~roads.oneway[unclosable])
    source_distance = dijkstra(arcs.to_matrix(), indices=len(roads.xy))
    zone = np.where(np.isin(component, component[snapped.places]), -1, 1) * (1 + component)
    ends = np.column_stack([roads.tail, roads.head])
    return np.where(unclosable, zone[roads.tail], 0), source_distance[ends]


def _add_connecting_routes(
    snapped: SnappedNetwork, unclosable: Mask, max_detour: float | None, *, may_split: bool
) -> Mask:
    """Add to `unclosable` a route to each place and, unless `may_split`, between all starts and places.

    The routes share edges where possible, and avoid the targets.
    """
    roads, unclosable = snapped.network, unclosable.copy()
    length = shapely.length(roads.lines)
    two_way = replace(snapped, network=replace(roads, oneway=np.zeros_like(unclosable)))
    to_target = two_way.compute_distances(snapped.targets, length)
    target_distance = np.minimum(to_target[roads.tail], to_target[roads.head])
    penalized_length = length * (1 + TARGET_AVOIDANCE_M / (target_distance + 1))

    def find_route(origins: Ints, goal: int, weight: Floats) -> list[int]:
        return snapped.trace_route(snapped.compute_shortest_paths(origins, weight)[1], goal)[0]

    for place_node in snapped.places:
        shortest = find_route(snapped.start_nodes, place_node, length)
        weight = np.where(unclosable, length, penalized_length)
        preferred = find_route(snapped.start_nodes, place_node, weight)
        is_too_long = length[preferred].sum() > (max_detour or np.inf) * length[shortest].sum()
        unclosable[shortest if is_too_long else preferred] = True
    # Trips from the first stop to each other and back make the stops strongly connected.
    stops = np.union1d(snapped.start_nodes, snapped.places)
    for stop in [] if may_split else stops[1:]:
        for origin, goal in (stops[0], stop), (stop, stops[0]):
            weight = np.where(unclosable, IN_ZONE_WEIGHT * length, penalized_length)
            unclosable[find_route(np.array([origin]), goal, weight)] = True
    return unclosable


def _find_required_oneway_edges(
    snapped: SnappedNetwork, boundary: shapely.Geometry, edges: Mask, *, may_split: bool
) -> Mask:
    """Close the one-way `edges` in turn, and mask those whose closure disconnects a node or a trip."""
    is_required = np.zeros_like(edges)
    if not edges.any():
        return is_required
    target_points = shapely.points(snapped.network.xy[snapped.targets])
    length = shapely.length(snapped.network.lines)
    target_weights, max_route_m = np.ones(len(target_points)), np.full(len(snapped.destination_nodes), np.inf)
    graph = build_closure_graph(
        snapped, boundary, target_points, length, target_weights, max_route_m, may_split=may_split
    )
    workspace, closed = allocate_workspace(graph), np.zeros(len(edges) + 1, bool)
    baseline_lost = evaluate_closures(graph, closed, workspace).lost_count
    for edge in np.flatnonzero(edges):
        closed[edge] = True
        is_required[edge] = evaluate_closures(graph, closed, workspace).lost_count > baseline_lost
        closed[edge] = not is_required[edge]
    return is_required


def _add_exit_routes(snapped: SnappedNetwork, unclosable: Mask, exits: Ints) -> Mask:
    """Add to `unclosable` the shortest path from each of its one-way edges to an exit or its own tail."""
    roads, unclosable = snapped.network, unclosable.copy()
    length, no_starts = shapely.length(roads.lines), snapped.start_nodes[:0]
    for edge in np.flatnonzero(unclosable & roads.oneway):
        weight = length * np.where(unclosable, IN_ZONE_WEIGHT, 1.0)
        arcs = make_arcs(len(roads.xy), roads.tail, roads.head, weight, no_starts, ~roads.oneway)
        arcs = arcs.filter_by_mask(~snapped.closed[arcs.edge])
        matrix = arcs.to_matrix()
        distance, predecessors = dijkstra(matrix, indices=roads.head[edge], return_predecessors=True)
        goals = np.append(exits, roads.tail[edge])
        path = trace_predecessors(predecessors, int(goals[distance[goals].argmin()]))
        unclosable[arcs.find_edges(path[1:], path[:-1])] = True
    return unclosable
