"""Network metrics computed from geometry, in the same way for designed and existing roads."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.sparse.csgraph import laplacian

from cdgeo.arrays import Floats, Geometries, Ints, Mask, build_adjacency_matrix
from cdgeo.graph.core.two_way import NetworkMetrics
from cdgeo.network.model import RoadNetwork
from cdgeo.network.snapped_network import SnappedNetwork
from cdgeo.site.terrain.model import Terrain, TerrainMetrics


@dataclass(frozen=True)
class MeasuredNetwork:
    """A network with its metrics. Every target is reachable. Lengths are slope distances in metres."""

    snapped: SnappedNetwork
    profile: TerrainMetrics  # for each edge
    metrics: NetworkMetrics
    has_elevation: bool

    def trace_routes(self, nodes: Ints | None = None) -> list[list[int]]:
        """Return the edges of the shortest route from a start to each of `nodes` (default: targets)."""
        nodes = self.snapped.targets if nodes is None else nodes
        return [self.snapped.trace_route(self.metrics.pred_edge, node)[0][::-1] for node in nodes]

    def find_route_edges(self, nodes: Ints | None = None) -> Mask:
        """Return a mask of the edges on any route of `trace_routes(nodes)`."""
        edges = [edge for route in self.trace_routes(nodes) for edge in route]
        return np.isin(np.arange(len(self.profile.length)), edges)

    def orient_lines_outward(self) -> Geometries:
        """Return the edge geometries directed away from the starts. One-way roads keep their direction."""
        roads, distance = self.snapped.network, self.metrics.distance
        inward = (distance[roads.tail] > distance[roads.head]) & ~roads.oneway
        return np.where(inward, shapely.reverse(roads.lines), roads.lines)

    def group_edges_by_targets(self) -> tuple[list[list[int]], Ints]:
        """Return the distinct sets of targets that edges lead to, and each edge's index into them."""
        packed = np.ascontiguousarray(np.packbits(self.metrics.leads_to, axis=0).T)
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, group_index = np.unique(keys, return_index=True, return_inverse=True)
        return [np.flatnonzero(self.metrics.leads_to[:, edge]).tolist() for edge in first], group_index

    def find_junctions(self) -> tuple[Ints, list[int | None]]:
        """Return the nodes where routes fork, nearest first, and the index of each target's last one.

        The index is None for a target on the route to another, or one that has its own start.
        """
        metrics = self.metrics
        is_fork = self._count_outgoing_edges(self.find_route_edges(self.snapped.destination_nodes)) > 1
        is_decision_point = self._count_outgoing_edges(metrics.leads_to.any(0) | metrics.leads_to_place) > 1
        is_decision_point[self.snapped.destination_nodes] = True
        has_junction = (metrics.warning_distance_m > 0) & is_decision_point[metrics.last_ambiguous_node]
        nodes = np.union1d(np.flatnonzero(is_fork), metrics.last_ambiguous_node[has_junction])
        nodes = nodes[np.argsort(metrics.distance[nodes], kind="stable")]
        index_by_node = {node: index for index, node in enumerate(nodes.tolist())}
        last_nodes = np.where(has_junction, metrics.last_ambiguous_node, -1)
        return nodes, [index_by_node.get(node) for node in last_nodes.tolist()]

    def compute_passing_distances(self, geometries: Geometries) -> Floats:
        """Return each target's distance from the roads to other destinations, or NaN if there are none."""
        roads, leads_to = self.snapped.network, self.metrics.leads_to
        destination_count, tree = leads_to.sum(0) + self.metrics.leads_to_place, shapely.STRtree(roads.lines)
        distances = np.full(len(leads_to), np.nan)
        for row, geometry in enumerate(geometries):
            others = destination_count > leads_to[row]
            if others.any():
                offsets = roads.xy[roads.tail[others]] - shapely.get_coordinates(geometry)[0]
                near = tree.query(geometry, "dwithin", np.hypot(*offsets.T).min() + 1)
                distances[row] = shapely.distance(geometry, roads.lines[near[others[near]]]).min()
        return distances

    def _count_outgoing_edges(self, edges: Mask) -> Ints:
        """Count the `edges` at each node, excluding the edge by which a vehicle arrives."""
        roads = self.snapped.network
        degree = np.bincount(np.r_[roads.tail[edges], roads.head[edges]], minlength=len(roads.xy))
        return np.asarray(degree - (self.metrics.pred_edge >= 0))


def measure_network(snapped: SnappedNetwork, terrain: Terrain) -> MeasuredNetwork:
    """Compute the edge profiles and metrics of `snapped` on `terrain`."""
    profile = compute_road_profile(snapped.network, terrain)
    metrics = snapped.compute_metrics(profile.length)
    return MeasuredNetwork(snapped, profile, metrics, terrain.elevation is not None)


def compute_road_profile(roads: RoadNetwork, terrain: Terrain) -> TerrainMetrics:
    """Compute each edge's profile. A bridge or a tunnel has a constant grade between its ends."""
    profile, is_separated = terrain.measure_lines(roads.lines), roads.separated
    if not (terrain.elevation and is_separated.any()):
        return profile
    tail, head = roads.tail[is_separated], roads.head[is_separated]
    run = shapely.length(roads.lines[is_separated])
    height, is_off_grade = terrain.elevation.sample(roads.xy), roads.is_off_grade()
    if is_off_grade.any():  # interpolate these nodes from their neighbours by inverse-distance weighting
        from scipy.sparse.linalg import lsqr

        weights = build_adjacency_matrix(
            len(height), np.append(tail, head), np.append(head, tail), np.tile(1 / run, 2)
        )
        matrix = laplacian(weights).tocsr()[is_off_grade]
        height[is_off_grade] -= lsqr(matrix[:, is_off_grade], matrix @ height, atol=0, btol=0)[0]
    rise = abs(height[head] - height[tail])
    profile.cost[is_separated] *= np.hypot(run, rise) / profile.length[is_separated]
    profile.length[is_separated], profile.grade[is_separated] = np.hypot(run, rise), rise / run
    return profile
