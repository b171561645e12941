"""Allowed road endpoints of a polygon target: its given doors, or else any point along its wall."""

from typing import NamedTuple

import numpy as np
import shapely

from cdgeo.arrays import Floats, Geometries, Ints
from cdgeo.graph.core.problem import GraphProblem, make_problem
from cdgeo.mesh.build import Mesh
from cdgeo.mesh.terminals import find_adjacent_points


class Doors(NamedTuple):
    """The allowed road endpoints of each target."""

    target_geometries: Geometries
    nodes: list[Ints]  # mesh nodes; the first is the target's own node
    segments: list[Floats]  # (n, 2, 2) along the buildable area's outline; zero-length for a given door

    def build_geometries(self, mesh: Mesh) -> Geometries:
        """Return one geometry per target that contains all its allowed road endpoints."""
        geometries = []
        for target_point, ends in zip(shapely.points(mesh.xy[mesh.targets]), self.segments, strict=True):
            segments = shapely.linestrings(ends)
            segments = np.where(shapely.length(segments) > 0, segments, shapely.points(ends[:, 0]))
            geometries.append(shapely.GeometryCollection([target_point, *segments]))
        return np.array(geometries)


def find_doors(
    mesh: Mesh, target_geometries: Geometries, road_width_m: float, door_targets: Ints | None = None
) -> Doors:
    """Return the doors of `target_geometries`. Pass a point to fix a target's door at its mesh node.

    `door_targets` holds the target index of each of the site's doors.
    """
    reached = np.isfinite(mesh.shortest_paths[0])
    nodes, segments = [], []
    for row, (geometry, target_node) in enumerate(zip(target_geometries, mesh.targets, strict=True)):
        is_door = np.zeros(len(mesh.xy), bool)
        if geometry.area:
            is_door[find_adjacent_points(geometry, mesh.xy, road_width_m)] = True
            is_door &= reached
            is_door[mesh.starts] = False
        is_door_edge = mesh.on_outline & is_door[mesh.tail] & is_door[mesh.head]
        ends = np.column_stack([mesh.tail[is_door_edge], mesh.head[is_door_edge]])
        if geometry.area and door_targets is not None and row in door_targets:
            given_nodes = mesh.doors[(door_targets == row) & (mesh.doors >= 0)]
            ends = np.column_stack([given_nodes, given_nodes])
        nodes.append(np.append(target_node, np.unique(ends)))
        segments.append(mesh.xy[ends])
    return Doors(target_geometries, nodes, segments)


def build_graph_problem(mesh: Mesh, doors: Doors, target_weights: Floats) -> GraphProblem:
    """Return the graph problem. A target with several doors is an extra node with zero-cost edges."""
    movable = np.flatnonzero([len(nodes) > 1 for nodes in doors.nodes])
    targets = mesh.targets.copy()
    targets[movable] = len(mesh.xy) + np.arange(len(movable))
    tail = np.concatenate([mesh.tail, *(doors.nodes[row] for row in movable)])
    head = np.concatenate([mesh.head, *(np.full(len(doors.nodes[row]), targets[row]) for row in movable)])
    padding = (0, len(tail) - len(mesh.tail))  # the edges from the doors are zero-cost and one-way
    edge_arrays = tail, head, np.pad(mesh.length, padding), np.pad(mesh.cost, padding)
    node_count, is_two_way = len(mesh.xy) + len(movable), np.pad(~mesh.oneway, padding)
    return make_problem(
        node_count, *edge_arrays, mesh.starts, targets, is_two_way=is_two_way, target_weights=target_weights
    )
