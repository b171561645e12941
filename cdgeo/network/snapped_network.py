"""A road network with a site's starts, targets and places snapped to its nodes."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import shapely
from scipy.sparse.csgraph import dijkstra

from cdgeo.arrays import Floats, Geometries, Ints, Mask
from cdgeo.graph.core.two_way import Arcs, NetworkMetrics, find_reachable_nodes, make_arcs, measure_two_way
from cdgeo.network.model import RoadNetwork
from cdgeo.site import Site
from cdgeo.site.model import collect_destinations

GAP_WARNING_M = 50.0  # a larger gap causes a warning; such a start is skipped if another is nearer
MAX_GAP_M = 250.0  # a start or destination with a larger gap is unreachable


@dataclass(frozen=True)
class SnappedNetwork:
    """A network with a node for each start, target and place."""

    network: RoadNetwork
    closed: Mask  # for each edge
    starts: Ints  # -1 for a start that has no road
    targets: Ints
    places: Ints
    start_gaps: Floats  # metres from each input start to the network
    destination_gaps: Floats  # the same for the targets, and then the places
    # Nodes other than the starts at which vehicles enter.
    entry_nodes: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def sources(self) -> Ints:
        """The nodes at which a vehicle can originate: `start_nodes` and `entry_nodes`."""
        return np.union1d(self.start_nodes, self.entry_nodes)

    @property
    def start_nodes(self) -> Ints:
        """The distinct nodes of the starts that have a road."""
        return np.unique(self.starts[self.starts >= 0])

    @property
    def destination_nodes(self) -> Ints:
        """The nodes of the targets, and then of the places."""
        return np.append(self.targets, self.places)

    @property
    def is_destination_reachable(self) -> Mask:
        """Whether each of the `destination_nodes` is reachable from a start."""
        return self.find_reachable_nodes()[self.destination_nodes] & (self.destination_gaps <= MAX_GAP_M)

    def compute_euclidean_distances(self) -> Floats:
        """Return the Euclidean distance from each target to the nearest start, in metres."""
        xy = self.network.xy
        return np.asarray(np.linalg.norm(xy[self.targets, None] - xy[self.start_nodes], axis=2).min(1))

    def with_closed_edges(self, closed: Mask) -> SnappedNetwork:
        """Return a copy in which exactly the edges in `closed` are closed."""
        return replace(self, closed=closed)

    def find_reachable_nodes(self) -> Mask:
        """Return a mask of the nodes that are reachable from a start on open edges."""
        arcs = self._build_open_arcs(self.start_nodes, np.ones(len(self.closed)))
        return find_reachable_nodes(arcs.to_matrix(), len(self.network.xy))[:-1]

    def compute_distances(self, origins: Ints, length: Floats) -> Floats:
        """Return each node's shortest-path distance from `origins` on open edges."""
        matrix = self._build_open_arcs(origins, length).to_matrix()
        return np.asarray(dijkstra(matrix, indices=len(self.network.xy))[:-1])

    def compute_shortest_paths(self, origins: Ints, length: Floats) -> tuple[Floats, Ints]:
        """Return each node's distance from `origins`, and its predecessor edge or -1."""
        arcs, node_count = self._build_open_arcs(origins, length), len(self.network.xy)
        distance, predecessors = dijkstra(arcs.to_matrix(), indices=node_count, return_predecessors=True)
        via, reached = np.full(node_count, -1), np.flatnonzero(predecessors >= 0)
        via[reached] = arcs.find_edges(predecessors[reached], reached)
        return distance[:-1], via

    def trace_route(self, via: Ints, node: int) -> tuple[list[int], int]:
        """Return the edges of the shortest route to `node` in reverse order, and its origin node."""
        edges = []
        while (edge := int(via[node])) >= 0:
            edges.append(edge)
            node = self.network.tail[edge] + self.network.head[edge] - node
        return edges, int(node)

    def find_nodes_reaching(self, nodes: Ints) -> Mask:
        """Return a mask of the nodes from which any of `nodes` is reachable on open edges."""
        reversed_roads = replace(self.network, tail=self.network.head, head=self.network.tail)
        return replace(self, network=reversed_roads, starts=nodes).find_reachable_nodes()

    def find_reachable_edges(self) -> Mask:
        """Return a mask of the open edges that are reachable from a start."""
        return self.find_reachable_nodes()[self.network.tail] & ~self.closed

    def compute_metrics(self, length: Floats) -> NetworkMetrics:
        """Compute the metrics of the open edges, weighted by `length`. Routes begin only at starts."""
        roads = self.network
        head = np.where(self.closed, roads.tail, roads.head)  # a closed edge becomes a self-loop
        edges = len(roads.xy), roads.tail, head, length
        measure = partial(measure_two_way, *edges, is_two_way=~roads.oneway, places=self.places)
        from_starts = measure(self.start_nodes, self.targets)
        if not len(self.entry_nodes):
            return from_starts
        from_all_sources = measure(self.sources, self.targets)
        return from_all_sources._replace(
            route_length_m=from_starts.route_length_m,
            distance=from_starts.distance,
            pred_edge=from_starts.pred_edge,
        )

    def _build_open_arcs(self, origins: Ints, length: Floats) -> Arcs:
        roads = self.network
        arcs = make_arcs(len(roads.xy), roads.tail, roads.head, length, origins, ~roads.oneway)
        return arcs.filter_by_mask(~np.append(self.closed, False)[arcs.edge])


def snap_points(
    network: RoadNetwork, site: Site, starts: Geometries, has_road: Mask, destination_points: Geometries
) -> SnappedNetwork:
    """Split `network` at `starts` and `destination_points`. Skip the starts where `has_road` is False."""
    network, nodes = network.split_at_points(np.r_[destination_points, starts[has_road]])
    start_nodes = np.full(len(starts), -1)
    start_nodes[has_road] = nodes[len(destination_points) :]
    closed = np.zeros(len(network.lines), bool)
    closed[network.find_edges_at(site.closures.geometry.to_numpy())[1]] = True

    input_starts = site.starts.geometry.to_numpy()
    nearest = network.lines[shapely.STRtree(network.lines).nearest(input_starts)]
    start_gaps = shapely.distance(input_starts, np.where(has_road, starts, nearest))
    targets, places = np.split(nodes[: len(destination_points)], [len(site.targets)])
    destination_gaps = shapely.distance(get_entry_geometries(site), destination_points)
    return SnappedNetwork(network, closed, start_nodes, targets, places, start_gaps, destination_gaps)


def get_entry_geometries(site: Site) -> Geometries:
    """Return the geometry to snap for each target and place: its doors, or else its whole geometry."""
    destination_layer = collect_destinations(site)
    geometries = destination_layer.geometry.to_numpy().copy()
    for name, doors in site.doors.groupby("target"):
        row = destination_layer["name"].tolist().index(name)
        geometries[row] = shapely.multipoints(doors.geometry.to_numpy())
    return np.asarray(geometries)
