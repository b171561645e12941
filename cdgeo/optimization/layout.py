"""The road geometry that every method returns, and its construction from a tree of points."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely

from cdgeo.arrays import Complexes, Floats, Geometries, Ints, Mask, as_complex, label_components
from cdgeo.network.measured import MeasuredNetwork
from cdgeo.network.model import get_line_endpoints
from cdgeo.optimization.rules import RoadRules


@dataclass(frozen=True)
class RoadLayout:
    """Road centre lines from the starts to every target, in local metres."""

    lines: Geometries  # junction to junction, directed away from the start, with coincident endpoints
    existing: Mask  # per line
    rules: RoadRules  # the rules that the layout satisfies
    starts: Floats  # (n, 2), including starts without a road
    targets: Floats  # (n, 2) road endpoints
    warning_distance_m: Floats  # per target
    score: float  # minimum of warning distance over target weight
    cost: float
    # Warm-start state of the search; None for a mesh layout. Sweep checkpoints store it. One row per start,
    # target and corner, in that order: x, y, parent row (-1 for a start), requested radius, whether the
    # incoming road is existing, and whether the point lies on an existing road.
    corners: Floats | None = None
    offroad_estimate: float = 0.0  # the search's off-road score, if the objective includes it


class WarmStartRoute(NamedTuple):
    """The corners of the route from a start to a destination in a saved plan."""

    corners: Complexes
    radii: Floats  # of the arc at each corner, or 0
    existing: Mask  # whether the incoming road of each corner is existing


def merge_forest_edges(
    xy: Floats, tail: Ints, head: Ints, existing: Mask, break_nodes: Ints
) -> tuple[Geometries, Mask]:
    """Merge a forest's edges into lines, split at forks, `break_nodes` and changes of `existing`.

    Returns the lines in topological order, and a mask of those that are existing road.
    """
    out_edges: dict[int, list[int]] = {}
    for edge, node in enumerate(tail.tolist()):
        out_edges.setdefault(node, []).append(edge)
    breaks = set(break_nodes.tolist())
    queue = [edge for root in np.setdiff1d(tail, head).tolist() for edge in out_edges[root]]
    lines, is_existing = [], []
    for edge in queue:
        nodes = [int(tail[edge]), int(head[edge])]
        next_edges = out_edges.get(nodes[-1], [])
        while len(next_edges) == 1 and nodes[-1] not in breaks and existing[next_edges[0]] == existing[edge]:
            nodes.append(int(head[next_edges[0]]))
            next_edges = out_edges.get(nodes[-1], [])
        queue += next_edges
        lines.append(shapely.LineString(xy[nodes]))
        is_existing.append(existing[edge])
    return np.array(lines), np.array(is_existing)


def trace_route(lines: Geometries, point: Floats) -> list[int]:
    """Return the indices of `lines` from the endpoint nearest `point` back to the start."""
    first, last = map(as_complex, get_line_endpoints(lines))
    route = [int(abs(last - complex(*point)).argmin())]
    while len(parents := np.flatnonzero(last == first[route[-1]])) and parents[0] not in route:
        route.append(int(parents[0]))
    return route


def group_new_roads(measured: MeasuredNetwork) -> list[Ints]:
    """Return the edges of each new road, nearest a start first. Crossing a road does not end one."""
    roads, metrics = measured.snapped.network, measured.metrics
    new = np.flatnonzero(roads.new)
    edge, node = np.tile(new, 2), np.append(roads.tail[new], roads.head[new])
    order = np.argsort(node, kind="stable")
    is_degree_two = (np.bincount(node, minlength=len(roads.xy)) == 2)[node[order]]
    first, second = edge[order][is_degree_two].reshape(-1, 2).T
    has_same_targets = (metrics.leads_to[:, first] == metrics.leads_to[:, second]).all(axis=0)
    component = label_components(len(roads.lines), first[has_same_targets], second[has_same_targets])
    new = new[np.argsort(metrics.distance[[roads.tail[new], roads.head[new]]].min(axis=0), kind="stable")]
    return [new[component[new] == label] for label in dict.fromkeys(component[new].tolist())]
