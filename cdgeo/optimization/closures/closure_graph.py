"""The array form of a road network and its connectivity constraints, for the closure search kernels."""

from typing import NamedTuple

import numpy as np
import shapely

from cdgeo.arrays import Floats, Geometries, Ints, Mask, Records, make_record_dtype
from cdgeo.assessment.entry_points import OUTSIDE_END_M, find_outside_nodes
from cdgeo.assessment.trips import Connectivity, compute_existing_connectivity, get_stop_nodes
from cdgeo.graph.core.two_way import Arcs, make_arcs
from cdgeo.jit import int64
from cdgeo.jit.references import pass_by_reference
from cdgeo.network.snapped_network import SnappedNetwork

LINK = make_record_dtype(node=int, edge=int, length=float)
NONE, MULTIPLE = int64(-1), int64(-2)
NEAREST_EDGE_COUNT = 64  # checked per target for exposure; any farther edge is assumed to expose it


@pass_by_reference
class AdjacencyList(NamedTuple):
    """The links of node n are links[first[n]:first[n + 1]]. The last node is the super-source."""

    first: Ints
    links: Records  # LINK


@pass_by_reference
class TripConstraints(NamedTuple):
    """Reachability searches that verify connectivity. Every array but `stops` has a row for each."""

    stops: Ints
    origins: Ints
    is_backward: Mask  # the search is for the nodes that reach the origin
    excluded: Mask  # (n, n_edges + 1) the edges that it may not use, in addition to closed edges
    required: Mask  # (n, n_stops) the stops that it must reach


@pass_by_reference
class ClosureGraph(NamedTuple):
    """The read-only data of the closure search."""

    forward: AdjacencyList
    backward: AdjacencyList
    tail: Ints  # of each edge
    head: Ints
    starts: Ints
    exits: Ints
    is_required: Mask  # the nodes that must stay reachable from a start, and able to reach an exit
    trips: TripConstraints
    targets: Ints
    destinations: Ints  # the targets, and then the places
    target_at: Ints  # for each node, the index of its target, NONE, or MULTIPLE for a place
    target_weights: Floats
    max_route_m: Floats  # for each of the `destinations`
    near_edges: Ints  # (n_targets, n) the edges nearest to each target, in order
    near_gaps: Floats


def build_closure_graph(
    snapped: SnappedNetwork,
    boundary: shapely.Geometry,
    target_geometries: Geometries,
    length: Floats,
    target_weights: Floats,
    max_route_m: Floats,
    *,
    may_split: bool,
) -> ClosureGraph:
    """Build the graph of the open edges of `snapped`. `target_geometries` are the input geometries."""
    roads, node_count = snapped.network, len(snapped.network.xy)
    arcs = make_arcs(node_count, roads.tail, roads.head, length, snapped.sources, ~roads.oneway)
    arcs = arcs.filter_by_mask(~np.append(snapped.closed, False)[arcs.edge])
    exits, is_required = find_required_nodes(snapped, boundary)
    target_at = np.full(node_count + 1, NONE)
    target_at[snapped.targets] = np.arange(len(snapped.targets))
    target_at[snapped.places] = MULTIPLE
    gaps = shapely.distance(target_geometries[:, None], roads.lines)
    nearest = np.ascontiguousarray(np.argsort(gaps, axis=1, kind="stable")[:, :NEAREST_EDGE_COUNT])
    connectivities = [] if may_split else compute_existing_connectivity(snapped, boundary)
    return ClosureGraph(
        forward=_build_adjacency_list(arcs, arcs.tail, arcs.head),
        backward=_build_adjacency_list(arcs, arcs.head, arcs.tail),
        tail=roads.tail.copy(),
        head=roads.head.copy(),
        starts=snapped.start_nodes,
        exits=exits,
        is_required=is_required,
        trips=_build_trip_constraints(snapped, connectivities),
        targets=np.ascontiguousarray(snapped.targets, np.int64),
        destinations=snapped.destination_nodes.astype(np.int64),
        target_at=target_at,
        target_weights=target_weights.copy(),
        max_route_m=max_route_m.copy(),
        near_edges=nearest,
        near_gaps=np.take_along_axis(gaps, nearest, 1),
    )


def find_required_nodes(snapped: SnappedNetwork, boundary: shapely.Geometry) -> tuple[Ints, Mask]:
    """Return the exits, and a mask of on-site nodes that can be reached and left by existing roads."""
    existing = snapped.with_closed_edges(snapped.closed | snapped.network.new)
    is_outside, is_end = find_outside_nodes(existing, boundary)
    exits = np.union1d(snapped.start_nodes, np.flatnonzero(is_end))
    # An outbound street is an exit too.
    exits = np.union1d(exits, np.flatnonzero(is_outside & ~existing.find_nodes_reaching(exits)))
    on_site = shapely.dwithin(shapely.points(snapped.network.xy), boundary, OUTSIDE_END_M)
    return exits, on_site & existing.find_reachable_nodes() & existing.find_nodes_reaching(exits)


def find_closable_edges(snapped: SnappedNetwork) -> Mask:
    """Return a mask of the edges that may be closed. In a car park, only the entrances may be."""
    roads = snapped.network
    ends = np.append(roads.tail[roads.car_park], roads.head[roads.car_park])
    # An entrance is an aisle that ends on a through road.
    is_entrance_node = (np.bincount(ends, minlength=len(roads.xy)) == 1) & (roads.compute_degrees() > 2)
    is_entrance = is_entrance_node[roads.tail] | is_entrance_node[roads.head]
    return np.asarray(~(snapped.closed | roads.new | roads.keep_open) & (~roads.car_park | is_entrance))


def _build_trip_constraints(snapped: SnappedNetwork, connectivities: list[Connectivity]) -> TripConstraints:
    """Return searches that cover `connectivities`, with one origin per strongly connected set of stops."""
    stops = get_stop_nodes(snapped)
    searches: list[tuple[int, bool, Mask, Mask]] = []
    for excluded, pairs in connectivities:
        mutual = pairs & pairs.T
        for row in np.unique(mutual.argmax(axis=1)):
            searches.append((int(stops[row]), False, excluded, pairs[row]))
            if mutual[row].sum() > 1 and snapped.network.oneway.any():
                searches.append((int(stops[row]), True, excluded, mutual[row]))
    origins, is_backward, excluded_rows, required = zip(*searches, strict=True) if searches else [()] * 4
    excluded = np.array(excluded_rows, bool).reshape(-1, len(snapped.closed))
    return TripConstraints(
        stops,
        np.array(origins, np.int64),
        np.array(is_backward, bool),
        np.pad(excluded, [(0, 0), (0, 1)]),
        np.array(required, bool).reshape(-1, len(stops)),
    )


def _build_adjacency_list(arcs: Arcs, tail: Ints, head: Ints) -> AdjacencyList:
    order = np.argsort(tail, kind="stable")
    links = np.empty(len(order), LINK)
    links["node"], links["edge"], links["length"] = head[order], arcs.edge[order], arcs.length[order]
    return AdjacencyList(np.searchsorted(tail[order], np.arange(arcs.n_nodes + 1)), links)
